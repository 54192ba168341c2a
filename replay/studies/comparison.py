"""Rules side by side, on repeated subsamples that they all share."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from itertools import combinations
from time import perf_counter
from typing import Any, Unpack

import polars as pl

from pacer._agent.signatures import spelled_out
from replay.engine.simulation import simulate
from replay.keywords import ClockStudyKeywords
from replay.logs import LogSource
from replay.logs.model import Log
from replay.logs.sources import Source
from replay.measures.diagnosis import OVERFUNDED
from replay.measures.welfare import check_gap
from replay.preparation import LOGGED
from replay.results import ReplayResult
from replay.runner import Progress
from replay.studies.executors import Task, Workers, run_tasks
from replay.studies.results import MEASURES, SIGNIFICANCE, CompareResult, Settings
from replay.studies.samples import Sample
from replay.studies.statistics import holm, mean_and_error, paired_test
from replay.studies.testbed import (
    AUCTION_KINDS,
    RULES,
    File,
    Names,
    Testbed,
    check_count,
    check_study_keywords,
    choose,
    load_settings,
    open_testbed,
)

SHARE = 0.95

_STREAM = 1  # keeps these draws apart from those of tune and study
_NAMES = {"auction": pl.String, "measure": pl.String, "algorithm": pl.String}
_SUMMARY = _NAMES | {"mean": pl.Float64, "standard_error": pl.Float64, "top": pl.Boolean}
_DIFFERENCES = {
    **_NAMES,
    "other": pl.String,
    **dict.fromkeys(["difference", "standard_error", "p_value", "adjusted_p_value"], pl.Float64),
    "significant": pl.Boolean,
}

Row = dict[str, Any]


@spelled_out
def compare(
    log: Log | LogSource | None = None,
    campaigns: Source | None = None,
    *,
    algorithm: Names = RULES,
    auction: Names = AUCTION_KINDS,
    config: File | None = None,
    repeats: int = 20,
    seed: int = 0,
    welfare_gap: float = 0.005,
    trace_points: int = 200,
    workers: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[ClockStudyKeywords],
) -> CompareResult:
    """Run each rule on the same `repeats` 95% subsamples, and test each pair's differences.

    `config` is a file from `tune`. With no log, the market is the synthetic one. Other keywords are `replay.run`'s.
    """
    check_study_keywords(compare, options)
    started, place = perf_counter(), Workers(workers, executor, scheduler)
    check_repeats(repeats, seed, welfare_gap)
    check_count("trace_points", trace_points, 1)
    table, formats, rules = choose(campaigns, auction, algorithm, options)
    settings = load_settings(config, formats, rules)
    testbed = open_testbed(log, table, formats, rules, seed, **options)
    tasks = repeat_tasks(settings, repeats, seed, welfare_gap, trace_points, in_full=True)
    with place.start(testbed) as submit:
        results = run_tasks(submit, tasks, "Comparing", progress).values()
    runs = runs_frame(results)
    summary, differences = summarise(runs)
    examples = {key: example for result in results for key, example in result["examples"]}
    scope = testbed.scope(seed, config, settings, started)
    return CompareResult(summary, differences, runs, examples, scope, repeats, SHARE)


def check_repeats(repeats: int, seed: int, welfare_gap: float) -> None:
    check_count("repeats", repeats, 2)
    check_count("seed", seed, 0)
    check_gap(welfare_gap)


def repeat_tasks(
    settings: Settings, repeats: int, seed: int, welfare_gap: float, trace_points: int, in_full: bool
) -> dict[str, Task]:
    """One task runs every rule on a subsample, so that they share the search for its optimal welfare.

    Only `compare` has them `in_full`. A study's rows go to its checkpoint, and must stay as each release wrote them.
    """
    return {
        f"{kind} repeat {repeat}": Task(
            _repeat,
            (kind, rules, int(seed), repeat, welfare_gap, trace_points, in_full),
            len(rules),
        )
        for kind, rules in settings.items()
        for repeat in range(repeats)
    }


def _repeat(
    testbed: Testbed,
    auction: str,
    rules: Mapping[str, Mapping[str, Any]],
    seed: int,
    repeat: int,
    welfare_gap: float,
    trace_points: int,
    in_full: bool,
) -> dict[str, list[Any]]:
    sample = testbed.sample(auction, (seed, _STREAM, repeat), (0.0, SHARE))
    rows, examples, keep_examples = [], [], in_full and not repeat
    logged = _logged_totals(testbed, auction, sample) if in_full and sample.has_bids else {}
    setups = [testbed.setup(auction, rule, settings, sample) for rule, settings in rules.items()]
    results = testbed.evaluate(
        setups, keep_examples, with_reasons=in_full, welfare_gap=welfare_gap, trace_points=trace_points
    )
    for rule, result in zip(rules, results, strict=True):
        rows.append(
            {"auction": auction, "algorithm": rule, "repeat": repeat, **_measure(testbed, result, in_full)}
        )
        if logged:
            rows[-1] |= {"clicks": int(result.campaigns["clicks"].filter(testbed.paced).sum()), **logged}
        if keep_examples:
            examples.append(((auction, rule), result))
    # Any rule's allocation is feasible, so it too bounds the optimum from below.
    lower = max(max(row["optimum_lower"], row["liquid_welfare"]) for row in rows)
    return {"rows": [row | {"optimum_lower": lower} for row in rows], "examples": examples}


def _logged_totals(testbed: Testbed, auction: str, sample: Sample) -> Row:
    totals = simulate(testbed.setup(auction, LOGGED, {}, sample), trace_points=1).totals
    return {
        f"logged_{name}": totals[name][testbed.paced].sum().item() for name in ("value", "spend", "clicks")
    }


def _measure(testbed: Testbed, result: ReplayResult, with_reasons: bool) -> Row:
    def paced(name: str) -> Any:
        return result.campaigns[name].to_numpy()[testbed.paced]

    welfare, optimum = result.market.liquid_welfare, result.market.optimal_welfare
    sums = ("budget", "spend", "value", "best_value", "value_regret", "utility_regret")
    totals = {name: float(paced(name).sum()) for name in sums}
    weights = paced("budget")
    if with_reasons:
        weights = weights * ~result.campaigns.select(OVERFUNDED).to_series().to_numpy()[testbed.paced]
    return {
        "auctions": result.market.auctions,
        **totals,
        "liquid_welfare": welfare,
        "welfare_share": welfare / optimum.upper if optimum.upper else 1.0,
        "plan_distance": float((paced("plan_distance") * weights).sum() / (weights.sum() or 1)),
        "optimum_lower": optimum.lower,
        "optimum_upper": optimum.upper,
    }


def runs_frame(results: Iterable[Mapping[str, Any]]) -> pl.DataFrame:
    return pl.DataFrame([row for result in results for row in result["rows"]])


def summarise(runs: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """`CompareResult.summary` and `CompareResult.differences`."""
    summary, differences = [], []
    for (kind,), own in runs.partition_by("auction", as_dict=True).items():
        by_rule = own.partition_by("algorithm", as_dict=True)
        for measure, direction in MEASURES.items():
            figures = {rule: rows[measure].to_numpy() for (rule,), rows in by_rule.items()}
            pairs = list(combinations(figures, 2))
            tests = [paired_test(figures[rule], figures[other]) for rule, other in pairs]
            beaten = set()
            for (rule, other), test, adjusted in zip(pairs, tests, holm([p for *_, p in tests]), strict=True):
                differences.append((kind, measure, rule, other, *test, adjusted, adjusted < SIGNIFICANCE))
                if adjusted < SIGNIFICANCE:
                    beaten.add(other if test[0] * direction > 0 else rule)
            summary += [
                (kind, measure, rule, *mean_and_error(numbers), rule not in beaten if direction else None)
                for rule, numbers in figures.items()
            ]
    return pl.DataFrame(summary, _SUMMARY, orient="row"), pl.DataFrame(
        differences, _DIFFERENCES, orient="row"
    )
