"""A grid search of each rule's settings, picked on one half of the auctions and scored on the other."""

import math
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import product
from time import perf_counter
from typing import Any, Unpack

import numpy as np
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
from replay.studies.advice import LEAST_GAIN, judge
from replay.studies.executors import Task, Workers, run_tasks
from replay.studies.results import Settings, TuneResult
from replay.studies.scoring import HELD_OUT, TUNING, Candidate, Run, Scorer
from replay.studies.testbed import (
    AUCTION_KINDS,
    RULES,
    Names,
    Testbed,
    check_count,
    check_study_keywords,
    choose,
    open_testbed,
)

_DEFAULTS = {name: AgentConfig.model_fields[name].default for name in GRID}
_USUAL_RULE = AgentConfig.model_fields["algorithm"].default
_GRID = {"auction": pl.String, "algorithm": pl.String} | dict.fromkeys([*GRID, "tuning_score"], pl.Float64)
_BEST = {"held_out_score": pl.Float64, "default_score": pl.Float64, "edge": pl.String, "chosen": pl.Boolean}
_ADVICE = {
    "auction": pl.String,
    "change": pl.Boolean,
    **dict.fromkeys(["algorithm", "candidate"], pl.String),
    **dict.fromkeys(["present_score", "gain", "noise"], pl.Float64),
}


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
    """Find each rule's best settings for each auction format, and say whether the best is worth changing to.
    The result's `write` saves the advice as a config.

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
    # With no word on it, what the user has is the default rule, or else the first that they asked about.
    present: Run = (None if testbed.has_rules or _USUAL_RULE in rules else rules[0], {})
    best, grid, advice = [], [], []
    deployments: dict[str, pl.DataFrame] = {}
    settings: Settings = {}
    with place.start(testbed) as submit:
        scorer = Scorer(testbed, submit, int(seed), present, progress)
        tried = [(rule, candidate) for rule in rules for candidate in grids[rule]]
        found = scorer.scores("Searching", {(kind, TUNING): tried for kind in formats})
        picks = {
            kind: {rule: _best_of(rule, tried, found[kind, TUNING]) for rule in rules} for kind in formats
        }
        for kind in formats:
            checks = [(rule, own) for rule in rules for own in (picks[kind][rule][0], {})]
            now, *held_out = scorer.scores("Scoring", {(kind, HELD_OUT): [present, *checks]})[kind, HELD_OUT]
            scores = dict(zip(rules, zip(held_out[::2], held_out[1::2], strict=True), strict=True))
            settings[kind] = {
                rule: picks[kind][rule][0] if tuned >= default else grids[rule][0]
                for rule, (tuned, default) in scores.items()
            }
            candidate = max(rules, key=lambda rule: picks[kind][rule][1])
            run: Run = candidate, settings[kind][candidate]
            gain = max(scores[candidate]) - now
            verdict = judge(gain, scorer.fresh_gains(kind, run) if gain >= LEAST_GAIN else ())
            chosen = candidate
            if not verdict.change:
                run, (chosen, kept) = present, _in_use(testbed, kind, present)
                settings[kind][chosen] = kept if testbed.has_rules else grids[chosen][0]
            task = {kind: Task(_deployment, (kind, *run, workers or 2))}
            deployments |= run_tasks(submit, task, "Finding warm starts", progress)
            advice.append((kind, verdict.change, chosen, candidate, now, gain, verdict.noise))
            grid += [
                {"auction": kind, "algorithm": rule, **own, "tuning_score": score}
                for (rule, own), score in zip(tried, found[kind, TUNING], strict=True)
            ]
            best += [
                {"auction": kind, "algorithm": rule, **own, "tuning_score": score}
                | dict(zip(_BEST, (*scores[rule], _edge(own, options), rule == chosen), strict=True))
                for rule, (own, score) in picks[kind].items()
            ]
    return TuneResult(
        pl.DataFrame(best, _GRID | _BEST),
        pl.DataFrame(grid, _GRID),
        testbed.scope(seed, None, settings, started),
        HELD_OUT.window[1] - HELD_OUT.window[0],
        deployments,
        pl.DataFrame(advice, _ADVICE, orient="row"),
    )


def _best_of(rule: str, tried: Sequence[Run], scores: Sequence[float]) -> tuple[Candidate, float]:
    pairs = ((own, score) for (name, own), score in zip(tried, scores, strict=True) if name == rule)
    return max(pairs, key=lambda pair: pair[1])


def _in_use(testbed: Testbed, auction: str, present: Run) -> tuple[str, Candidate]:
    """The rule and the settings that most campaigns have."""
    configs = testbed.setups[auction].configs
    config = configs.kinds[int(np.bincount(configs.kind[testbed.paced]).argmax())]
    rule = present[0] or config.algorithm
    return rule, {name: getattr(config, name) for name in known.RULES[rule].searched}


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


def _deployment(
    testbed: Testbed, auction: str, rule: str | None, settings: Candidate, threads: int
) -> pl.DataFrame:
    setup = testbed.setup(auction, rule, settings, testbed.sample(auction, (0,), (0.0, 1.0)))
    return deployment(setup, simulate(replace(setup, threads=threads), trace_points=1))
