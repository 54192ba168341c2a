"""A grid search of each rule's settings, picked on one half of the auctions and scored on the other."""

import math
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import product
from time import perf_counter
from typing import Any, NamedTuple, Unpack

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


class _Pick(NamedTuple):
    settings: Candidate
    tuning_score: float


class _Advice(NamedTuple):
    """A row of `TuneResult.advice`."""

    auction: str
    change: bool
    algorithm: str
    candidate: str
    present_score: float
    gain: float
    noise: float | None


class _Decision(NamedTuple):
    """For one auction format. The mappings are by rule."""

    advice: _Advice
    run: Run
    """What the advice leaves the campaigns with."""
    settings: dict[str, Candidate]
    picks: Mapping[str, _Pick]
    scores: Mapping[str, tuple[float, float]]
    """Held out: the pick's, and the defaults'."""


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
    tried = [(rule, candidate) for rule in rules for candidate in grids[rule]]
    # With no word on it, what the user has is the default rule, or else the first that they asked about.
    present: Run = (None if testbed.has_rules or _USUAL_RULE in rules else rules[0], {})
    decisions: dict[str, _Decision] = {}
    deployments: dict[str, pl.DataFrame] = {}
    with place.start(testbed) as submit:
        scorer = Scorer(testbed, submit, int(seed), present, progress)
        found = scorer.scores("Searching", {(kind, TUNING): tried for kind in formats})
        for kind in formats:
            picks = {rule: _best_of(rule, tried, found[kind, TUNING]) for rule in rules}
            decisions[kind] = _decide(scorer, kind, picks, {rule: grids[rule][0] for rule in rules})
            task = {kind: Task(_deployment, (kind, *decisions[kind].run, workers or 2))}
            deployments |= run_tasks(submit, task, "Finding warm starts", progress)
    grid = [
        {"auction": kind, "algorithm": rule, **own, "tuning_score": score}
        for kind in formats
        for (rule, own), score in zip(tried, found[kind, TUNING], strict=True)
    ]
    best = [row for decision in decisions.values() for row in _best_rows(decision, options)]
    settings: Settings = {kind: decision.settings for kind, decision in decisions.items()}
    return TuneResult(
        pl.DataFrame(best, _GRID | _BEST),
        pl.DataFrame(grid, _GRID),
        testbed.scope(seed, None, settings, started),
        HELD_OUT.window[1] - HELD_OUT.window[0],
        deployments,
        pl.DataFrame([decision.advice for decision in decisions.values()], _ADVICE, orient="row"),
    )


def _best_of(rule: str, tried: Sequence[Run], scores: Sequence[float]) -> _Pick:
    picks = (_Pick(own, score) for (name, own), score in zip(tried, scores, strict=True) if name == rule)
    return max(picks, key=lambda pick: pick.tuning_score)


def _decide(
    scorer: Scorer, auction: str, picks: Mapping[str, _Pick], defaults: Mapping[str, Candidate]
) -> _Decision:
    checks = [(rule, own) for rule, pick in picks.items() for own in (pick.settings, {})]
    now, *held_out = scorer.held_out(auction, [scorer.present, *checks])
    scores = dict(zip(picks, zip(held_out[::2], held_out[1::2], strict=True), strict=True))
    settings = {
        rule: picks[rule].settings if tuned >= default else defaults[rule]
        for rule, (tuned, default) in scores.items()
    }
    candidate = max(picks, key=lambda rule: picks[rule].tuning_score)
    run: Run = candidate, settings[candidate]
    gain = max(scores[candidate]) - now
    verdict = judge(gain, scorer.fresh_gains(auction, run) if gain >= LEAST_GAIN else ())
    if verdict.change:
        chosen = candidate
    elif scorer.testbed.has_rules:
        run, config = scorer.present, _commonest(scorer.testbed, auction)
        chosen = config.algorithm
        settings[chosen] = {name: getattr(config, name) for name in known.RULES[chosen].searched}
    else:
        run, chosen = scorer.present, scorer.present[0] or _USUAL_RULE
        settings[chosen] = defaults[chosen]
    advice = _Advice(auction, verdict.change, chosen, candidate, now, gain, verdict.noise)
    return _Decision(advice, run, settings, picks, scores)


def _commonest(testbed: Testbed, auction: str) -> AgentConfig:
    """What most of the paced campaigns have."""
    configs = testbed.setups[auction].configs
    return configs.kinds[int(np.bincount(configs.kind[testbed.paced]).argmax())]


def _best_rows(decision: _Decision, given: Collection[str]) -> list[dict[str, Any]]:
    advice = decision.advice
    return [
        {"auction": advice.auction, "algorithm": rule, **own, "tuning_score": score}
        | dict(zip(_BEST, (*decision.scores[rule], _edge(own, given), rule == advice.algorithm), strict=True))
        for rule, (own, score) in decision.picks.items()
    ]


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
