"""One replay, from a log to its results."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import polars as pl

from pacer.tuned import read_settings
from replay.auction import Auction, AuctionKind
from replay.errors import SettingsError
from replay.logs import LogSource, read_with
from replay.logs.campaigns import read_campaigns
from replay.logs.model import Log
from replay.logs.native import ClickValues
from replay.logs.sources import Source
from replay.measures.regret import Hindsight, StepStore
from replay.measures.welfare import Bounds, liquid_welfare, optimal_welfare
from replay.preparation import LOGGED, check_options, has_daily_budgets, prepare, with_bidders
from replay.results import MarketResult, ReplayResult, Seconds
from replay.simulation import Bidder, Outcome, Setup, simulate
from replay.timing import Timing

Progress = Callable[[str, float], None]


def run(
    log: Log | LogSource,
    campaigns: Source | None = None,
    *,
    budget: float | None = None,
    budget_fraction: float | None = None,
    auction: AuctionKind = "second-price",
    slots: Sequence[float] | None = None,
    value_per_click: float | None = None,
    format: str | None = None,
    config: str | os.PathLike[str] | None = None,
    bidders: Mapping[str, Bidder] | None = None,
    min_auctions: int = 1000,
    clock: bool = False,
    bill_delay: float | None = None,
    timezone: str = "UTC",
    traffic: Sequence[float] | None = None,
    renew_every: int | None = None,
    welfare_gap: float = 0.005,
    trace_points: int = 200,
    progress: Progress | None = None,
    **settings: Any,
) -> ReplayResult:
    """Replay `log` with one agent for each campaign, and measure spend, regret and welfare.

    Budgets come from one of `campaigns` (a table), `budget` and `budget_fraction`. Other keywords are
    `AgentConfig` settings for every campaign, such as `algorithm`; a cell of the table overrides them.
    `config` is a file from `pacer tune`, whose settings apply where no keyword does.
    `bidders` puts objects of your own, with `bid(value)` and `observe(spend)`, in place of some agents.
    With `clock`, or any of `daily_budget`, `bill_delay` and `traffic`, agents pace by the log's times.
    Otherwise budgets can renew every `renew_every` auctions.
    `progress` is called with the name of a stage and the share of it that is done.
    """
    report = progress or (lambda stage, done: None)
    started = perf_counter()
    rules = Auction.parse(auction, slots)
    if not 0 < welfare_gap < float("inf"):
        raise SettingsError(f"The welfare gap must be a finite number above 0, not {welfare_gap}.")
    if trace_points < 1 or min_auctions < 0:
        raise SettingsError("trace_points must be at least 1, and min_auctions at least 0.")
    if config is not None:
        settings = read_settings(config, auction, settings.get("algorithm")) | settings
    table = read_campaigns(campaigns)
    check_options(table, budget, budget_fraction, settings)
    clock = clock or bill_delay is not None or traffic is not None or has_daily_budgets(table, settings)
    timing = Timing(clock, bill_delay or 0.0, timezone, traffic, renew_every)
    click_values = ClickValues(value_per_click, table.column("value_per_click"))
    if not isinstance(log, Log):
        report("Reading", 0.0)
        log = read_with(log, click_values, format)
    elif click_values or format:
        raise SettingsError(
            "This log is already read, values included. Give its source instead, or read it anew."
        )
    read = perf_counter() - started
    setup = prepare(log, rules, table, budget, budget_fraction, settings, min_auctions, timing)
    if bidders:
        setup = with_bidders(setup, bidders)
    result = evaluate(setup, welfare_gap=welfare_gap, trace_points=trace_points, progress=report)
    return replace(result, seconds=replace(result.seconds, read=read))


def evaluate(
    setup: Setup,
    *,
    welfare_gap: float = 0.005,
    optimum: Bounds | None = None,
    trace_points: int = 200,
    progress: Progress = lambda stage, done: None,
) -> ReplayResult:
    """Replay and measure. Runs on the same auctions and budgets can share one `optimum`, which is slow to find."""
    started, budgets = perf_counter(), setup.budgets
    steps = StepStore(setup.auction, budgets)
    outcome = simulate(setup, trace_points, partial(progress, "Replaying"), steps)
    progress("Measuring regret", 0.0)
    best, value = steps.solve(), outcome.totals["value"]
    if optimum is None:
        advance = partial(progress, "Bounding welfare")
        optimum = optimal_welfare(setup.log, setup.auction, budgets, value, welfare_gap, advance)
    market = MarketResult(
        auction=setup.auction.kind,
        slots=setup.auction.slots,
        auctions=setup.log.auctions,
        bids=int(outcome.totals["auctions"].sum()),
        revenue=float(outcome.totals["spend"].sum()),
        liquid_welfare=liquid_welfare(value, budgets),
        optimal_welfare=optimum,
        outside_prices=outcome.outside_prices,
    )
    campaigns, trace = _frames(setup, outcome, best)
    seconds = Seconds(0.0, outcome.seconds, perf_counter() - started - outcome.seconds)
    return ReplayResult(campaigns, market, seconds, trace, best)


def _frames(setup: Setup, outcome: Outcome, best: Hindsight) -> tuple[pl.DataFrame, pl.DataFrame]:
    totals, budgets, ids = outcome.totals, setup.budgets, pl.Series(setup.log.campaign_ids, dtype=pl.String)
    value, spend = totals["value"], totals["spend"]
    rules = [
        LOGGED if keeps else config.algorithm
        for config, keeps in zip(setup.configs, setup.keeps_bids, strict=True)
    ]
    for index in setup.bidders:
        rules[index] = "custom"
    limits = pl.Series([config.effective_return_on_spend for config in setup.configs], dtype=pl.Float64)
    campaigns = pl.DataFrame(
        {
            "campaign": ids,
            "algorithm": rules,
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
        }
    )
    trace = pl.DataFrame(
        {
            "campaign": ids.gather(np.arange(len(ids)).repeat(len(outcome.stops))),
            "auction": np.tile(outcome.stops, len(ids)),
            **{name: cells.ravel() for name, cells in outcome.trace.items()},
        }
    )
    return campaigns, trace
