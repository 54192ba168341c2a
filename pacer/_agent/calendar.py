"""A flight as the plain numbers that the kernel reads: its zone's clock changes, and its weights' running sums."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from pacer._agent.payments import day_number
from pacer.flight import Flight, local_date, stray_seconds

_DAY, _YEAR = 86_400, 31_557_600
_ENDLESS_YEARS = 100
_MAX_HOURLY_DAYS = 3700  # a replay lays such a flight out hour by hour
_PROBE_SECONDS = 7 * _DAY  # no zone in use changes its clocks twice within this


class Calendar(NamedTuple):
    start: float
    end: float
    first_day: int
    changes: "array[float]"
    offsets: "array[float]"
    sums: "array[float] | None"


def end_of(flight: Flight) -> float:
    return flight.start.timestamp() + _ENDLESS_YEARS * _YEAR if flight.end is None else flight.end.timestamp()


def calendar_of(flight: Flight) -> Calendar:
    start, end = flight.start.timestamp(), end_of(flight)
    first_year = int(start // _YEAR)
    years = min(int(end // _YEAR) - first_year, _ENDLESS_YEARS) + 1
    changes, offsets = _clock_changes(flight.start.tzinfo or UTC, first_year, years)
    sums = _weekly_sums(flight.traffic) if isinstance(flight.traffic, tuple) else None
    return Calendar(start, end, day_number(flight.start.date()), changes, offsets, sums)


@lru_cache(256)
def _clock_changes(zone: tzinfo, first_year: int, years: int) -> tuple["array[float]", "array[float]"]:
    def offset(moment: int) -> float:
        within = min(max(moment, -60 * 10**9), 250 * 10**9)  # the years that a datetime can hold
        return (datetime.fromtimestamp(within, zone).utcoffset() or timedelta()).total_seconds()

    first = first_year * _YEAR - _PROBE_SECONDS
    changes, offsets = array("d", [-math.inf]), array("d", [offset(first)])
    last = first if isinstance(zone, timezone) else first + years * _YEAR + 2 * _PROBE_SECONDS
    for probe in range(first, last, _PROBE_SECONDS):
        if (later := offset(probe + _PROBE_SECONDS)) != offsets[-1]:
            week = range(probe, probe + _PROBE_SECONDS + 1)
            changes.append(week[bisect_left(week, True, key=lambda moment: offset(moment) != offsets[-1])])
            offsets.append(later)
    return changes, offsets


@lru_cache(64)
def _weekly_sums(weights: tuple[float, ...]) -> "array[float]":
    peak = max(weights)
    return array("d", accumulate((weights[hour % len(weights)] / peak for hour in range(168)), initial=0.0))


def period_count(flight: Flight) -> int:
    """How many daily budgets the flight has: one for each local date that it touches, a stray hour apart."""
    last = local_date(flight, math.nextafter(end_of(flight) - stray_seconds(flight), -math.inf) - 1e-6)
    return max((last - flight.start.date()).days, 0) + 1


def renewal_key(renewal: str | None, day: date) -> object:
    """Equal for the days that share one budget."""
    if renewal == "weekly_budget":
        return day.isocalendar()[:2]
    return (day.year, day.month) if renewal == "monthly_budget" else renewal and day


def hours_of(flight: Flight) -> Iterator[tuple[datetime, float, float]]:
    """Each local hour's start, its weight, and its end in epoch seconds. They skip and repeat as clocks do."""
    moment, end = flight.start.timestamp(), end_of(flight)
    weights = flight.traffic if isinstance(flight.traffic, tuple) else (1.0,)
    while moment < end:
        local = datetime.fromtimestamp(math.floor(moment), flight.start.tzinfo)
        moment = min(math.floor(moment) + 3600 - 60 * local.minute - local.second, end)
        yield local, weights[(24 * local.weekday() + local.hour) % len(weights)], moment


def check_flight(flight: Flight, daily: bool) -> None:
    weighted = isinstance(flight.traffic, tuple)
    if (
        flight.end
        and (daily or weighted)
        and end_of(flight) - flight.start.timestamp() > _MAX_HOURLY_DAYS * _DAY
    ):
        raise ValueError(
            "A flight with traffic or a daily budget can last ten years at most. One that renews needs no end."
        )
    if weighted and not any(weight for _, weight, _ in hours_of(flight)):
        raise ValueError("Every hour of this flight has a traffic weight of 0, so it could never bid.")
