"""Makes and changes a store's campaigns from a campaigns table."""

from contextlib import closing
from datetime import UTC, date, datetime, time, timedelta
from functools import partial
from typing import Any, get_args

from pacer import AgentConfig, Flight
from pacer.shared import applying
from pacer.shared.applying import Change, State, Wanted
from pacer.shared.stores import open_store
from replay.errors import SettingsError, quote
from replay.logs.campaigns import LIVE_COLUMNS, CampaignTable, read_campaigns
from replay.logs.options import ReadOptions
from replay.logs.sources import Source
from replay.preparation import LOGGED, checked_config

_FLIGHT_COLUMNS = ("start", "end", "zone", "traffic")


def apply(
    url: str,
    table: Source,
    *,
    dry_run: bool = False,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> list[Change]:
    """Make the store's campaigns match the table, and return what that changed. A bad table changes nothing.

    A column that the table lacks leaves that setting as it is, and an empty cell sets it to its default.
    Campaigns that the table does not list are left alone. `timezone` is for new campaigns with no `zone`.
    """
    rows = read_campaigns(
        table, ReadOptions(timezone=timezone, decimal=decimal, encoding=encoding), live=True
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
    with closing(open_store(url, create=not dry_run, or_empty=True)) as store:
        return applying.apply(store, wanted, dry_run)


def _config(
    rows: CampaignTable, name: str, timezone: str | None, now: datetime, stored: AgentConfig | None
) -> AgentConfig:
    cells = rows.settings[name]
    settings = {key: setting for key, setting in stored or () if key not in rows.columns}
    settings |= {key: cell for key, cell in cells.items() if key not in LIVE_COLUMNS}
    if settings.get("horizon") is not None and cells.keys().isdisjoint(_FLIGHT_COLUMNS):
        return checked_config(settings | {"flight": None, "campaign": name}, name)
    if "horizon" not in cells:
        settings["horizon"] = None
    try:
        flight = _flight(cells, rows.columns, stored.flight if stored else None, timezone, now)
    except (ValueError, OverflowError) as error:
        raise SettingsError(f"Campaign {quote(name)}: {error}") from None
    return checked_config(settings | {"flight": flight, "campaign": name}, name)


def _flight(
    cells: dict[str, Any],
    columns: tuple[str, ...],
    stored: Flight | None,
    timezone: str | None,
    now: datetime,
) -> Flight:
    """A start or a zone that is not given stays as it is. For a new campaign they are now, and `timezone`."""
    start = _moment("start", cells["start"]) if "start" in cells else stored.start if stored else now
    end = (
        _moment("end", cells["end"])
        if "end" in cells
        else None
        if "end" in columns or not stored
        else stored.end
    )
    zone = cells.get("zone") or (getattr(stored.start.tzinfo, "key", None) if stored else timezone)
    if zone is None:  # a time with no offset is then on the clock of the start, or else of UTC
        clock = start.tzinfo or (stored.start.tzinfo if stored else UTC)
        start, end = (
            start.replace(tzinfo=start.tzinfo or clock),
            end and end.replace(tzinfo=end.tzinfo or clock),
        )
    traffic = cells.get("traffic") if "traffic" in columns or not stored else stored.traffic
    if isinstance(traffic, str) and traffic != "learn":
        try:
            traffic = [float(weight) for weight in traffic.split()]
        except ValueError:
            raise ValueError(
                f"traffic is learn, or 24 or 168 weights with spaces, not {quote(traffic)}."
            ) from None
    return Flight(start, end, traffic, zone=zone)


def _moment(column: str, text: str) -> datetime:
    """A flight that ends on a date runs through that day."""
    try:
        if len(text) <= len("2027-01-31"):
            return datetime.combine(date.fromisoformat(text) + timedelta(column == "end"), time())
        return datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"{column} {quote(text)} is not a date or a time such as 2027-01-31 14:30."
        ) from None
