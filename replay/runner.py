"""One replay, from a log to its results."""

from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter
from typing import Any

import polars as pl

from replay.auction import Auction, AuctionKind
from replay.errors import SettingsError
from replay.logs import LogSource, read_with
from replay.logs.campaigns import read_campaigns
from replay.logs.model import AuctionLog
from replay.logs.native import ClickValues
from replay.logs.sources import Source
from replay.measures.regret import Hindsight, hindsight
from replay.measures.welfare import liquid_welfare, optimal_welfare
from replay.preparation import LOGGED, check_options, prepare
from replay.results import MarketResult, ReplayResult, Seconds
from replay.simulation import Outcome, Setup, simulate

Progress = Callable[[str, float], None]


def run(
    log: AuctionLog | LogSource,
    campaigns: Source | None = None,
    *,
    budget: float | None = None,
    budget_fraction: float | None = None,
    auction: AuctionKind = "second-price",
    slots: Sequence[float] | None = None,
    value_per_click: float | None = None,
    format: str | None = None,
    min_auctions: int = 1000,
    welfare_gap: float = 0.005,
    trace_points: int = 200,
    progress: Progress | None = None,
    **settings: Any,
) -> ReplayResult:
    """Replay `log` with one agent for each campaign, and measure spend, regret and welfare.

    Budgets come from one of `campaigns` (a table), `budget` and `budget_fraction`. Other keywords are
    `AgentConfig` settings for every campaign, such as `algorithm`; a cell of the table overrides them.
    `progress` is called with the name of a stage and the share of it that is done.
    """
    report = progress or (lambda stage, done: None)
    started = perf_counter()
    rules = Auction.parse(auction, slots)
    if not 0 < welfare_gap < float("inf"):
        raise SettingsError(f"The welfare gap must be a finite number above 0, not {welfare_gap}.")
    if trace_points < 1 or min_auctions < 0:
        raise SettingsError("trace_points must be at least 1, and min_auctions at least 0.")
    table = read_campaigns(campaigns)
    check_options(table, budget, budget_fraction, settings)
    click_values = ClickValues(value_per_click, table.column("value_per_click"))
    if not isinstance(log, AuctionLog):
        report("Reading", 0.0)
        log = read_with(log, click_values, format)
    elif click_values or format:
        raise SettingsError(
            "This log is already read, values included. Give its source instead, or read it anew."
        )
    read = perf_counter()

    setup = prepare(log, rules, table, budget, budget_fraction, settings, min_auctions)
    outcome = simulate(setup, trace_points, partial(report, "Replaying"))
    replayed = perf_counter()

    report("Measuring regret", 0.0)
    budgets, value = setup.budgets, outcome.totals["value"]
    best = hindsight(log._columns, rules, outcome.top_bids, outcome.top_rows, budgets)
    market = MarketResult(
        auction=rules.kind,
        slots=rules.slots,
        auctions=log.auctions,
        bids=log.rows,
        revenue=float(outcome.totals["spend"].sum()),
        liquid_welfare=liquid_welfare(value, budgets),
        optimal_welfare=optimal_welfare(
            log._columns, rules, budgets, value, welfare_gap, partial(report, "Bounding welfare")
        ),
        outside_prices=any(prices is not None and prices.any() for prices in (log.market_price, log.floor)),
    )
    frame = _campaign_frame(setup, outcome, best)
    seconds = Seconds(read - started, replayed - read, perf_counter() - replayed)
    return ReplayResult(frame, market, seconds, outcome.trace, best)


def _campaign_frame(setup: Setup, outcome: Outcome, best: Hindsight) -> pl.DataFrame:
    totals = outcome.totals
    rules = zip(setup.configs, setup.keeps_bids, strict=True)
    return pl.DataFrame(
        {
            "campaign": pl.Series(setup.log.campaign_ids, dtype=pl.String),
            "algorithm": [LOGGED if keeps_bids else config.algorithm for config, keeps_bids in rules],
            "budget": setup.budgets,
            **{name: totals[name] for name in ("auctions", "wins", "clicks", "spend", "value", "multiplier")},
            "ran_out_at": pl.Series(totals["ran_out"] + 1).replace(0, None),
            "best_multiplier": best.multiplier,
            "best_value": best.best(0),
            "value_regret": best.regret(0, totals["value"], totals["spend"]),
            "utility_regret": best.regret(1, totals["value"], totals["spend"]),
        }
    )
