"""The paper's study: how regret grows with the number of auctions, and what welfare each rule reaches."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from time import perf_counter
from typing import Any, Unpack

import numpy as np
import polars as pl

from pacer._agent.signatures import spelled_out
from replay.errors import SettingsError
from replay.keywords import StudyKeywords
from replay.logs import LogSource
from replay.logs.model import Log
from replay.logs.sources import Source
from replay.runner import Progress
from replay.studies.checkpoint import Checkpoint, fingerprint, with_feedback
from replay.studies.comparison import check_repeats, repeat_tasks, runs_frame, summarise
from replay.studies.executors import Task, Workers, run_tasks
from replay.studies.results import SIGNIFICANCE, Settings, StudyResult
from replay.studies.statistics import fit_line, holm, p_value
from replay.studies.testbed import (
    AUCTION_KINDS,
    NO_CLOCK,
    NO_OPTIMUM,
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

PASSES = (1, 2, 5, 10, 20, 50, 100)

_KEEP = 0.5
_STREAM = 2
_MOST_PASSES = 100_000
_POINT = {"auctions": pl.Int64} | dict.fromkeys(["budget", "value_regret", "utility_regret"], pl.Float64)
_FITS = {
    **dict.fromkeys(["auction", "algorithm", "objective"], pl.String),
    **dict.fromkeys(["slope", "intercept", "standard_error"], pl.Float64),
    **dict.fromkeys(["points", "left_out"], pl.Int64),
    "top": pl.Boolean,
}


@spelled_out
def study(
    log: Log | LogSource | None = None,
    campaigns: Source | None = None,
    *,
    algorithm: Names = RULES,
    auction: Names = AUCTION_KINDS,
    config: File | None = None,
    passes: Sequence[int] = PASSES,
    repeats: int = 20,
    seed: int = 0,
    welfare_gap: float = 0.005,
    checkpoint: File | bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[StudyKeywords],
) -> StudyResult:
    """Estimate α in regret ∝ auctions^α, by lengthening the log by each of `passes`. Welfare is as in `compare`.

    `checkpoint` is a file to resume from, True for one in the user's cache folder, or False for none. `config` is
    a file from `tune`. With no log, the market is the synthetic one. Other keywords are `replay.run`'s.
    """
    if options.keys() & {"clock", "bill_delay", "traffic"}:
        raise SettingsError(NO_CLOCK)
    check_study_keywords(study, options)
    started, place = perf_counter(), Workers(workers, executor, scheduler)
    check_repeats(repeats, seed, welfare_gap)
    lengths = _lengths(passes)
    table, formats, rules = choose(campaigns, auction, algorithm, options)
    settings = load_settings(config, formats, rules)
    testbed = open_testbed(log, table, formats, rules, seed, allows_clock=False, **options)
    cases = {
        f"{kind} {rule} {length}": (kind, rule, length)
        for kind in formats
        for rule in rules
        for length in lengths
    }
    welfare_tasks = repeat_tasks(settings, repeats, seed, welfare_gap, trace_points=1, in_full=False)
    tasks = welfare_tasks | {
        name: Task(_regrets, (kind, int(seed), length, [(rule, settings[kind][rule])]), length * _KEEP)
        for name, (kind, rule, length) in cases.items()
    }

    def run(names: Iterable[str], stage: str, record: Callable[[str, Any], None]) -> None:
        def record_each(_: str, results: Mapping[str, Any]) -> None:
            for name, result in results.items():
                record(name, result)

        joined = _side_by_side(testbed, {name: tasks[name] for name in names})
        with place.start(testbed) as submit:
            run_tasks(submit, joined, stage, progress, record_each)

    def still_hold(saved: dict[str, Any]) -> bool:
        """Runs the shortest saved task of each rule, and of each format's repeats, again."""
        sample = {name.rpartition(" ")[0]: name for name in reversed(tasks) if name in saved}
        again: dict[str, Any] = {}
        run(sample.values(), "Checking", again.__setitem__)
        return bool(again) and all(saved[name] == result for name, result in again.items())

    with _checkpoint(checkpoint, testbed, [settings, rules, int(seed), welfare_gap], still_hold) as saved:
        if left := [name for name in tasks if name not in saved.results]:
            run(left, "Studying" if len(left) == len(tasks) else "Resuming", saved.record)

    ids = pl.Series(testbed.log.campaign_ids, dtype=pl.String).filter(testbed.paced)
    points = pl.concat(
        pl.DataFrame(saved.results[name], _POINT).select(
            pl.lit(kind).alias("auction"),
            pl.lit(rule).alias("algorithm"),
            pl.lit(length, pl.Int64).alias("passes"),
            ids.alias("campaign"),
            pl.all(),
        )
        for name, (kind, rule, length) in cases.items()
    ).filter(pl.col("auctions") > 0)
    welfare = _welfare(runs_frame(saved.results[name] for name in welfare_tasks))
    scope = testbed.scope(seed, config, settings, started)
    return StudyResult(_fits(points, settings), welfare, points, scope, repeats, len(tasks) - len(left))


def _lengths(passes: Sequence[int]) -> list[int]:
    for length in passes:
        check_count("Each number of passes", length, 1)
    lengths = sorted({int(length) for length in passes})
    if len(lengths) < 2 or lengths[-1] > _MOST_PASSES:
        raise SettingsError(
            f"A rate needs two or more numbers of passes, such as 1,10, each up to {_MOST_PASSES:,}."
        )
    return lengths


def _checkpoint(
    where: File | bool, testbed: Testbed, plan: object, still_hold: Callable[[dict[str, Any]], bool]
) -> Checkpoint:
    if any(setup.bidders for setup in testbed.setups.values()):
        if not isinstance(where, bool):
            raise SettingsError(
                "A study with your own bidders takes no checkpoint: it cannot tell if they changed."
            )
        where = False
    if where is False:
        return Checkpoint(None)
    own = with_feedback(looser := fingerprint(testbed, plan), testbed)
    if where is True:
        return Checkpoint.in_cache(own)
    return Checkpoint(Path(where), own, still_hold=still_hold, looser=looser)


def _side_by_side(testbed: Testbed, tasks: Mapping[str, Task]) -> dict[str, Task]:
    """Joins the runs that share a sample. Each task's result is then those of its parts, by their names."""
    groups: dict[object, list[str]] = {}
    for name, task in tasks.items():
        groups.setdefault(task.arguments[:3] if task.function is _regrets else name, []).append(name)
    joined = {}
    for names in groups.values():
        most = testbed.most_abreast(tasks[names[0]].cost)
        for part in np.array_split(names, -(-len(names) // most)):
            parts = {name: tasks[name] for name in part.tolist()}
            joined[next(iter(parts))] = Task(_run_joined, (parts,), sum(task.cost for task in parts.values()))
    return joined


def _run_joined(testbed: Testbed, parts: Mapping[str, Task]) -> dict[str, Any]:
    (name, first), *_ = parts.items()
    if first.function is not _regrets:
        return {name: first.function(testbed, *first.arguments)}
    auction, seed, passes, _ = first.arguments
    rules = [rule for task in parts.values() for rule in task.arguments[3]]
    return dict(zip(parts, _regrets(testbed, auction, seed, passes, rules), strict=True))


def _regrets(
    testbed: Testbed, auction: str, seed: int, passes: int, rules: Sequence[tuple[str, Mapping[str, Any]]]
) -> list[dict[str, list[float]]]:
    sample = testbed.sample(auction, (seed, _STREAM, passes), (0.0, _KEEP), passes)
    setups = [testbed.setup(auction, rule, settings, sample) for rule, settings in rules]
    return [
        {name: result.campaigns[name].to_numpy()[testbed.paced].tolist() for name in _POINT}
        for result in testbed.evaluate(setups, optimum=NO_OPTIMUM, trace_points=1)
    ]


def _fits(points: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    fits = []
    for kind, rules in settings.items():
        # As in the paper, utility is left to second price, where one fixed multiplier is best for both.
        for objective in ("utility", "value") if kind == "second-price" else ("value",):
            column = []
            for rule in rules:
                own = points.filter(auction=kind, algorithm=rule)
                auctions, regret = own["auctions"].to_numpy(), own[f"{objective}_regret"].to_numpy()
                positive = regret > 0
                line = fit_line(np.log(auctions[positive]), np.log(regret[positive]))
                counts = {"points": int(positive.sum()), "left_out": int((~positive).sum())}
                column.append(
                    {"auction": kind, "algorithm": rule, "objective": objective} | line._asdict() | counts
                )
            _mark_top([fit for fit in column if fit["standard_error"] is not None])
            fits += column
    return pl.DataFrame(fits, _FITS)


def _mark_top(fits: list[dict[str, Any]]) -> None:
    """A slope is top unless a t-test, with Holm's correction, puts it above the lowest."""
    if not fits:
        return
    lowest, *others = sorted(fits, key=lambda fit: fit["slope"])
    p_values = [
        p_value(
            fit["slope"] - lowest["slope"],
            math.hypot(fit["standard_error"], lowest["standard_error"]),
            min(fit["points"], lowest["points"]) - 2,
        )
        for fit in others
    ]
    lowest["top"] = True
    for fit, adjusted in zip(others, holm(p_values), strict=True):
        fit["top"] = adjusted >= SIGNIFICANCE


def _welfare(runs: pl.DataFrame) -> pl.DataFrame:
    summary = summarise(runs)[0]
    shares = summary.filter(measure="welfare_share")
    optimum = [
        {name: float(own[name].to_numpy().mean()) for name in ("optimum_lower", "optimum_upper")}
        for own in runs.partition_by("auction", "algorithm")
    ]
    return summary.filter(measure="liquid_welfare").select(
        "auction",
        "algorithm",
        pl.col("mean").alias("liquid_welfare"),
        "standard_error",
        *pl.DataFrame(optimum),
        shares["mean"].alias("welfare_share"),
        shares["standard_error"].alias("share_standard_error"),
        "top",
    )
