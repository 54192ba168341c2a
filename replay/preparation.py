"""Decides each campaign's budget and settings from the options, the campaigns table and the log."""

import os
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import repeat
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic import ValidationError

from pacer import AgentConfig, Flight
from pacer._support.text import first_problem, quote, some_of
from pacer.config import RENEWING
from pacer.rules import RULES
from pacer.tuned import TUNED, read_settings
from replay.auction import Auction
from replay.coverage import Coverage, in_flights
from replay.engine.configs import Configs
from replay.engine.periods import WHOLE, Part
from replay.engine.simulation import Bidder, Setup, simulate
from replay.engine.timing import Timing
from replay.errors import BudgetsError, SettingsError, warn
from replay.groups import fitted, for_groups, groups_in_order
from replay.logs.campaigns import (
    FLIGHT_COLUMNS,
    IDLE_STATES,
    NO_TABLE,
    CampaignTable,
    scale_budgets,
    settings_in,
)
from replay.logs.model import Floats, Log

LOGGED = "logged"
ALGORITHMS = (*RULES, LOGGED)
FEEDBACK_UNUSED = "Only campaigns with bid_shading use --feedback."
FLEET_OF_AGENTS = "A fleet has no bidders of your own, and no budgets that renew by count. Leave out --fleet."
NO_LOGGED_BIDS = 'The algorithm "logged" needs a log with a "bid" column.'

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Funding:
    """How the budgets are given, beside the table's and the log's own."""

    budget: float | None = None
    fraction: float | None = None
    scale: float = 1.0

    def check(self, table: CampaignTable, settings: Mapping[str, Any]) -> bool:
        """Refuses all that it can before a large log is read. True if the budgets are left to the log."""
        given = [table.has("budget"), self.budget is not None, self.fraction is not None]
        if sum(given) > 1:
            raise BudgetsError(sum(given))
        for name, share in (("fraction", self.fraction), ("scale", self.scale)):
            if share is not None and not 0 < share < np.inf:
                raise SettingsError(f"The budget {name} must be a finite number above 0, not {share}.")
        clockless: dict[str, Any] = dict.fromkeys([*RENEWING, "daily_cap"]) | {"pace": 1}
        if settings.get("hold_fraction") == "auto":
            clockless["hold_fraction"] = 1
        checked_config(
            {"budget": 1 if self.budget is None else self.budget, "horizon": 1, **settings, **clockless}
        )
        return not (any(given) or table.group_names or has_any(RENEWING, table, settings))


def has_any(names: Iterable[str], table: CampaignTable, settings: Mapping[str, Any]) -> bool:
    return any(settings.get(name) is not None or table.has(name) for name in names)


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
        or has_any([*RENEWING, "daily_cap"], table, settings)
        or settings.get("pace", 1) != 1
        or (table.has("pace") and (table.cells["pace"] != 1).any())
        or settings.get("hold_fraction") == "auto"
        or table.has("automatic")
        or bool(table.group_names)
        or (table.stored and table.has("start"))
    )
    if any(map(table.has, FLIGHT_COLUMNS)) and not clock:
        warn(f"{table.name}: ignoring the campaigns' own dates and traffic, which need --clock.")
    return Timing(clock, bill_delay or 0.0, timezone or "UTC", traffic, renew_every)


def _budgets(log: Log, auction: Auction, cells: pl.DataFrame, funding: Funding, periods: float) -> Floats:
    """NaN for a campaign that has none."""
    if funding.budget is not None:
        return np.full(len(cells), float(funding.budget))
    if funding.fraction is not None:
        budgets = funding.fraction / periods * _full_spend(log, auction)
        if 0 < (idle := budgets == 0).sum() < len(cells):
            names = some_of(cells["campaign"].filter(idle).to_list())
            warn(f"These campaigns spend nothing unpaced, so a fraction gives them no budget: {names}.")
        return budgets
    logged = getattr(log, "logged_budgets", None)
    listed = cells["budget"].cast(pl.Float64).to_numpy() if "budget" in cells else np.full(len(cells), np.nan)
    return listed if logged is None else np.where(np.isnan(listed), logged, listed)


def _kinds(cells: pl.DataFrame, small: NDArray[np.bool_], budgets: Floats) -> tuple[Indices, Indices]:
    """Campaigns are of one kind if they differ only in their rows and in the size of a budget. One whose budget is
    out of range is a kind by itself, so that it is refused by name. Returns each kind's first, and all kinds."""
    usual = (budgets >= 1e-90) & (budgets <= 1e90)
    odd = np.where(usual, -1.0, np.nan_to_num(budgets, nan=-2.0))
    keys = cells.drop("campaign", "budget", "value_per_click", strict=False).with_columns(
        small=pl.Series(small),
        odd=pl.Series(odd),
        listed=cells.get_column("budget", default=pl.Series(odd)).is_null(),
    )
    first = keys.select(pl.int_range(pl.len()).alias("row"), pl.all()).select(
        pl.first("row").over(keys.columns)
    )
    leaders = first.to_series().to_numpy()
    leads = leaders == np.arange(len(leaders))
    return np.flatnonzero(leads), (np.cumsum(leads) - 1)[leaders]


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
    other_rules: bool = False,
) -> Setup:
    """`other_rules` says that the campaigns may be given others later, as in a study."""
    ids, periods = pl.Series(log.campaign_ids, dtype=pl.String), timing.periods(log.auctions)
    group_names = groups_in_order(table, set(log.campaign_ids)) if table.group_names else []
    known = pl.concat([ids, pl.Series(group_names, dtype=pl.String)]) if group_names else ids
    if table.not_in(known) and (unused := (table := table.spelled_as(known.to_list())).not_in(known)):
        warn(f"{table.name} lists campaigns that have no rows in the log: {some_of(sorted(unused))}.")
    if table.stored:
        table = table.without([*settings, *(TUNED if config is not None else ())])
    cells, rows = _with_states(table, table.rows_for(ids)), log.rows_by_campaign()
    idle = cells["state"].is_in(IDLE_STATES).fill_null(False).to_numpy()
    budgets = _budgets(log, auction, cells, funding, periods)
    if not has_any(RENEWING, NO_TABLE, settings):
        unfunded = np.all(
            [np.isnan(budgets), ~idle, *(_lacks(cells, name) for name in (*RENEWING, "group"))], axis=0
        )
        if missing := ids.filter(unfunded).to_list():
            raise SettingsError(f"{table.name} has no budget for these campaigns: {some_of(missing)}.")
    flight = timing.flight(log) if timing.clock else None
    coverage = None if flight is None else Coverage(log, flight)
    small = (rows < min_auctions) & log.has_bids

    @cache
    def tuned(rule: str | None) -> dict[str, Any]:
        return {} if config is None or rule == LOGGED else read_settings(config, auction.kind, rule)

    firsts, kind = _kinds(cells, small, budgets * funding.scale)
    kinds, keeps_bids, shares = [], np.zeros(len(firsts), bool), np.ones(len(firsts))
    parts = [WHOLE] * len(firsts)
    for number, (first, row) in enumerate(
        zip(firsts.tolist(), cells[firsts].iter_rows(named=True), strict=True)
    ):
        name = row.pop("campaign")
        own = {
            "budget": None if np.isnan(budgets[first]) else float(budgets[first]),
            **({"flight": flight} if flight else {"horizon": 1}),
            **settings,
            **({"algorithm": LOGGED} if small[first] else {}),
            **settings_in(row),
        }
        own = tuned(own.get("algorithm")) | own
        own.pop("value_per_click", None)
        shares[number], parts[number] = _fit_to_log(name, own, coverage, funding)
        if own.get("group") is not None:
            own = fitted(own, settings_in(row), table)
        if row.get("seed") is None:
            own["seed"] = 0
        kinds.append(checked_config(scale_budgets(own, funding.scale), name))
        keeps_bids[number] = own.get("algorithm") == LOGGED
    configs, keeps_bids, shares = Configs.of(kinds, kind, parts), keeps_bids[kind], shares[kind]
    # With renewals a horizon is the campaign's rows in an average period, as in the paper.
    counted = _lacks(cells, "horizon") & ("horizon" not in settings and not flight)
    configs = configs.changed(
        budget=np.where(np.isnan(shares), 0.0, budgets * shares * funding.scale),
        horizon=np.where(counted, np.maximum(np.rint(rows / periods), 1), configs.own["horizon"]),
    )
    if other_rules or any(own.algorithm == "throttle" for own in kinds):
        seeds = _seeds(log, settings.get("seed", 0))
        configs = configs.changed(seed=np.where(_lacks(cells, "seed"), seeds, configs.own["seed"]))

    if not log.has_bids and keeps_bids.any():
        raise SettingsError(NO_LOGGED_BIDS)
    if settings.get("algorithm", LOGGED) != LOGGED and (
        overruled := ids.filter(small & keeps_bids).to_list()
    ):
        warn(
            f"These campaigns are in fewer than {min_auctions:,} auctions, so they keep their logged bids: "
            f"{some_of(overruled)}. To pace them too, pass --min-auctions 0."
        )
    groups, cut_groups = _groups(table, group_names, settings, tuned, coverage, funding)
    if cut_short := ids.filter(shares < 1).to_list() + cut_groups:
        warn(
            f"The log has only part of these flights, so they get that part of their budgets: {some_of(cut_short)}."
        )
    _tell_of_parts(
        [*log.campaign_ids, *group_names], [*parts, *groups.parts], np.append(kind, len(parts) + groups.kind)
    )
    dark = np.isnan(shares) & ~idle
    if not configs.whole_budgets().any():
        why = _why_no_money(table, funding, bool(idle.all()), bool((dark | idle).all()))
        raise SettingsError(f"Every budget is 0, so nothing can bid. {why}")
    if dark.any():
        warn(
            f"These campaigns' flights have no hour to bid in during the log: {some_of(ids.filter(dark).to_list())}."
        )
    if flight and table.has_dates:
        log = in_flights(log, [kinds[number].flight or flight for number in kind.tolist()])
    seats = _seats(table, ids) if auction.fleet else None
    setup = Setup(log, auction, configs, keeps_bids, {}, timing, groups, seats=seats)
    if paper_start is None:
        return setup
    if not 0 < paper_start < np.inf or "initial_multiplier" in settings:
        raise SettingsError(
            "--paper-start takes a finite number above 0, and no initial multiplier beside it."
        )
    return _started_as_in_the_paper(setup, paper_start, _lacks(cells, "initial_multiplier"))


def _groups(
    table: CampaignTable,
    names: list[str],
    settings: Mapping[str, Any],
    tuned: Callable[[str | None], dict[str, Any]],
    coverage: Coverage | None,
    funding: Funding,
) -> tuple[Configs, list[str]]:
    """Their configs, and the names of those that get only a part of their budgets."""
    configs, parts, cut_short = [], [], []
    flight = None if coverage is None else coverage.flight
    for row in table.rows_for(pl.Series(names, dtype=pl.String)).iter_rows(named=True) if names else ():
        name, given = row["campaign"], settings_in(row)
        own = for_groups(tuned(given.get("algorithm", settings.get("algorithm"))) | dict(settings))
        own |= {"budget": None, "flight": flight, **given, "is_group": True}
        share, part = _fit_to_log(name, own, coverage, funding)
        if share < 1:
            own["budget"] *= share
            cut_short.append(name)
        configs.append(checked_config(scale_budgets(fitted(own, given, table), funding.scale), name))
        parts.append(part)
    return Configs.of(configs, None, parts), cut_short


def _fit_to_log(
    name: str, own: dict[str, Any], coverage: Coverage | None, funding: Funding
) -> tuple[float, Part]:
    """Turn a row's dates into its flight. Returns the log's share of its budget, or NaN if it may not bid, and the
    log's part of its periods."""
    dates = {column: own.pop(column) for column in FLIGHT_COLUMNS if column in own}
    share, part, bids = 1.0, WHOLE, own.pop("state", None) not in IDLE_STATES
    if coverage is not None and own.get("horizon") is not None and not dates:
        own["flight"] = None
    elif coverage is not None:
        renewal = next((name for name in RENEWING if own.get(name) is not None), None)
        cover = coverage.of(name, dates, renewal, own.get("daily_cap") is not None)
        own["flight"] = cover.flight or Flight(coverage.flight.start, coverage.flight.end)
        part, bids = cover.part, bids and cover.flight is not None
        if funding.fraction is None and own["budget"] and renewal is None:
            share = cover.share
    if not bids:
        own["budget"] = 0.0
    return (share, part) if bids else (np.nan, WHOLE)


def _tell_of_parts(names: list[str], parts: Sequence[Part], kind: Indices) -> None:
    """`kind` says which of the `parts` each has."""
    cut = np.flatnonzero(np.array([part != WHOLE for part in parts], bool)[kind])
    if len(cut):
        least = min(share for ends in parts[kind[cut[0]]] for share in ends if share < 1)
        warn(
            "The log has only part of a day, week or month of these budgets, so that period gets its share: "
            f"{some_of([names[index] for index in cut])}. For the first that is {100 * least:.3g}%. "
            "If a campaign did begin or end there, give it a start or an end."
        )


def _with_states(table: CampaignTable, cells: pl.DataFrame) -> pl.DataFrame:
    """A campaign that a store no longer has is retired."""
    state = (
        cells["state"].cast(pl.String)
        if "state" in cells
        else pl.Series([None] * len(cells), dtype=pl.String)
    )
    if table.stored and state.has_nulls():
        gone = some_of(cells["campaign"].filter(state.is_null()).to_list())
        warn(f"{table.name} does not have these campaigns, so they do not bid: {gone}.")
    if len(paused := cells["campaign"].filter(state.is_in(IDLE_STATES))):
        warn(
            f"{table.name} has these campaigns as paused or retired, so they do not bid: {some_of(paused.to_list())}."
        )
    if len(odd := state.filter(~state.is_in(["active", *IDLE_STATES]))):
        warn(f"{table.name}: taking the state {quote(odd[0])} for active. The others are paused and retired.")
    return cells.with_columns(state=state.fill_null("retired") if table.stored else state)


def _seats(table: CampaignTable, ids: pl.Series) -> Indices:
    """The handles that the campaigns get if they are added to a fleet in the table's order, and then in the log's."""
    listed = table.cells["campaign"].filter(~table.cells["campaign"].is_in(list(table.group_names)))
    order = pl.concat([listed, ids.alias("campaign")]).unique(maintain_order=True)
    return ids.replace_strict(order, np.arange(len(order))).to_numpy()


def _lacks(cells: pl.DataFrame, setting: str) -> NDArray[np.bool_]:
    return cells[setting].is_null().to_numpy() if setting in cells else np.ones(len(cells), bool)


def _seeds(log: Log, seed: int) -> Floats:
    """One for each campaign, or all would throttle in step."""
    names, before = map(str.encode, log.campaign_ids), zlib.crc32(f"{seed} ".encode())
    return np.fromiter(map(zlib.crc32, names, repeat(before)), np.uint32).astype(np.float64)


def _why_no_money(table: CampaignTable, funding: Funding, all_paused: bool, none_flying: bool) -> str:
    if all_paused:
        return f"No campaign of the log is active in {table.name}."
    if none_flying:
        return "No flight meets the log's times, or its traffic weights are all 0 then."
    if funding.fraction is not None:
        return 'No campaign spends anything unpaced: the log has no rival bids, and no "market_price" or "floor".'
    if funding.budget is None and has_any(["budget", *RENEWING], table, {}):
        return f"Check the budgets in {table.name}."
    return "Give a budget above 0."


def _started_as_in_the_paper(setup: Setup, median_start: float, wanted: NDArray[np.bool_]) -> Setup:
    """μ₁ in proportion to 1/ρ. The median funded campaign starts from `median_start`, so no currency comes into it."""
    targets = setup.budgets / np.maximum(setup.log.rows_by_campaign(), 1)
    starts = median_start * np.median(targets[targets > 0]) / np.where(targets > 0, targets, np.inf)
    starts = np.minimum(np.minimum(starts, setup.configs.max_multipliers()), 1e100)
    starts = np.where(wanted, starts, setup.configs.own["initial_multiplier"])
    return replace(setup, configs=setup.configs.changed(initial_multiplier=starts))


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
    worth = np.sum([batch._columns.value_by_campaign() for batch in log.batches()], axis=0)
    ample = np.ldexp(2.0, np.frexp(worth)[1])
    configs = Configs.of([AgentConfig(budget=1, horizon=1)], np.zeros(len(ample), np.int64))
    setup = Setup(log, auction, configs.changed(budget=np.minimum(ample, 1e100)), np.zeros(len(ample), bool))
    spend: Floats = simulate(setup, 1, unpaced=True).totals["spend"]
    return spend
