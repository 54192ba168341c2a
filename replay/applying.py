"""Makes and changes a store's campaigns from a campaigns table."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from typing import Any, get_args

from pacer import AgentConfig
from pacer._support.text import quote
from pacer.config import RENEWING
from pacer.shared import applying
from pacer.shared.applying import Change, State, Wanted
from pacer.shared.stores import open_store
from replay.errors import SettingsError
from replay.flights import flight_of
from replay.logs.campaigns import FLIGHT_COLUMNS, LIVE_COLUMNS, CampaignTable, read_campaigns
from replay.logs.options import ReadOptions
from replay.logs.sources import Source
from replay.preparation import LOGGED, checked_config


def apply(
    url: str,
    table: Source,
    *,
    dry_run: bool = False,
    timezone: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> list[Change]:
    """Make the store's campaigns match the table, and return what that changed. A bad table changes nothing.

    A column that the table lacks leaves that setting as it is, and an empty cell sets it to its default.
    Campaigns that the table does not list are left alone. `timezone` is for new campaigns with no `zone`.
    A new row is a group if its `is_group` says so, or if another row has it as its `group`.
    """
    rows = read_campaigns(
        table,
        ReadOptions(timezone=timezone, date_order=date_order, decimal=decimal, encoding=encoding),
        live=True,
    )
    now, wanted = datetime.now(UTC).replace(microsecond=0), {}
    if "value_per_click" in rows.columns:
        raise SettingsError(f"{rows.name} has value_per_click, which only a replay uses. Remove that column.")
    for name, cells in rows.settings.items():
        if not name.isprintable():
            raise SettingsError(f"A shared campaign's name must be printable text, but is {quote(name)}.")
        if cells.get("state") not in (None, *get_args(State)):
            raise SettingsError(
                f"Campaign {quote(name)} cannot be {quote(cells['state'])}. Its state is active, paused or retired."
            )
        if cells.get("algorithm") == LOGGED:
            raise SettingsError(f"Campaign {quote(name)} needs a rule. Only a replay has logged bids.")
        state = cells.get("state", "active") if "state" in rows.columns else None
        wanted[name] = Wanted(partial(_config, rows, name, timezone, now), state)
    with closing(open_store(url, access="read" if dry_run else "create", or_empty=True)) as store:
        return applying.apply(store, wanted, dry_run)


def _is_flightless(
    settings: Mapping[str, Any], cells: Mapping[str, Any], columns: Sequence[str], stored: AgentConfig | None
) -> bool:
    """A group or a member needs no dates. One that has a flight loses it only if both of its dates are emptied."""
    grouped = settings["is_group"] or settings.get("group") is not None
    keeps_dates = stored is not None and stored.flight is not None and not {"start", "end"} <= set(columns)
    needs_days = any(settings.get(name) is not None for name in RENEWING)
    return grouped and not (keeps_dates or needs_days or cells.keys() & {"start", "end", "traffic"})


def _config(
    rows: CampaignTable, name: str, timezone: str | None, now: datetime, stored: AgentConfig | None
) -> AgentConfig:
    cells = rows.settings[name]
    settings = {key: setting for key, setting in stored or () if key not in rows.columns}
    settings |= {key: cell for key, cell in cells.items() if key not in LIVE_COLUMNS}
    known = stored.is_group if stored else name in rows.group_names
    settings["is_group"] = cells.get("is_group", known)
    on_horizon = settings.get("horizon") is not None and cells.keys().isdisjoint(FLIGHT_COLUMNS)
    if on_horizon or _is_flightless(settings, cells, rows.columns, stored):
        return checked_config(settings | {"flight": None, "campaign": name}, name)
    if "horizon" not in cells:
        settings["horizon"] = None
    flight = flight_of(name, cells, rows.columns, stored.flight if stored else None, timezone, now)
    return checked_config(settings | {"flight": flight, "campaign": name}, name)
