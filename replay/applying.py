"""Makes and changes a store's campaigns from a campaigns table."""

from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, get_args

from pacer import AgentConfig
from pacer._support.text import quote
from pacer.config import RENEWING
from pacer.shared import applying
from pacer.shared.ancestry import books_of
from pacer.shared.applying import Change, State, Wanted
from pacer.shared.catalogue import campaigns_in
from pacer.shared.stores import open_store
from replay.errors import SettingsError
from replay.flights import flight_of
from replay.logs.campaign_reader import ForStore, read_campaigns
from replay.logs.campaigns import FLIGHT_COLUMNS, LIVE_COLUMNS, CampaignTable
from replay.logs.cells import twins
from replay.logs.options import ReadOptions
from replay.logs.sources import Source
from replay.preparation import LOGGED, checked_config
from replay.reviewing import review


def apply(
    url: str,
    table: Source,
    *,
    dry_run: bool = False,
    skip_empty_cells: bool = False,
    ignore_other_columns: bool = False,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> list[Change]:
    """Make the store's campaigns match the table, and return what that changed. A bad table changes nothing.

    A column or a cell that is not there leaves that setting as it is. An empty cell sets it to its default, or with
    `skip_empty_cells` leaves it too. Likely slips are warned of before anything is written.
    Campaigns that the table does not list are left alone. `timezone` is for new campaigns with no `zone`.
    A new row is a group if its `is_group` says so, or if another row has it as its `group`.
    """
    spelling = {"date_order": date_order, "decimal": decimal, "encoding": encoding, "separator": separator}
    options = ReadOptions.take({"columns": columns, "units": units, "timezone": timezone, **spelling})
    with closing(open_store(url, access="read", or_empty=True)) as store:
        stored = campaigns_in(store)
        rows = read_campaigns(table, options, ForStore(stored, ignore_other_columns))
        rows = rows.renamed(twins.stored_spellings(rows.name, {*rows.settings, *rows.group_names}, stored))
        twins.check_new_names(
            rows.name, rows.cells["campaign"].to_list(), stored, lambda name: bool(books_of(store, [name]))
        )
    if skip_empty_cells:
        rows = replace(rows, columns=())
    now, wanted = datetime.now(UTC).replace(microsecond=0), {}
    if "value_per_click" in rows.cells:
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
        state = cells.get("state", "active") if "state" in rows.columns_of(name) else None
        wanted[name] = Wanted(partial(_config, rows, name, options.timezone, now), state)
    with closing(open_store(url, access="read" if dry_run else "create", or_empty=True)) as store:
        return applying.apply(store, wanted, dry_run, partial(review, rows, bool(stored)))


def _is_flightless(
    settings: Mapping[str, Any],
    cells: Mapping[str, Any],
    columns: Collection[str],
    stored: AgentConfig | None,
) -> bool:
    """A group or a member needs no dates. One that has a flight loses it only if both of its dates are emptied."""
    grouped = settings["is_group"] or settings.get("group") is not None
    keeps_dates = stored is not None and stored.flight is not None and not {"start", "end"} <= set(columns)
    needs_days = any(settings.get(name) is not None for name in RENEWING)
    return grouped and not (keeps_dates or needs_days or cells.keys() & {"start", "end", "traffic"})


def _config(
    rows: CampaignTable, name: str, timezone: str | None, now: datetime, stored: AgentConfig | None
) -> AgentConfig:
    cells, columns = rows.settings[name], rows.columns_of(name)
    settings = {key: setting for key, setting in stored or () if key not in columns}
    settings |= {key: cell for key, cell in cells.items() if key not in LIVE_COLUMNS}
    known = stored.is_group if stored else name in rows.group_names
    settings["is_group"] = cells.get("is_group", known)
    on_horizon = settings.get("horizon") is not None and cells.keys().isdisjoint(FLIGHT_COLUMNS)
    if on_horizon or _is_flightless(settings, cells, columns, stored):
        return checked_config(settings | {"flight": None, "campaign": name}, name)
    if "horizon" not in cells:
        settings["horizon"] = None
    flight = flight_of(name, cells, columns, stored.flight if stored else None, timezone, now)
    return checked_config(settings | {"flight": flight, "campaign": name}, name)
