"""A campaign's flight, from its row of the campaigns table."""

from collections.abc import Collection, Mapping
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

from pacer import Flight
from pacer._support.text import quote
from pacer._support.zones import zone_named
from replay.errors import SettingsError


def flight_of(
    campaign: str,
    cells: Mapping[str, Any],
    columns: Collection[str],
    stored: Flight | None,
    timezone: str | None,
    now: datetime,
) -> Flight:
    """A start or a zone that is not given stays as it is. For a new campaign they are now, and `timezone`.

    `columns` are those in which its row has a cell, even an empty one.
    """
    try:
        start = _moment("start", cells["start"]) if "start" in cells else stored.start if stored else now
        end = stored.end if stored and "end" not in columns else None
        end = _moment("end", cells["end"]) if "end" in cells else end
        name = cells.get("zone") or (getattr(stored.start.tzinfo, "key", None) if stored else timezone)
        named = None if name is None else zone_named(name)
        if (zone := getattr(named, "key", None)) is None:
            # A time with no offset is then on the zone's, or on the clock of the start, or else of UTC.
            clock = named or start.tzinfo or (stored.start.tzinfo if stored else UTC)
            start, end = (
                start.replace(tzinfo=start.tzinfo or clock).astimezone(clock),
                end and end.replace(tzinfo=end.tzinfo or clock),
            )
        traffic = stored.traffic if stored and "traffic" not in columns else _traffic(cells.get("traffic"))
        return Flight(start, end, traffic, zone=zone)
    except (ValueError, OverflowError) as error:
        raise SettingsError(f"Campaign {quote(campaign)}: {error}") from None


def _traffic(text: str | None) -> Any:
    try:
        return text if text in (None, "learn") else [float(weight) for weight in str(text).split()]
    except ValueError:
        raise ValueError(f"traffic is learn, or 24 or 168 weights with spaces, not {quote(text)}.") from None


def _moment(column: str, text: str) -> datetime:
    """A flight that ends on a date runs through that day."""
    try:
        if len(text) <= len("2027-01-31"):
            return datetime.combine(date.fromisoformat(text) + timedelta(column == "end"), time())
        return datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            f"{column} {quote(text)} is not a date or a time such as 2027-01-31 14:30. "
            "For 01/02/2027, see --date-order."
        ) from None
