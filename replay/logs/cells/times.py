"""Times as people write them, to epoch seconds."""

import numpy as np
import polars as pl

from replay.logs.options import PER_SECOND, SERIAL_DAYS

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAME = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_YEAR = r"(?P<year>\d{4}|\d{2})"
_CLOCK = (
    r"(?:(?:t|:|_|,? (?:at )?)(?P<hour>\d{1,2})[:.]?(?P<minute>\d{2})(?:[:.]?(?P<second>\d{2})(?:[.,](?P<part>\d+))?)?"
    r" ?(?P<half>[ap])?(?:\.?m\.?)?)? ?(?P<zone>z|(?:utc|gmt)?[+-]\d{1,2}(?::?\d{2})?|utc|gmt)?(?: utc)?$"
)
_EITHER = rf"(?P<day>\d{{1,2}})[/-](?P<month>\d{{1,2}})[/-]{_YEAR}"
_DOTTED = rf"(?P<day>\d{{1,2}})\. ?(?P<month>\d{{1,2}})\. ?{_YEAR}"
_DATES = (
    r"(?P<year>\d{4})[-/.年] ?(?P<month>\d{1,2})[-/.月] ?(?P<day>\d{1,2})[日.]?",
    r"(?P<year>\d{4})(?P<month>\d{2})(?P<day>\d{2})",
    rf"(?P<day>\d{{1,2}})(?:st|nd|rd|th|\.)?[ /-](?P<month>{_NAME})\.?,?[ /-]{_YEAR}",
    rf"(?P<month>{_NAME})\.? (?P<day>\d{{1,2}})(?:st|nd|rd|th)?,? {_YEAR}",
)
SERIAL_OF_1970 = 25_569
SERIAL_RANGE = 36_526, 55_000
"""A spreadsheet's days from 2000 to 2050."""
EPOCH_FROM = 1e8
"""A smaller number of seconds is before 1974, and more likely a date or a count."""
LAST_SECOND = 253_402_300_799
"""The end of the year 9999."""


def tidy(cells: pl.Series) -> pl.Series:
    text = cells.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s\x00]+", " ").str.strip_chars()
    text = text.str.replace(r"^(\d{4}-\d\d-\d\d)[-_t ](\d\d)-(\d\d)-(\d\d)", "${1} ${2}:${3}:${4}")
    text = text.str.replace(r"^(\d{4}-\d\d-\d\d)-(\d\d[:.])", "${1} ${2}")
    return text.str.replace(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", "")


def as_numbers(cells: pl.Series) -> pl.Series:
    """The times that are numbers, with either decimal mark; else nulls."""
    return cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def day_or_month(text: pl.Series) -> pl.DataFrame:
    """For tidy times such as 01/02/2024, the first two numbers as `day` and `month`; else nulls."""
    return (
        text.str.extract_groups(f"^{_EITHER}{_CLOCK}").struct.unnest().select("day", "month").cast(pl.Int32)
    )


def shown_order(text: pl.Series) -> str | None:
    """Of tidy times, by the first date with a number above 12."""
    parts = day_or_month(text).filter((pl.col("day") > 12) != (pl.col("month") > 12))
    return None if parts.is_empty() else "dmy" if parts["day"][0] > 12 else "mdy"


def parse_iso(cells: pl.Series) -> pl.Series | None:
    """The quick way, for a column that is in one ISO 8601 layout throughout."""
    first = cells[0] or ""
    if len(first) < 19 or first[4] != "-" or first[10] not in "T ":
        return None
    layout = f"%Y-%m-%d{first[10]}%H:%M:%S%.f"
    zoned = first.endswith("Z") or first[19:].count("+") + first[19:].count("-") == 1
    parsed = cells.str.to_datetime(layout + "%#z" * zoned, time_unit="us", strict=False)
    return None if parsed.has_nulls() or not cells.str.contains(r"^\d{4}-").all() else parsed


def _in_order(date: str, month_first: bool) -> str:
    swapped = date.replace("<day>", "<first>").replace("<month>", "<day>").replace("<first>", "<month>")
    return swapped if month_first else date


def parse(
    text: pl.Series, month_first: bool, with_points_too: bool
) -> tuple[pl.Series, pl.Series, pl.Series]:
    """Tidy text as times on the clock, their offsets from UTC in seconds where they give one, and whether they give a
    time of day. A date with points has its day first, unless the user has said otherwise."""
    found = pl.DataFrame()
    for date in (*_DATES, _in_order(_DOTTED, with_points_too), _in_order(_EITHER, month_first)):
        parts = text.str.extract_groups(f"^{date}{_CLOCK}").struct.unnest()
        found = (
            found.with_columns(found[name].fill_null(parts[name]) for name in found.columns)
            if found.width
            else parts
        )
        if not found["year"].has_nulls():
            break

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int32, strict=False)

    year, hour, half = number("year"), number("hour").fill_null(0), pl.col("half")
    year = pl.when(year >= 100).then(year).when(year >= 70).then(year + 1900).otherwise(year + 2000)
    hour = pl.when(half.is_null()).then(hour).when(hour <= 12).then(hour % 12 + 12 * (half == "p"))
    named = pl.col("month").str.head(3).replace_strict(_MONTHS, range(1, 13), default=None)
    minute, second = (number(name).fill_null(0) for name in ("minute", "second"))
    iso = pl.format("{}-{}-{} {}:{}:{}", year, number("month").fill_null(named), "day", hour, minute, second)
    micros = pl.col("part").str.head(6).str.pad_end(6, "0").cast(pl.Int64, strict=False).fill_null(0)
    clock = iso.str.to_datetime("%Y-%m-%d %H:%M:%S", time_unit="us", strict=False) + pl.duration(
        microseconds=micros
    )

    zone = pl.col("zone")
    hours, minutes = (zone.str.extract(r"[+-](\d{1,2}?):?(\d{2})?$", group) for group in (1, 2))
    offset = 3600 * hours.cast(pl.Int64, strict=False).fill_null(0) + 60 * minutes.cast(
        pl.Int64, strict=False
    ).fill_null(0)
    offset = pl.when(zone.str.contains("-", literal=True)).then(-offset).when(zone.is_not_null()).then(offset)
    result = found.select(clock=clock, offset=offset)
    return result["clock"], result["offset"], found["hour"].is_not_null()


def on_the_clock(
    numbers: pl.Series, text: pl.Series | None, unit: str | None, are_dates: bool
) -> pl.Series | None:
    """Those numbers that spell a local time: a spreadsheet's days, or digits such as 20130606124417888."""
    if unit == SERIAL_DAYS:
        # To the millisecond, which is all that a count of days holds.
        millis = (
            ((numbers - SERIAL_OF_1970) * 86_400_000).round().clip(-1e14, 1e15).cast(pl.Int64, strict=False)
        )
        return (millis * 1000).cast(pl.Datetime("us"))
    # As epochs, in any unit, these would be before 1977 or after 2500.
    spelled = numbers.is_between(1.97e13, 2.1e13) | numbers.is_between(1.97e16, 2.1e16) | are_dates
    if unit or not spelled.any():
        return None
    digits = (
        numbers.cast(pl.Int64, strict=False).cast(pl.String) if text is None else text.str.strip_suffix(".0")
    )
    padded = pl.select(pl.when(spelled).then(digits.str.pad_end(17, "0"))).to_series()
    return padded.str.to_datetime("%Y%m%d%H%M%S%3f", time_unit="us", strict=False)


def from_epoch(numbers: pl.Series, unit: str | None) -> pl.Series:
    """Without a unit, size tells: 1e11 is the year 5138 in seconds, and 1973 in milliseconds."""
    cells = numbers.to_numpy()
    if unit in PER_SECOND:
        return pl.Series(cells / PER_SECOND[unit])
    return pl.Series(cells / np.select([cells < 1e11, cells < 1e14, cells < 1e17], [1.0, 1e3, 1e6], 1e9))


def to_seconds(times: pl.Series, zone: str | None) -> tuple[pl.Series, pl.Series]:
    """Epoch seconds, NaN for a time that the clocks skipped, and which times the clocks showed twice."""
    twice = pl.Series([False])
    if zone and getattr(times.dtype, "time_zone", None) is None:
        local, times = times, times.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        twice = times != local.dt.replace_time_zone(zone, ambiguous="latest", non_existent="null")
    # numpy divides where polars would multiply by a reciprocal, so every spelling gives the same bits.
    return pl.Series(times.dt.epoch("us").to_numpy() / 1e6), twice
