"""Puts a profile's weights in the hours of a day or a week."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from pacer._support.text import counted
from replay.errors import LogError, warn
from replay.logs.traffic import labels
from replay.logs.traffic.labels import DAY_HOURS, HOUR, WEEK_HOURS
from replay.logs.traffic.table import Table

_EPOCH = datetime(1970, 1, 1)
_HOUR_OF_EPOCH = 3 * DAY_HOURS  # it began on a Thursday
# Rows this far apart are meant to be on the minute, though a scrape may be seconds late.
_COARSE_SECONDS = 300
_MOST_FILLED_HOURS = 6  # of a week: a change of the clocks or a short outage, and not a missing day


def by_labels(
    table: Table, days: Sequence[str], seconds: Sequence[int], weights: Sequence[float]
) -> list[float]:
    """`seconds` are from midnight, or with no days from Monday's. Of days that are numbers, the lowest is Monday."""
    hours = {own // HOUR for own in seconds}
    if min(hours, default=0) == 1 and max(hours) in (DAY_HOURS, WEEK_HOURS):
        seconds = [own - HOUR for own in seconds]
    if days and all(map(labels.is_date, set(days))):
        return by_stamps(table, np.add(table.midnights(days), seconds).tolist(), weights)
    numbers = [labels.day_number(table.name, label) for label in days] or [0] * len(weights)
    one_day = list(seconds[: len(seconds) // len(labels.DAYS)])
    if not days and len(set(one_day)) == len(one_day) > 0 and list(seconds) == one_day * len(labels.DAYS):
        numbers = [row // len(one_day) for row in range(len(seconds))]
    by_hour: dict[tuple[int, int], dict[int, float]] = defaultdict(dict)
    for day, own, weight in zip(numbers, seconds, weights, strict=True):
        by_hour[day, own // HOUR][own] = weight
    repeats = sum(map(len, by_hour.values())) < len(weights)
    if len(by_hour) not in (DAY_HOURS, WEEK_HOURS) and not repeats:
        raise LogError(f"{table.name} needs a row for each of 24 or 168 hours, but has {len(by_hour):,}.")
    span = max(hour for _, hour in by_hour) - min(hour for _, hour in by_hour) + 1
    if repeats or span * len(set(numbers)) != len(by_hour) or (days and span != DAY_HOURS):
        raise LogError(
            f'{table.name} does not have each hour of each day once. Its days need a column such as "dow".'
        )
    if len(set(map(len, by_hour.values()))) > 1:
        raise LogError(f"{table.name} has more rows for some hours than for others. Give each hour as many.")
    return [sum(by_hour[place].values()) for place in sorted(by_hour)]


def by_stamps(table: Table, stamps: Sequence[float], weights: Sequence[float]) -> list[float]:
    """Each hour's mean traffic. A row lasts from its stamp, which is on the local clock, for the usual step."""
    starts, step = _on_a_step(table, stamps)
    hour = starts // HOUR
    # In a zone that is half an hour off, a row lies across two hours.
    first = np.minimum((HOUR * (hour + 1) - starts) / step, 1.0)
    slots, shares = (
        (np.concatenate([hour, hour + 1]) + _HOUR_OF_EPOCH) % WEEK_HOURS,
        np.concatenate([first, 1 - first]),
    )
    traffic = np.bincount(slots, shares * np.tile(weights, 2), WEEK_HOURS).reshape(-1, DAY_HOURS)
    seen = (np.bincount(slots, shares * step, WEEK_HOURS) / HOUR).reshape(-1, DAY_HOURS)
    if not seen.sum(axis=0).all():
        raise LogError(
            f"{table.name} has no row for the hour from {seen.sum(axis=0).argmin():02}:00. "
            "It must cover each hour of a day, or of a week: give a quiet hour a weight of 0."
        )
    daily = traffic.sum(axis=0) / seen.sum(axis=0)
    if gaps := round((np.ptp(starts) + step) / step) - len(np.unique(starts)):
        warn(
            f"{table.name} lacks {counted(gaps, 'row')} between its first and last, so it is averaged over the rest. "
            "If those times had no traffic, give them a weight of 0."
        )
    if np.count_nonzero(seen == 0) > _MOST_FILLED_HOURS:
        return daily.tolist()  # type: ignore[no-any-return]
    weekly = np.divide(traffic, seen, out=np.tile(daily, (len(seen), 1)), where=seen > 0)
    return weekly.ravel().tolist()  # type: ignore[no-any-return]


def _on_a_step(table: Table, stamps: Sequence[float]) -> tuple[NDArray[np.int64], int]:
    starts = np.round(stamps).astype(np.int64)
    if len(distinct := np.unique(starts)) > 1 and np.median(np.diff(distinct)) >= _COARSE_SECONDS:
        starts = (starts + 30) // 60 * 60
    for start, count in Counter(starts.tolist()).items():
        if count > 1 and count > 1 + _is_repeated(start, table.options.timezone):
            raise LogError(
                f"{table.name} has {count:,} rows for {_clock(start)}. Add them up, to leave one for each time. "
                "If the clocks went back then, pass --timezone."
            )
    distinct = np.unique(starts)
    steps = np.diff(distinct)
    step = Counter(steps.tolist()).most_common(1)[0][0] if len(steps) else HOUR
    if HOUR % step:
        raise LogError(
            f"{table.name} has rows that are {timedelta(seconds=step)} apart. They must be an hour apart, or an even "
            "part of one."
        )
    if (steps % step).any():
        raise LogError(
            f"{table.name} has rows that are {timedelta(seconds=step)} apart, but the one for "
            f"{_clock(int(distinct[1:][steps % step > 0][0]))} is out of step. Add them up by the hour."
        )
    return starts, step


def _clock(seconds: int) -> datetime:
    return _EPOCH + timedelta(seconds=seconds)


def _is_repeated(seconds: int, zone: str | None) -> bool:
    first = _clock(seconds).replace(tzinfo=ZoneInfo(zone) if zone else None)
    return first.utcoffset() != first.replace(fold=1).utcoffset()
