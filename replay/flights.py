"""A campaign's flight, from its row of the campaigns table."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from functools import partial
from typing import Any

import numpy as np

from pacer import Flight
from pacer._support.text import quote
from pacer._support.zones import zone_named
from replay.errors import SettingsError
from replay.logs.model import AuctionLog, Floats, Log, changed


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


def within_log(campaign: str, cells: Mapping[str, Any], whole: Flight) -> tuple[Flight | None, float]:
    """The part of a campaign's flight that the log has, if any, and its share of a total budget.

    A log covers the whole of its first and last days, since its traffic need not begin at midnight.
    """
    assert whole.end is not None
    zone = getattr(whole.start.tzinfo, "key", None)
    long_ago = whole.start - timedelta(days=36_500)  # so that an end before the log is no error
    own = flight_of(campaign, cells, (), None, zone, long_ago)
    start, end = own.start if "start" in cells else whole.start, own.end or whole.end
    first, last = max(start, whole.start), min(end, whole.end)
    if first >= last:
        return None, 0.0
    days = [
        datetime.combine(
            moment.astimezone(own.start.tzinfo).date() + timedelta(later), time(), own.start.tzinfo
        )
        for moment, later in ((whole.start, 0), (whole.end - timedelta(microseconds=1), 1))
    ]
    covered = min(end, days[1]).timestamp() - max(start, days[0]).timestamp()
    part = Flight(first.astimezone(own.start.tzinfo), last, own.traffic or whole.traffic)
    return part, covered / (end.timestamp() - start.timestamp())


def in_flights(log: Log, flights: Sequence[Flight]) -> Log:
    """An auction is worth nothing to a campaign outside its flight, so that no benchmark buys it."""
    starts, ends = np.array(
        [(own.start.timestamp(), (own.end or own.start).timestamp()) for own in flights]
    ).T
    return changed(log, partial(_worthless_outside, starts, ends), log.logged_spend)


def _worthless_outside(starts: Floats, ends: Floats, batches: Iterator[AuctionLog]) -> Iterator[AuctionLog]:
    for batch in batches:
        assert batch.time is not None
        times = batch.time.repeat(np.diff(batch.starts))
        inside = (starts[batch.campaign] <= times) & (times < ends[batch.campaign])
        yield replace(batch, value=batch.value * inside)
