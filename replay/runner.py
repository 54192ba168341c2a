"""One replay, from a log to its results."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, Literal, Unpack

import numpy as np
import polars as pl

from pacer._agent.signatures import spelled_out
from pacer.tuned import is_config, read_settings
from replay import groups
from replay.answers import answer_columns, curves_of, deployment, moments
from replay.auction import Auction, AuctionKind, Feedback
from replay.engine.simulation import Bidder, Outcome, Setup, most_abreast, simulate_all
from replay.errors import SettingsError, check_keywords
from replay.keywords import RunKeywords
from replay.logs import LogSource, as_log
from replay.logs.campaign_reader import read_campaigns
from replay.logs.estimates import UnknownPrices
from replay.logs.incomplete import describe
from replay.logs.model import Log
from replay.logs.options import ReadOptions
from replay.logs.sources import Source
from replay.markets import kind_for, market_of
from replay.measures.diagnosis import diagnose
from replay.measures.regret import Hindsight, StepStore
from replay.measures.welfare import Bounds, check_gap, liquid_welfare, optimal_welfare
from replay.preparation import (
    FEEDBACK_UNUSED,
    FLEET_OF_AGENTS,
    LOGGED,
    Funding,
    prepare,
    timing_for,
    with_bidders,
)
from replay.results import MarketResult, ReplayResult, Seconds

Progress = Callable[[str, float], None]


@spelled_out
def run(
    log: Log | LogSource,
    campaigns: Source | None = None,
    *,
    budget: float | None = None,
    budget_fraction: float | None = None,
    budget_scale: float = 1.0,
    auction: AuctionKind | None = None,
    slots: Sequence[float] | None = None,
    config: str | os.PathLike[str] | None = None,
    bidders: Mapping[str, Bidder] | None = None,
    min_auctions: int = 1000,
    paper_start: float | None = None,
    unknown_prices: UnknownPrices = "estimate",
    feedback: Feedback | None = None,
    fleet: bool | None = None,
    clock: bool = False,
    bill_delay: float | None = None,
    traffic: Sequence[float] | Literal["learn"] | None = None,
    renew_every: int | None = None,
    welfare_gap: float = 0.005,
    trace_points: int = 200,
    progress: Progress | None = None,
    **keywords: Unpack[RunKeywords],
) -> ReplayResult:
    """Replay `log` with one agent for each campaign, and measure spend, regret and welfare.

    Budgets come from one of `campaigns` (a table or a store's URL), `budget` and `budget_fraction`, else from the log.
    `budget_scale` multiplies them all. `paper_start` is a warm start in proportion to 1/ρ, and the median campaign's.
    In a log with `won`, `unknown_prices` are estimated from `seed`, or with "lose" those auctions are lost.
    The auction is second price, unless the log's format implies another. Other keywords are `read_log`'s
    options, and `AgentConfig` settings for every campaign, such as `algorithm`, which a cell of the table overrides.
    With `bid_shading`, `feedback` says which bids are told the least that would have won; by default all.
    In a `fleet`, only the campaign that `Fleet.choose` picks bids. By default a log is one if it looks like a fleet's.
    `config` is a file from `pacer tune`, whose settings apply where no keyword does.
    `bidders` puts objects of your own, with `bid(value)` and `observe(spend)`, in place of some agents.
    With `clock`, or a setting that needs one, such as `daily_budget` or `bill_delay`, agents pace by the log's times.
    Otherwise budgets can renew every `renew_every` auctions.
    `progress` is called with the name of a stage and the share of it that is done.
    """
    report = progress or (lambda stage, done: None)
    started = perf_counter()
    check_keywords(run, keywords)
    settings: dict[str, Any] = dict(keywords)
    reading = ReadOptions.take(settings)
    Auction.parse(auction or "gsp", slots)
    check_gap(welfare_gap)
    if trace_points < 1 or min_auctions < 0:
        raise SettingsError("trace_points must be at least 1, and min_auctions at least 0.")
    if config is not None and not is_config(Path(config)):
        read_settings(config)  # says what is wrong with it, before a large log is read
    table = read_campaigns(campaigns, reading)
    funding = Funding(budget, budget_fraction, budget_scale)
    needs_budgets = funding.check(table, settings)
    timing = timing_for(table, settings, reading.timezone, clock, bill_delay, traffic, renew_every)
    if fleet and (bidders or renew_every):
        raise SettingsError(FLEET_OF_AGENTS)
    report("Reading", 0.0)
    log = as_log(log, reading, table, needs_budgets)
    incomplete, kind = what_it_lacks(log), auction or kind_for(log, table)
    log, rules = market_of(log, kind, slots, unknown_prices, settings.get("seed", 0), feedback, fleet)
    read = perf_counter() - started
    setup = prepare(log, rules, table, funding, settings, min_auctions, timing, config, paper_start)
    if feedback is not None and not any(config.bid_shading for config in setup.configs.kinds):
        raise SettingsError(FEEDBACK_UNUSED)
    if bidders:
        setup = with_bidders(setup, bidders)
    if setup.groups:
        setup = groups.with_shares(setup)
    (result,) = evaluate([setup], welfare_gap=welfare_gap, trace_points=trace_points, progress=report)
    return replace(result, seconds=replace(result.seconds, read=read), _incomplete=incomplete)


def what_it_lacks(log: Log) -> str | None:
    """The warning that reading it gave, if it is known to be incomplete."""
    said = "".join(describe(getattr(log, "_lacks", None) or {}, ()))
    return said[:1].upper() + said[1:] or None


def evaluate(
    setups: Sequence[Setup],
    *,
    welfare_gap: float = 0.005,
    optimum: Bounds | None = None,
    trace_points: int = 200,
    progress: Progress = lambda stage, done: None,
    with_answers: bool = True,
    with_reasons: bool = False,
) -> Iterator[ReplayResult]:
    """Replay and measure runs on the same auctions and budgets. They share one `optimum`, which is slow to find.
    A study's many runs need only their totals, and do without the answers. `with_reasons` keeps that one column."""
    log = setups[0].log
    most = 1 if len(setups) == 1 else most_abreast(log.rows_by_campaign().sum(), len(log.campaign_ids))
    for runs in np.array_split(range(len(setups)), -(-len(setups) // most)):
        started, group = perf_counter(), [setups[run] for run in runs]
        stores = [StepStore(setup.auction, setup.budgets, setup.limits) for setup in group]
        advance = partial(progress, "Replaying")
        outcomes = simulate_all(group, trace_points, advance, [store.add for store in stores])
        for setup, store, outcome in zip(group, stores, outcomes, strict=True):
            progress("Measuring regret", 0.0)
            best, value = store.solve(with_answers), outcome.totals["value"]
            if optimum is None:
                advance = partial(progress, "Bounding welfare")
                optimum = optimal_welfare(log, setup.auction, setup.budgets, value, welfare_gap, advance)
            yield _result(setup, outcome, best, optimum, with_answers, with_reasons, started)
            started = perf_counter() - outcome.seconds


def _result(
    setup: Setup,
    outcome: Outcome,
    best: Hindsight,
    optimum: Bounds,
    with_answers: bool,
    with_reasons: bool,
    started: float,
) -> ReplayResult:
    market = MarketResult(
        auction=setup.auction.kind,
        slots=setup.auction.slots,
        auctions=setup.log.auctions,
        bids=int(outcome.totals["auctions"].sum()),
        revenue=float(outcome.totals["spend"].sum()),
        liquid_welfare=liquid_welfare(outcome.totals["value"], setup.budgets),
        optimal_welfare=optimum,
        outside_prices=outcome.outside_prices,
        fleet=setup.as_fleet,
    )
    campaigns, trace = _frames(setup, outcome, best)
    curves = settings = pl.DataFrame()
    if with_answers:
        campaigns = campaigns.hstack(pl.DataFrame(answer_columns(setup, outcome, best)))
        curves, settings = curves_of(setup, best), deployment(setup, outcome)
    elif with_reasons:
        campaigns = campaigns.with_columns(diagnose(setup, outcome, best)["reason"])
    seconds = Seconds(0.0, outcome.seconds, perf_counter() - started - outcome.seconds)
    return ReplayResult(
        campaigns, market, seconds, trace, best, curves, settings, groups.frame_of(setup, outcome)
    )


def _frames(setup: Setup, outcome: Outcome, best: Hindsight) -> tuple[pl.DataFrame, pl.DataFrame]:
    totals, budgets, ids = outcome.totals, setup.budgets, pl.Series(setup.log.campaign_ids, dtype=pl.String)
    value, spend = totals["value"], totals["spend"]
    names = pl.Series([*(config.algorithm for config in setup.configs.kinds), LOGGED, "custom"])
    rules = np.where(setup.keeps_bids, len(names) - 2, setup.configs.kind)
    rules[list(setup.bidders)] = len(names) - 1
    limits = pl.Series(setup.limits).replace(0, None)
    campaigns = pl.DataFrame(
        {
            "campaign": ids,
            "algorithm": names.gather(rules),
            "budget": budgets,
            **{name: totals[name] for name in ("auctions", "wins", "clicks", "spend", "value", "multiplier")},
            "ran_out_at": pl.Series(totals["ran_out_at"]).replace(0, None),
            "plan_distance": np.abs(outcome.trace["spend"] - outcome.trace["planned"]).max(axis=1)
            / np.where(budgets, budgets, 1),
            "best_multiplier": best.multiplier,
            "best_value": best.best(0),
            "value_regret": best.regret(0, value, spend),
            "utility_regret": best.regret(1, value, spend),
            "return_on_spend": pl.Series(value) / pl.Series(spend).replace(0, None),
            "min_return_on_spend": limits,
            "spend_over_limit": (pl.Series(spend) - pl.Series(value) / limits).clip(lower_bound=0),
            "steady_multiplier": totals["steady_multiplier"],
            **groups.columns_of(setup),
        }
    )
    trace = pl.DataFrame(
        {
            "campaign": ids.gather(np.arange(len(ids)).repeat(len(outcome.stops))),
            "auction": np.tile(outcome.stops, len(ids)),
            **{name: cells.ravel() for name, cells in outcome.trace.items()},
        }
    )
    if setup.timing.clock:
        points = np.tile(np.arange(len(outcome.stops)), len(ids))
        trace = trace.with_columns(time=moments(setup, outcome).gather(points))
    return campaigns, trace
