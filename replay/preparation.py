"""Decides each campaign's budget and settings from the options, the campaigns table and the log."""

import os
import zlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, get_args

import numpy as np
from pydantic import ValidationError

from pacer import AgentConfig
from pacer.rules import RULES
from pacer.tuned import read_settings
from replay.auction import AUCTIONNET_SLOTS, Auction, Feedback
from replay.engine.simulation import Bidder, Setup, simulate
from replay.engine.timing import Timing, whole_budget
from replay.errors import BudgetsError, SettingsError, quote, some_of, warn
from replay.flights import in_flights, within_log
from replay.logs.campaigns import FLIGHT_COLUMNS, CampaignTable, scale_budgets
from replay.logs.estimates import UnknownPrices, looks_first_price, with_prices
from replay.logs.model import Floats, Log, logged_budgets
from replay.logs.options import check_choice

LOGGED = "logged"
ALGORITHMS = (*RULES, LOGGED)
FEEDBACK_UNUSED = "Only campaigns with bid_shading use --feedback."


@dataclass(frozen=True)
class Funding:
    """How the budgets are given, beside the table's and the log's own."""

    budget: float | None = None
    fraction: float | None = None
    scale: float = 1.0

    def check(self, table: CampaignTable, settings: Mapping[str, Any]) -> bool:
        """Refuses all that it can before a large log is read. True if the budgets are left to the log."""
        given = [bool(table.column("budget")), self.budget is not None, self.fraction is not None]
        if sum(given) > 1:
            raise BudgetsError(sum(given))
        for name, share in (("fraction", self.fraction), ("scale", self.scale)):
            if share is not None and not 0 < share < np.inf:
                raise SettingsError(f"The budget {name} must be a finite number above 0, not {share}.")
        clockless: dict[str, Any] = {"daily_budget": None, "daily_cap": None}
        if settings.get("hold_fraction") == "auto":
            clockless["hold_fraction"] = 1
        checked_config(
            {"budget": 1 if self.budget is None else self.budget, "horizon": 1, **settings, **clockless}
        )
        return not (any(given) or has_daily_budgets(table, settings))


def has_daily_budgets(table: CampaignTable, settings: Mapping[str, Any]) -> bool:
    return settings.get("daily_budget") is not None or bool(table.column("daily_budget"))


def timing_for(
    table: CampaignTable,
    settings: Mapping[str, Any],
    timezone: str | None,
    clock: bool,
    bill_delay: float | None,
    traffic: Sequence[float] | Literal["learn"] | None,
    renew_every: int | None = None,
) -> Timing:
    clock = (
        clock
        or bill_delay is not None
        or traffic is not None
        or has_daily_budgets(table, settings)
        or settings.get("daily_cap") is not None
        or bool(table.column("daily_cap"))
        or "auto" in (settings.get("hold_fraction"), *table.column("hold_fraction").values())
    )
    if table.has_dates and not clock:
        warn(f"{table.name}: ignoring the campaigns' own dates and traffic, which need --clock.")
    return Timing(clock, bill_delay or 0.0, timezone or "UTC", traffic, renew_every)


def market_of(
    log: Log,
    kind: str | None,
    slots: Sequence[float] | None,
    unknown_prices: UnknownPrices,
    seed: int,
    feedback: Feedback | None = None,
) -> tuple[Log, Auction]:
    """The rules of the auction, by default the log's own, and the log with a price for each auction."""
    check_choice("way to treat unknown prices", unknown_prices, get_args(UnknownPrices))
    check_choice("feedback", feedback, get_args(Feedback))
    told = feedback or "all"
    logged = getattr(log, "logged_auction", None)
    if logged == "gsp" and kind in (None, "gsp") and slots is None:  # no other format has slots
        slots = AUCTIONNET_SLOTS
    if not getattr(log, "has_outcomes", False):
        if unknown_prices != "estimate":
            raise SettingsError('--unknown-prices needs a log with the columns "bid" and "won".')
        return log, replace(Auction.parse(kind or logged or "second-price", slots), feedback=told)
    paid_bids = looks_first_price(log)
    if paid_bids and kind is None:
        warn(
            "This log's wins paid their whole bids, so it is replayed at first price. --auction changes that."
        )
    auction = Auction.parse(kind or ("first-price" if paid_bids else "second-price"), slots)
    priced, any_unknown = with_prices(log, paid_bids or auction.kind == "first-price", unknown_prices, seed)
    if len(auction.slots) > 1:
        if any_unknown:
            raise SettingsError(
                "Unknown prices can be estimated for one slot only. To do without, pass --column won=."
            )
        return log, auction
    return priced, replace(
        auction, feedback=told, one_bidder=any_unknown and next(log.batches()).market_price is not None
    )


def _budgets(
    log: Log,
    auction: Auction,
    table: CampaignTable,
    funding: Funding,
    settings: Mapping[str, Any],
    periods: float,
) -> dict[str, float]:
    ids, budget, budget_fraction = log.campaign_ids, funding.budget, funding.fraction
    if budget is not None:
        budgets = dict.fromkeys(ids, budget)
    elif budget_fraction is not None:
        budgets = dict(
            zip(ids, (budget_fraction / periods * _full_spend(log, auction)).tolist(), strict=True)
        )
        if 0 < len(idle := [name for name in ids if budgets[name] == 0]) < len(ids):
            warn(
                f"These campaigns spend nothing unpaced, so a fraction gives them no budget: {some_of(idle)}."
            )
    else:
        budgets = (logged_budgets(log) or {}) | table.column("budget")
        daily = ids if settings.get("daily_budget") is not None else table.column("daily_budget")
        funded = {*budgets, *daily}
        if missing := [name for name in ids if name not in funded]:
            raise SettingsError(f"{table.name} has no budget for these campaigns: {some_of(missing)}.")
    return budgets


def prepare(
    log: Log,
    auction: Auction,
    table: CampaignTable,
    funding: Funding,
    settings: Mapping[str, Any],
    min_auctions: int,
    timing: Timing = Timing(),  # noqa: B008
    config: str | os.PathLike[str] | None = None,
    paper_start: float | None = None,
) -> Setup:
    ids, periods, table = log.campaign_ids, timing.periods(log.auctions), table.spelled_as(log.campaign_ids)
    if unused := sorted(table.settings.keys() - set(ids)):
        warn(f"{table.name} lists campaigns that have no rows in the log: {some_of(unused)}.")
    budgets = _budgets(log, auction, table, funding, settings, periods)
    flight = timing.flight(log) if timing.clock else None

    @cache
    def tuned(rule: str | None) -> dict[str, Any]:
        return {} if config is None or rule == LOGGED else read_settings(config, auction.kind, rule)

    configs, keeps_bids, overruled, cut_short = [], [], [], []
    for name, rows in zip(ids, log.rows_by_campaign().tolist(), strict=True):
        small = {"algorithm": LOGGED} if log.has_bids and rows < min_auctions else {}
        own = {
            "budget": budgets.get(name),
            # With renewals a horizon is the campaign's rows in an average period, as in the paper.
            **({"flight": flight} if flight else {"horizon": max(round(rows / periods), 1)}),
            **settings,
            **small,
            **table.settings.get(name, {}),
        }
        own = tuned(own.get("algorithm")) | own
        own.pop("value_per_click", None)
        dates = {column: own.pop(column) for column in FLIGHT_COLUMNS if column in own}
        if flight and dates:
            part, share = within_log(name, dates, flight)
            own["flight"] = part or flight
            if share < 1 and funding.fraction is None and own["budget"] and not own.get("daily_budget"):
                own["budget"] *= share
                cut_short.append(name)
            elif not part:
                own["budget"] = 0.0
        if funding.scale != 1:
            own = scale_budgets(own, funding.scale)
        if small and settings.get("algorithm", LOGGED) != LOGGED and own["algorithm"] == LOGGED:
            overruled.append(name)
        if "seed" not in table.settings.get(name, {}):  # or all would throttle in step
            own["seed"] = zlib.crc32(f"{own.get('seed', 0)} {name}".encode())
        configs.append(checked_config(own, name))
        keeps_bids.append(own.get("algorithm") == LOGGED)
    if not log.has_bids and any(keeps_bids):
        raise SettingsError('The algorithm "logged" needs a log with a "bid" column.')
    if overruled:
        warn(
            f"These campaigns are in fewer than {min_auctions:,} auctions, so they keep their logged bids: "
            f"{some_of(overruled)}. To pace them too, pass --min-auctions 0."
        )
    if cut_short:
        warn(
            f"The log has only part of these flights, so they get that part of their budgets: {some_of(cut_short)}."
        )
    if not any(map(whole_budget, configs)):
        raise SettingsError(
            f"Every budget is 0, so nothing can bid. {_why_no_money(table, funding, cut_short)}"
        )
    if flight and table.has_dates:
        log = in_flights(log, [config.flight or flight for config in configs])
    setup = Setup(log, auction, configs, keeps_bids, timing=timing)
    if paper_start is None:
        return setup
    if not 0 < paper_start < np.inf or "initial_multiplier" in settings:
        raise SettingsError(
            "--paper-start takes a finite number above 0, and no initial multiplier beside it."
        )
    return _started_as_in_the_paper(setup, paper_start, table.column("initial_multiplier"))


def _why_no_money(table: CampaignTable, funding: Funding, cut_short: Sequence[str]) -> str:
    if cut_short:
        return f"No flight in {table.name} meets the log's times."
    if funding.fraction is not None:
        return 'No campaign spends anything unpaced: the log has no rival bids, and no "market_price" or "floor".'
    if funding.budget is None and (table.column("budget") or table.column("daily_budget")):
        return f"Check the budgets in {table.name}."
    return "Give a budget above 0."


def _started_as_in_the_paper(setup: Setup, median_start: float, given: Collection[str]) -> Setup:
    """μ₁ in proportion to 1/ρ. The median funded campaign starts from `median_start`, so no currency comes into it."""
    targets = setup.budgets / np.maximum(setup.log.rows_by_campaign(), 1)
    starts = median_start * np.median(targets[targets > 0]) / np.where(targets > 0, targets, np.inf)
    configs = [
        config
        if name in given
        else config.model_copy(
            update={"initial_multiplier": min(start, config.effective_max_multiplier, 1e100)}
        )
        for name, config, start in zip(setup.log.campaign_ids, setup.configs, starts.tolist(), strict=True)
    ]
    return replace(setup, configs=configs)


def with_bidders(setup: Setup, bidders: Mapping[str, Bidder]) -> Setup:
    index = {name: number for number, name in enumerate(setup.log.campaign_ids)}
    for name, bidder in bidders.items():
        if str(name) not in index:
            raise SettingsError(f"There is a bidder for {quote(name)}, but the log has no such campaign.")
        if not (callable(getattr(bidder, "bid", None)) and callable(getattr(bidder, "observe", None))):
            raise SettingsError(
                f"The bidder for {quote(name)} needs the methods bid(value) and observe(spend)."
            )
    return replace(setup, bidders={index[str(name)]: bidder for name, bidder in bidders.items()})


def first_problem(error: ValidationError) -> str:
    """Pydantic's words for it, without their prefix or full stop."""
    return error.errors()[0]["msg"].removeprefix("Value error, ").rstrip(".")


def checked_config(settings: dict[str, Any], campaign: str = "") -> AgentConfig:
    algorithm = settings.get("algorithm", "sgd")
    try:
        return AgentConfig(**(settings | {"algorithm": "sgd"} if algorithm == LOGGED else settings))
    except ValidationError as error:
        first = error.errors()[0]
        problem = first_problem(error)
        if first["loc"] == ("algorithm",):
            problem = f"choose from {', '.join(ALGORITHMS)}"
        if first["loc"]:
            problem = (
                f"{first['loc'][0]} cannot be {quote(first['input'])}: {problem[0].lower()}{problem[1:]}"
            )
        raise SettingsError(
            f"Campaign {quote(campaign)}: {problem}." if campaign else f"{problem}."
        ) from None


def _full_spend(log: Log, auction: Auction) -> Floats:
    """Each campaign's logged spend or, where none is logged, its spend when every campaign bids its value."""
    if log.logged_spend is not None:
        return log.logged_spend
    # A power of two keeps the choice of tick from hanging on how the sum was batched.
    worth = np.sum(
        [np.bincount(batch.campaign, batch.value, len(log.campaign_ids)) for batch in log.batches()], axis=0
    )
    ample = np.ldexp(2.0, np.frexp(worth)[1])
    configs = [AgentConfig(budget=min(budget, 1e100), horizon=1) for budget in ample]
    spend: Floats = simulate(Setup(log, auction, configs, [False] * len(configs)), 1, unpaced=True).totals[
        "spend"
    ]
    return spend
