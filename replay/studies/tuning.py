"""A grid search of each rule's settings, picked on one half of the auctions and scored on the other."""

import math
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from itertools import product
from time import perf_counter
from typing import Any, Unpack

import polars as pl

from pacer import AgentConfig
from pacer import rules as known
from pacer._agent.signatures import spelled_out
from pacer.rules import GRID
from replay.answers import deployment
from replay.engine.simulation import simulate
from replay.errors import SettingsError
from replay.keywords import ClockStudyKeywords
from replay.logs import LogSource
from replay.logs.model import Log
from replay.logs.sources import Source
from replay.preparation import LOGGED
from replay.runner import Progress
from replay.studies.executors import Task, Workers, run_tasks
from replay.studies.results import Settings, TuneResult
from replay.studies.testbed import (
    AUCTION_KINDS,
    NO_OPTIMUM,
    RULES,
    Names,
    Testbed,
    check_count,
    check_study_keywords,
    choose,
    open_testbed,
)

_DEFAULTS = {name: AgentConfig.model_fields[name].default for name in GRID}
_STREAM = 0
# Equal halves, so that a setting is scored at the horizon that it was picked at.
_TUNING, _HELD_OUT = (0.0, 0.5), (0.5, 1.0)
_TASK_RUNS = 16  # twice as many as run side by side

Candidate = dict[str, float]


@spelled_out
def tune(
    log: Log | LogSource | None = None,
    campaigns: Source | None = None,
    *,
    algorithm: Names = RULES,
    auction: Names = AUCTION_KINDS,
    warm_start: bool = False,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[ClockStudyKeywords],
) -> TuneResult:
    """Find each rule's best settings for each auction format. The result's `write` saves them as a config.

    `warm_start` searches `initial_multiplier` too. With no log, the market is the synthetic one. Other keywords
    are `replay.run`'s, and a setting given among them is held fixed.
    """
    check_study_keywords(tune, options)
    started, place = perf_counter(), Workers(workers, executor, scheduler)
    check_count("seed", seed, 0)
    table, formats, rules = choose(campaigns, auction, algorithm, options)
    if LOGGED in rules or options.get("step_size") is not None:
        raise SettingsError(
            'tune searches the step, so it takes neither a step_size nor the algorithm "logged".'
        )
    if any("+" in rule for rule in rules):
        raise SettingsError(
            "tune searches one kind of bid at a time. Give the rule alone, and --bid-shading."
        )
    if warm_start and options.get("paper_start") is not None:
        raise SettingsError("--warm-start searches for a start, and --paper-start gives one. Choose either.")
    testbed = open_testbed(log, table, formats, rules, seed, **options)
    grids = {rule: _candidates(rule, warm_start, options) for rule in rules}
    cases = list(product(formats, rules))

    def task(kind: str, rule: str, candidates: list[Candidate], half: tuple[float, float]) -> Task:
        return Task(_scores, (kind, rule, candidates, int(seed), half), len(candidates))

    search = {
        f"{kind} {rule} {first}": task(kind, rule, grids[rule][first : first + _TASK_RUNS], _TUNING)
        for kind, rule in cases
        for first in range(0, len(grids[rule]), _TASK_RUNS)
    }
    with place.start(testbed) as submit:
        found = (
            score for scores in run_tasks(submit, search, "Searching", progress).values() for score in scores
        )
        scored = {(kind, rule): [(own, next(found)) for own in grids[rule]] for kind, rule in cases}
        picks = {case: max(scored[case], key=lambda pair: pair[1]) for case in cases}
        checks = {" ".join(case): task(*case, [picks[case][0], {}], _HELD_OUT) for case in cases}
        held_out = run_tasks(submit, checks, "Scoring", progress)
        chosen = {kind: max(rules, key=lambda rule: picks[kind, rule][1]) for kind in formats}
        finals = {
            kind: Task(_deployment, (kind, rule, picks[kind, rule][0]), 1) for kind, rule in chosen.items()
        }
        deployments = run_tasks(submit, finals, "Finding warm starts", progress)

    best, grid = [], []
    for (kind, rule), (own, score) in picks.items():
        names = {"auction": kind, "algorithm": rule}
        grid += [names | tried | {"tuning_score": its_score} for tried, its_score in scored[kind, rule]]
        tuned, default = held_out[f"{kind} {rule}"]
        scores = {"tuning_score": score, "held_out_score": tuned, "default_score": default}
        best.append(names | own | scores | {"edge": _edge(own, options), "chosen": rule == chosen[kind]})
    schema = {"auction": pl.String, "algorithm": pl.String} | dict.fromkeys(
        [*GRID, "tuning_score"], pl.Float64
    )
    verdict = {
        "held_out_score": pl.Float64,
        "default_score": pl.Float64,
        "edge": pl.String,
        "chosen": pl.Boolean,
    }
    settings: Settings = {kind: {rule: picks[kind, rule][0] for rule in rules} for kind in formats}
    scope = testbed.scope(seed, None, settings, started)
    share = _HELD_OUT[1] - _HELD_OUT[0]
    return TuneResult(
        pl.DataFrame(best, schema | verdict), pl.DataFrame(grid, schema), scope, share, deployments
    )


def _candidates(rule: str, warm_start: bool, given: Mapping[str, Any]) -> list[Candidate]:
    """Nearest to the defaults first, so that a tie goes to them."""
    names = known.RULES[rule].searched
    if "initial_multiplier" in given or (warm_start and names):
        names.append("initial_multiplier")
    axes = [(float(given[name]),) if name in given else GRID[name] for name in names]
    cap = given.get("max_multiplier")
    if "initial_multiplier" in names and cap is not None:
        axes[-1] = tuple(start for start in axes[-1] if start <= cap)

    def distance(candidate: Candidate) -> float:
        return math.fsum(
            abs(GRID[name].index(number) - GRID[name].index(_DEFAULTS[name]))
            for name, number in candidate.items()
            if name not in given
        )

    return sorted((dict(zip(names, point, strict=True)) for point in product(*axes)), key=distance)


def _edge(candidate: Candidate, given: Collection[str]) -> str | None:
    """The settings that might do better beyond the grid. Nothing lies beyond 0, or beyond full optimism."""
    ends = [
        name
        for name, number in candidate.items()
        if name not in (*given, "optimism") and number and number in (GRID[name][0], GRID[name][-1])
    ]
    return ", ".join(ends) or None


def _scores(
    testbed: Testbed,
    auction: str,
    rule: str,
    candidates: Sequence[Candidate],
    seed: int,
    half: tuple[float, float],
) -> list[float]:
    sample, scores = testbed.sample(auction, (seed, _STREAM, 0), half), []
    setups = [testbed.setup(auction, rule, candidate, sample) for candidate in candidates]
    for result in testbed.evaluate(setups, optimum=NO_OPTIMUM, trace_points=1):
        value, best = (
            float(result.campaigns[name].to_numpy()[testbed.paced].sum()) for name in ("value", "best_value")
        )
        scores.append(value / best if best else 1.0)
    return scores


def _deployment(testbed: Testbed, auction: str, rule: str, settings: Candidate) -> pl.DataFrame:
    setup = testbed.setup(auction, rule, settings, testbed.sample(auction, (0, _STREAM, 0), (0.0, 1.0)))
    return deployment(setup, simulate(setup, trace_points=1))
