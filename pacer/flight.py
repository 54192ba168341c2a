"""A span of clock time to pace over, and the share of the budget that each part of it should get."""

import math
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timezone
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

_MAX_HOURLY_DAYS = 3700


@dataclass(frozen=True, init=False, eq=False, slots=True)
class Flight:
    """From `start` until just before `end`, both aware datetimes.

    `traffic` is 24 or 168 hourly weights in the zone of `start`, Monday first. Spend follows it, and there
    are no bids in an hour of weight 0. Without it, spend is even.
    """

    start: datetime
    end: datetime
    traffic: tuple[float, ...] | None

    def __init__(self, start: datetime, end: datetime, traffic: Sequence[float] | None = None) -> None:
        for name, moment in (("start", start), ("end", end)):
            if not isinstance(moment, datetime) or moment.utcoffset() is None:
                raise ValueError(f"A flight's {name} must be a datetime with a time zone, but is {moment!r}.")
        if end.timestamp() <= start.timestamp():
            raise ValueError(f"A flight's end ({end}) must be after its start ({start}).")
        weights = None if traffic is None else _shared(tuple(map(float, traffic)))
        if weights is not None and len(weights) not in (24, 168):
            raise ValueError(f"traffic needs 24 or 168 hourly weights, but has {len(weights)}.")
        if weights is not None and not (all(0 <= weight < math.inf for weight in weights) and any(weights)):
            raise ValueError("traffic weights must be finite numbers, 0 or more, and not all 0.")
        zone = _plain_zone(start)
        object.__setattr__(self, "start", start.astimezone(zone))
        object.__setattr__(self, "end", end)
        object.__setattr__(self, "traffic", weights)

    def _key(self) -> tuple[Any, ...]:
        # Datetimes compare equal across zones, but the zone decides where days and hours begin.
        return self.start.timestamp(), self.end.timestamp(), self.start.tzinfo, self.traffic

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flight) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@lru_cache(64)
def _shared(weights: tuple[float, ...]) -> tuple[float, ...]:
    """A profile is larger than an agent, so flights with equal ones keep one copy."""
    return weights


def _plain_zone(start: datetime) -> ZoneInfo | timezone:
    """The zone in a form that a snapshot can name."""
    assert start.tzinfo is not None
    if name := getattr(start.tzinfo, "key", None) or getattr(start.tzinfo, "zone", None):
        return ZoneInfo(name)
    offset = start.tzinfo.utcoffset(None)
    if offset is None:
        raise ValueError(
            f'Cannot name the zone {start.tzinfo!r}. Use zoneinfo, as in ZoneInfo("Europe/Paris").'
        )
    return timezone(offset)


def flight_to_dict(flight: Flight) -> dict[str, Any]:
    return {
        "start": flight.start.isoformat(),
        "end": flight.end.isoformat(),
        "zone": getattr(flight.start.tzinfo, "key", None),
        "traffic": flight.traffic,
    }


def flight_from(source: object) -> Flight:
    if isinstance(source, Flight):
        return source
    if not isinstance(source, Mapping) or not {"start", "end"} <= source.keys() <= {
        "start",
        "end",
        "zone",
        "traffic",
    }:
        raise ValueError("A flight is a Flight, or a mapping of start, end and optionally zone and traffic.")
    try:
        start, end = (datetime.fromisoformat(str(source[name])) for name in ("start", "end"))
        if source.get("zone"):
            zone = ZoneInfo(source["zone"])
            start, end = (
                at.astimezone(zone) if at.tzinfo else at.replace(tzinfo=zone) for at in (start, end)
            )
        return Flight(start, end, source.get("traffic"))
    except (TypeError, OverflowError, OSError, ZoneInfoNotFoundError) as error:
        raise ValueError(f"Cannot read this flight: {error}") from error


class Timetable(NamedTuple):
    """Progress is the traffic expected so far, in any unit; it is linear between the `times`."""

    times: "array[float]"
    progress: "array[float]"
    period_starts: "array[float]"
    """Where each budget period begins, and then the flight's end."""


def check_flight(flight: Flight, daily: bool) -> None:
    if (
        daily or flight.traffic
    ) and flight.end.timestamp() - flight.start.timestamp() > _MAX_HOURLY_DAYS * 86_400:
        raise ValueError("A flight with traffic or a daily budget can last ten years at most.")
    if flight.traffic and not any(_weight_at(flight.traffic, local) for local, _ in _hours(flight)):
        raise ValueError("Every hour of this flight has a traffic weight of 0, so it could never bid.")


def _weight_at(weights: Sequence[float], local: datetime) -> float:
    return weights[(24 * local.weekday() + local.hour) % len(weights)]


def timetable(flight: Flight, daily: bool) -> Timetable:
    start, end = flight.start.timestamp(), flight.end.timestamp()
    if flight.traffic is None and not daily:
        return Timetable(array("d", [start, end]), array("d", [0, end - start]), array("d", [start, end]))
    weights = flight.traffic or (1.0,)
    peak = max(weights)
    table = Timetable(array("d", [start]), array("d", [0]), array("d", [start]))
    today = flight.start.date()
    for local, until in _hours(flight):
        if daily and local.date() > today:
            today = local.date()
            table.period_starts.append(table.times[-1])
        weight = _weight_at(weights, local) / peak
        table.progress.append(table.progress[-1] + weight * (until - table.times[-1]))
        table.times.append(until)
    table.period_starts.append(end)
    return table


def _hours(flight: Flight) -> Iterator[tuple[datetime, float]]:
    """Each local hour's start, and its end in epoch seconds. Stepping in those skips and repeats as clocks do."""
    moment, end = flight.start.timestamp(), flight.end.timestamp()
    while moment < end:
        local = datetime.fromtimestamp(math.floor(moment), flight.start.tzinfo)
        moment = min(math.floor(moment) + 3600 - 60 * local.minute - local.second, end)
        yield local, moment


def local_date(flight: Flight, moment: float) -> date:
    return datetime.fromtimestamp(moment, flight.start.tzinfo).date()


def period_count(flight: Flight) -> int:
    """How many local dates the flight touches."""
    last = local_date(flight, math.nextafter(flight.end.timestamp(), -math.inf) - 1e-6)
    return max((last - flight.start.date()).days, 0) + 1
