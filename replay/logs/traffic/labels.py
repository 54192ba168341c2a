"""The days, hours and timestamps by which a profile's weights are placed."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
import polars as pl

from pacer._support.text import quote
from replay.errors import LogError
from replay.logs.cells import times
from replay.logs.cells.totals import sounds_like_totals

HOUR, DAY_HOURS, WEEK_HOURS = 3600, 24, 168
DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# What looks like a date; `times` then reads it. This takes a month in any language, so that one which cannot be read
# is refused, and not passed over. Eight digits must begin with 20, or any large weight would be a date.
_DATE = (
    r"(?:[a-z]{3,9}\.?,? )?(?:\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?日?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)|20\d{6}"
    r"|\d\d?\w{0,2}\.?[ /-][a-z]{3,9}\.?,?[ /-](?:\d{4}|\d\d)|[a-z]{3,9}\.? \d\d?\w{0,2},? \d{4})"
)
_DAY_ALONE = re.compile(rf"(?i){_DATE}(?:[t ]00:00(?::00(?:\.0+)?)?)?")
_STAMP = re.compile(rf"(?i){_DATE}[t_ ,:-]+(?:at )?\d.*")
_DAY_NUMBER = re.compile(r"[0-9]([.,]0*)?")
_TIME_OF_DAY = re.compile(
    r"h?([0-9]{1,3})(?:[:h]([0-5][0-9])(?::00(?:\.0+)?)?|[:.,h]0*)? ?(?:([ap])\.?m\.?)?(?: ?[-–].*)?"
)
# A profile has no campaigns to mistake for totals, so more words mark one than in a table.
_TOTAL = r"(?i)^all(?: days| hours)?$|^(?:average|avg|mean):?$|\b(?:sub-?)?totals?\b"


def are_totals(cells: pl.Series) -> pl.Series:
    return sounds_like_totals(cells) | cells.str.contains(_TOTAL)


def is_date(label: str) -> bool:
    return bool(_DAY_ALONE.fullmatch(label))


def date_of(year: str, month: str, day: str) -> str:
    return f"{year}-{month:0>2}-{day:0>2}" if month.isdecimal() else f"{day} {month} {year}"


def from_serial_day(label: str) -> str:
    """Any other label stays as it is."""
    if re.fullmatch(r"[0-9]{5}", label) and times.SERIAL_RANGE[0] <= int(label) <= times.SERIAL_RANGE[1]:
        return str(date(1970, 1, 1) + timedelta(days=int(label) - times.SERIAL_OF_1970))
    return label


def named_day(label: str) -> int | None:
    word = label.strip(" .").casefold()
    return next((number for number, day in enumerate(DAYS) if len(word) > 1 and day.startswith(word)), None)


def day_number(name: str, label: str) -> int:
    if (number := named_day(label)) is not None:
        return number
    if _DAY_NUMBER.fullmatch(label):
        return int(label[0])
    raise LogError(f"{name}: {quote(label)} is not a day, such as Mon, 1 or 2026-01-05.")


def time_of_day(label: str) -> int | None:
    """In seconds. Of a span such as 14:00-15:00, its start."""
    if not (found := _TIME_OF_DAY.fullmatch(label.strip().lower())):
        return None
    hour = int(found[1]) % 12 + 12 * (found[3] == "p") if found[3] else int(found[1])
    return HOUR * hour + 60 * int(found[2] or 0)


def times_of_day(name: str, cells: Sequence[str]) -> list[int]:
    seconds = {}
    for label in dict.fromkeys(cells):
        if (own := time_of_day(label)) is None:
            raise LogError(f"{name}: {quote(label)} is not an hour, such as 14, 14:00 or 2026-01-31 14:00.")
        seconds[label] = own
    return [seconds[label] for label in cells]


def day_and_time(label: str) -> tuple[str, str] | None:
    """Of a label such as Mon 14:00."""
    found = re.fullmatch(r"([A-Za-z]+)[.,_ -]+(.+)", label)
    return (found[1], found[2]) if found and named_day(found[1]) is not None else None


def are_hours(cells: Sequence[str]) -> bool:
    parts = [(day_and_time(label) or ("", label))[1] for label in set(cells)]
    hours = {None if own is None else own // HOUR for own in map(time_of_day, parts)}
    return any(hours == set(range(first, first + DAY_HOURS)) for first in (0, 1))


def are_days(cells: Sequence[str]) -> bool:
    counts = Counter(cells)
    is_week = len(counts) == len(DAYS) and len(set(counts.values())) == 1 and len(cells) >= WEEK_HOURS
    return is_week or (bool(cells) and all(map(is_date, counts)))


def are_places(cells: Sequence[str]) -> bool:
    """Whether they can be a grid's side: its hours, or its days once each."""
    days = {
        label
        for label in cells
        if named_day(label) is not None or is_date(label) or _DAY_NUMBER.fullmatch(label)
    }
    return len(days) == len(cells) > 0 or are_hours(cells)


def are_row_numbers(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(first + row) for row in range(len(cells))] for first in (0, 1))


def are_stamps(cells: Sequence[str], is_named_so: bool) -> bool:
    """Dates with times of day. Numbers need the name, or an even step, to tell them from large weights."""
    numbers = times.as_numbers(pl.Series(cells, dtype=pl.String))
    if numbers.has_nulls() or not cells:
        return any(_STAMP.fullmatch(label) and not is_date(label) for label in cells)
    found = numbers.to_numpy()
    if is_named_so and numbers.is_between(*times.SERIAL_RANGE).all():
        return bool((found % 1).any())
    steps = np.unique(np.diff(np.sort(found)))
    is_even = len(steps) == 1 and steps[0] > 0 and steps[0] % 60 == 0
    return bool(found.min() >= times.EPOCH_FROM and (is_named_so or is_even))
