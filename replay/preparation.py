"""Decides each campaign's budget and settings from the options, the campaigns table and the log."""

import os
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from pydantic import ValidationError

from pacer import AgentConfig
from pacer.rules import RULES
from pacer.tuned import read_settings
from replay.auction import Auction
from replay.engine.simulation import Bidder, Setup, simulate
from replay.engine.timing import Timing
from replay.errors import BudgetsError, SettingsError, quote, some_of, warn
from replay.logs.campaigns import CampaignTable
from replay.logs.model import Floats, Log, logged_budgets

LOGGED = "logged"
ALGORITHMS = (*RULES, LOGGED)


def check_options(
    table: CampaignTable, budget: float | None, budget_fraction: float | None, settings: Mapping[str, Any]
) -> bool:
    """Refuses all that it can before a large log is read. True if the budgets are left to the log."""
    given = [bool(table.column("budget")), budget is not None, budget_fraction is not None]
    if sum(given) > 1:
        raise BudgetsError(sum(given))
    if budget_fraction is not None and not 0 < budget_fraction < np.inf:
        raise SettingsError(f"The budget fraction must be a finite number above 0, not {budget_fraction}.")
    clockless: dict[str, Any] = {"daily_budget": None, "daily_cap": None}
    if settings.get("hold_fraction") == "auto":
        clockless["hold_fraction"] = 1
    checked_config({"budget": 1 if budget is None else budget, "horizon": 1, **settings, **clockless})
    return not (any(given) or has_daily_budgets(table, settings))


def has_daily_budgets(table: CampaignTable, settings: Mapping[str, Any]) -> bool:
    return settings.get("daily_budget") is not None or bool(table.column("daily_budget"))


def needs_clock(table: CampaignTable, settings: Mapping[str, Any]) -> bool:
    return (
        has_daily_budgets(table, settings)
        or settings.get("daily_cap") is not None
        or bool(table.column("daily_cap"))
        or "auto" in (settings.get("hold_fraction"), *table.column("hold_fraction").values())
    )


def prepare(
    log: Log,
    auction: Auction,
    table: CampaignTable,
    budget: float | None,
    budget_fraction: float | None,
    settings: Mapping[str, Any],
    min_auctions: int,
    timing: Timing = Timing(),  # noqa: B008
    config: str | os.PathLike[str] | None = None,
) -> Setup:
    ids, periods = log.campaign_ids, timing.periods(log.auctions)
    if unused := sorted(table.settings.keys() - set(ids)):
        warn(f"{table.name} lists campaigns that have no rows in the log: {some_of(unused)}.")
    if budget is not None:
        budgets = dict.fromkeys(ids, budget)
    elif budget_fraction is not None:
        budgets = dict(
            zip(ids, (budget_fraction / periods * _full_spend(log, auction)).tolist(), strict=True)
        )
        if idle := [name for name in ids if budgets[name] == 0]:
            warn(
                f"These campaigns spend nothing unpaced, so a fraction gives them no budget: {some_of(idle)}."
            )
    else:
        budgets = (logged_budgets(log) or {}) | table.column("budget")
        daily = ids if settings.get("daily_budget") is not None else table.column("daily_budget")
        funded = {*budgets, *daily}
        if missing := [name for name in ids if name not in funded]:
            raise SettingsError(f"{table.name} has no budget for these campaigns: {some_of(missing)}.")

    flight = timing.flight(log) if timing.clock else None

    @cache
    def tuned(rule: str | None) -> dict[str, Any]:
        return {} if config is None or rule == LOGGED else read_settings(config, auction.kind, rule)

    configs, keeps_bids, overruled = [], [], []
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
    return Setup(log, auction, configs, keeps_bids, timing=timing)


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
