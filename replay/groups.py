"""The groups of a campaigns table, in a replay on clock time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pacer import AgentConfig, UsageError
from pacer._agent.ancestry import Place, groups_above
from pacer._support.text import quote
from pacer.config import BUDGETS, NOT_FOR_GROUPS, RENEWING, renewal_of
from replay.engine.simulation import Outcome, Setup, simulate
from replay.errors import SettingsError
from replay.logs.campaigns import CampaignTable

_NEED_A_PLAN = {
    *("pace", "hold_fraction", "stop_without_bills", "daily_cap"),
    *("initial_multiplier", "step_size", "step_scale"),
}
_ALIKE = 0.99  # budgets that are both used up differ by less, and then the nearer one is named


def groups_in_order(table: CampaignTable, campaigns: set[str]) -> list[str]:
    """Each comes after the one that it lies in."""
    if bidding := sorted(table.group_names & campaigns):
        raise SettingsError(f"{table.name} has {quote(bidding[0])} as a group, but the log has its auctions.")
    parents, listed = table.column("group"), set(table.cells["campaign"])

    def place_of(name: str) -> Place | None:
        return Place(parents.get(name), True) if name in listed else None

    try:
        depths = {name: len(groups_above(name, group, place_of)) for name, group in parents.items()}
    except UsageError as error:
        raise SettingsError(f"{table.name}: {error}") from None
    return sorted(table.group_names, key=lambda name: (depths.get(name, 0), name))


def for_groups(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Of the settings for every campaign, those that say how to pace."""
    kept = {name: own for name, own in settings.items() if name not in (*NOT_FOR_GROUPS, *BUDGETS)}
    return kept | {"algorithm": "sgd"} if kept.get("algorithm") in ("throttle", "logged") else kept


def fitted(own: dict[str, Any], row: Mapping[str, Any], table: CampaignTable) -> dict[str, Any]:
    """For a group or a member. In a table with dates, a row with none has no flight, as for `pacer apply`. Settings for
    every campaign that need a plan are left to those that have one."""
    renews = any(own.get(name) is not None for name in RENEWING)
    if table.has_dates and not (renews or row.keys() & {"start", "end", "traffic"}):
        own = own | {"flight": None}
    if (own["flight"] is None and own.get("horizon") is None) or not (
        renews or own.get("budget") is not None
    ):
        unused = _NEED_A_PLAN - row.keys()
        own = {name: setting for name, setting in own.items() if name not in unused}
    return own


def members_of(setup: Setup) -> dict[str, NDArray[np.bool_]]:
    """For each group, which campaigns lie in it at any depth."""
    direct = setup.configs.each(lambda config: config.group, object)
    members = {str(group.campaign): direct == group.campaign for group in setup.groups.kinds}
    for group in reversed(setup.groups.kinds):
        if group.group is not None:
            members[group.group] |= members[str(group.campaign)]
    return members


def with_shares(setup: Setup) -> Setup:
    """Regret and welfare need a budget for each campaign. A member's is its own, or if that is less, the part of a
    group's that matches its part of the group's spend. Finding those takes a run of its own."""
    spend, budgets = simulate(setup, 1).totals["spend"], setup.budgets.copy()
    binding = np.full(len(budgets), None, object)
    for (group, inside), whole in reversed(
        list(zip(members_of(setup).items(), setup.groups.whole_budgets(), strict=True))
    ):
        weights = spend * inside if spend[inside].any() else 1.0 * inside
        shares = whole * weights / (weights.sum() or 1)
        tighter = inside & (shares < _ALIKE * budgets)
        budgets[tighter], binding[tighter] = shares[tighter], group
    return replace(setup, shares=(budgets, binding))


def columns_of(setup: Setup) -> dict[str, pl.Series]:
    """Of the results' campaigns."""
    if setup.shares is None:
        return {}
    names = {"group": setup.configs.each(lambda config: config.group, object), "budget_from": setup.shares[1]}
    return {column: pl.Series(cells.tolist(), dtype=pl.String) for column, cells in names.items()}


def frame_of(setup: Setup, outcome: Outcome) -> pl.DataFrame:
    def row(group: AgentConfig, inside: NDArray[np.bool_], whole: float) -> dict[str, Any]:
        totals = {name: outcome.totals[name][inside].sum() for name in ("wins", "spend", "value")}
        budget = whole if group.budget is not None or renewal_of(group) else None
        return {
            "name": group.campaign,
            "group": group.group,
            "budget": budget,
            **totals,
        }

    rows = list(map(row, setup.groups, members_of(setup).values(), setup.groups.whole_budgets().tolist()))
    return pl.DataFrame(rows, schema_overrides={"group": pl.String}) if rows else pl.DataFrame()
