"""A traffic profile in a file: a row for each hour, or a grid of days and hours."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import polars as pl

from pacer._support.text import quote
from replay.errors import LogError
from replay.logs.cells.cell_reader import CellReader
from replay.logs.cells.column_map import ColumnMap
from replay.logs.files import open_table
from replay.logs.files.raw_table import RawTable, column_key
from replay.logs.findings import Findings
from replay.logs.options import ReadOptions
from replay.logs.sources import Source

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_NAMES = ("dow", "day", "weekday", "dayofweek", "dayname", "wday", "isodow", "date")
_HOUR_NAMES = ("hour", "hourofday", "hod", "hr", "time", "hourofweek")
_WEIGHT_NAMES = ("weight", "share", "trafficshare", "traffic", "auctions", "requests", "impressions")

Labels = list[str]


def read_traffic(source: Source, options: ReadOptions | None = None) -> list[float]:
    """24 or 168 weights, Monday first."""
    options = ReadOptions(decimal=options.decimal, encoding=options.encoding) if options else ReadOptions()
    known = [*_DAYS, *(day[:3] for day in _DAYS), *_DAY_NAMES, *_HOUR_NAMES, *_WEIGHT_NAMES]
    raw = open_table(source, "the traffic profile", known, options)
    days, hours, weights = _cells(raw, options)
    if len(weights) not in (24, 168):
        raise LogError(f"{raw.name} needs a row for each of 24 or 168 hours, but has {len(weights):,}.")
    if not any(weights):
        raise LogError(f"{raw.name} has no hour with any traffic.")
    day_numbers = [_day(raw, label) for label in days] or [0] * len(weights)
    hour_numbers = [_hour(label) for label in hours] or list(range(len(weights)))
    if None in hour_numbers:
        raise LogError(
            f"{raw.name}: {quote(hours[hour_numbers.index(None)])} is not an hour, such as 14 or 14:00."
        )
    places = list(zip(day_numbers, hour_numbers, strict=True))
    if len(set(places)) < len(places) and not days and hour_numbers == hour_numbers[:24] * 7:
        places = [(row // 24, hour) for row, hour in enumerate(hour_numbers)]
    if len(set(places)) < len(places) or (days and len(set(day_numbers)) != len(places) // 24):
        raise LogError(
            f'{raw.name} does not have each hour of each day once. Its days need a column such as "dow".'
        )
    return [weight for _, weight in sorted(zip(places, weights, strict=True))]


def _cells(raw: RawTable, options: ReadOptions) -> tuple[Labels, Labels, list[float]]:
    """Each weight with its day and its hour, where the file gives those."""
    top = raw.header or list(raw.first_row)
    filled = [at for at, name in enumerate(top) if name.strip()]
    by_day = [at for at in filled if _named_day(top[at]) is not None]
    by_hour = [at for at in filled if _hour(top[at]) is not None]
    if len(by_day) == 7 or len(by_hour) == 24 < len(top):
        across = by_day if len(by_day) == 7 else by_hour
        side = [at for at in range(across[0]) if at not in across][-1:]
        labels, columns = _read(raw, options, side, across, skip=int(not raw.header))
        down = (labels[0] if labels else [str(row) for row in range(len(columns[0]))]) * len(across)
        heads = [top[at] for at in across for _ in columns[0]]
        flat = [weight for column in columns for weight in column]
        return (heads, down, flat) if len(by_day) == 7 else (down, heads, flat)

    def named(names: Sequence[str]) -> list[int]:
        return [at for name in names for at in filled if raw.header and column_key(top[at]) == name][:1]

    day, hour = named(_DAY_NAMES), named(_HOUR_NAMES)
    rest = [at for at in filled if at not in (*day, *hour)] or filled
    weight = named(_WEIGHT_NAMES) or rest[-1:]
    others = [at for at in rest if at not in weight]
    labels, (weights,) = _read(raw, options, [*day, *hour, *others], weight)
    days, hours = labels.pop(0) if day else [], labels.pop(0) if hour else []
    # A column of another name is known by its cells: seven that come 24 times each, or 24 hours.
    for cells in labels:
        if not days and len(weights) == 168 and {cells.count(cell) for cell in cells} == {24}:
            days = cells
        elif not hours and set(map(_hour, cells)) in (set(range(24)), set(range(1, 25))):
            hours = cells
    return days, hours, weights


def _read(
    raw: RawTable, options: ReadOptions, labels: list[int], weights: list[int], skip: int = 0
) -> tuple[list[Labels], list[list[float]]]:
    top = raw.header or [""] * len(raw.first_row)
    header = [
        name if name.strip() and top.count(name) == 1 else f"column {at + 1}" for at, name in enumerate(top)
    ]
    columns = {str(at): header[at] for at in (*labels, *weights)}
    column_map, frames = ColumnMap(raw, header, columns, list(map(str, weights)), options), []
    for chunk in column_map.chunks():
        reader = CellReader(
            column_map, chunk.filter(pl.int_range(len(chunk.frame), eager=True) >= skip), Findings()
        )
        cells = {f"label {at}": reader.text(str(at)).fill_null("") for at in labels}
        cells |= {str(at): reader.amounts(str(at), required=True, percent=True) for at in weights}
        frames.append(reader.good_rows(pl.DataFrame(cells), needs_all=True))
        skip = 0
    if not frames or sum(map(len, frames)) > 168:
        raise LogError(
            f"{raw.name} needs a row for each of 24 or 168 hours, but has {sum(map(len, frames)):,}."
        )
    table = pl.concat(frames)
    return [table[f"label {at}"].to_list() for at in labels], [table[str(at)].to_list() for at in weights]


def _named_day(label: str) -> int | None:
    word = label.strip(" .").casefold()
    return next((number for number, day in enumerate(_DAYS) if len(word) > 1 and day.startswith(word)), None)


def _day(raw: RawTable, label: str) -> float:
    """Of numbers, the lowest is Monday."""
    if (number := _named_day(label)) is not None:
        return number
    if re.fullmatch(r"[0-9]([.,]0*)?", label):
        return int(label[0])
    with suppress(ValueError):
        return date.fromisoformat(label[:10]).weekday()
    raise LogError(f"{raw.name}: {quote(label)} is not a day, such as Mon, 1 or 2026-01-05.")


def _hour(label: str) -> int | None:
    """Of a span such as 14:00-15:00, its start."""
    found = re.fullmatch(
        r"h?([0-9]{1,3})(?:[:.,h]0*(?::00)?)? ?(?:([ap])\.?m\.?)?(?: ?[-–].*)?", label.strip().lower()
    )
    if found is None:
        return None
    return int(found[1]) % 12 + 12 * (found[2] == "p") if found[2] else int(found[1])
