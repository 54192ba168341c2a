"""A span of clock time to pace over, and the share of the budget that each part of it should get."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache
from typing import Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError


@dataclass(frozen=True, init=False, eq=False, slots=True)
class Flight:
    """From `start` until just before `end`. With a budget that renews, `end` may be None.

    Days and hours are those of `zone`, a name such as "Europe/Paris", or else of the zone of `start`.
    `traffic` is 24 or 168 hourly weights, Monday first. Spend follows it, and there are no bids in an hour of
    weight 0. With "learn", spend follows the traffic that the agent sees. Without either, spend is even.
    """

    start: datetime
    end: datetime | None
    traffic: tuple[float, ...] | Literal["learn"] | None

    def __init__(
        self,
        start: datetime,
        end: datetime | None,
        traffic: Sequence[float] | Literal["learn"] | None = None,
        *,
        zone: str | None = None,
    ) -> None:
        named = None if zone is None else _zone_named(zone)
        start, end = _aware("start", start, named), None if end is None else _aware("end", end, named)
        if end is not None and end.timestamp() <= start.timestamp():
            raise ValueError(f"A flight's end ({end}) must be after its start ({start}).")
        object.__setattr__(self, "start", start.astimezone(named or _plain_zone(start)))
        object.__setattr__(self, "end", end)
        object.__setattr__(self, "traffic", _checked_traffic(traffic))

    def _key(self) -> tuple[Any, ...]:
        # Datetimes compare equal across zones, but the zone decides where days and hours begin.
        end = self.end and (self.end.timestamp(), stray_seconds(self))
        return self.start.timestamp(), end, self.start.tzinfo, self.traffic

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flight) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


def _zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError, TypeError):
        raise ValueError(f'There is no time zone {name!r}. Give one such as "Europe/Paris".') from None


def _aware(name: str, moment: datetime, zone: ZoneInfo | None) -> datetime:
    if not isinstance(moment, datetime) or (moment.utcoffset() is None and zone is None):
        raise ValueError(
            f"A flight's {name} must be a datetime with a time zone, but is {moment!r}. "
            'For one without, name the zone, as in zone="Europe/Paris".'
        )
    return moment.replace(tzinfo=zone) if moment.utcoffset() is None else moment


def _checked_traffic(traffic: Sequence[float] | str | None) -> tuple[float, ...] | Literal["learn"] | None:
    if traffic is None:
        return None
    if isinstance(traffic, str):
        if traffic != "learn":
            raise ValueError(f'traffic is 24 or 168 hourly weights, or "learn", but is {traffic!r}.')
        return "learn"
    # A tuple that grows as it is filled leaves holes in the heap: 440 bytes for each campaign of a fleet.
    weights = tuple([float(weight) for weight in traffic])
    if len(weights) not in (24, 168):
        raise ValueError(f"traffic needs 24 or 168 hourly weights, but has {len(weights)}.")
    if not (all(0 <= weight < math.inf for weight in weights) and any(weights)):
        raise ValueError("traffic weights must be finite numbers, 0 or more, and not all 0.")
    return _shared(weights)


def stray_seconds(flight: Flight) -> float:
    """How far past a midnight the flight may end and still be taken to end at it.

    Across a clock change, adding whole days in pandas leaves an end at 01:00. So does an end with another UTC offset.
    """
    if flight.end is None:
        return 0.0
    zone = flight.start.tzinfo
    ending = flight.end if isinstance(zone, timezone) else flight.end.astimezone(zone)
    change = (ending.utcoffset() or timedelta()) - (flight.start.utcoffset() or timedelta())
    return min(abs(change.total_seconds()), 3600.0)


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
        "end": flight.end and flight.end.isoformat(),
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
        start = datetime.fromisoformat(str(source["start"]))
        end = None if source["end"] is None else datetime.fromisoformat(str(source["end"]))
        flight = Flight(start, end, source.get("traffic"), zone=source.get("zone") or None)
        if (
            source.get("zone") and flight.end is not None
        ):  # so that adding days to it follows the zone's clock
            return Flight(flight.start, flight.end.astimezone(flight.start.tzinfo), flight.traffic)
        return flight
    except (TypeError, OverflowError, OSError) as error:
        raise ValueError(f"Cannot read this flight: {error}") from error


def local_date(flight: Flight, moment: float) -> date:
    return datetime.fromtimestamp(moment, flight.start.tzinfo).date()
