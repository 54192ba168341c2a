"""A table's dates and times, in any spelling that a log's may have."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone

import polars as pl

from replay.logs.cells import times
from replay.logs.cells.cell_reader import CellReader
from replay.logs.options import SERIAL_DAYS

# A spreadsheet's days from 1954 to 2119. It is wider than a log's, since a table may have an end in 2099.
_SERIAL_RANGE = 20_000, 80_000


def read_dates(reader: CellReader, column: str, among: Sequence[str]) -> pl.Series:
    """As ISO 8601, with no time where the cell has none. What cannot be read stays as it is, for its user to refuse.

    The dates `among` these columns have one order.
    """
    cells = reader.text(column)
    text, order, unit = times.tidy(cells), reader.options.date_order, reader.options.units.get("time")
    if order is None:
        problem = (
            "may have its day, its month or its year first. Write the year in full. "
            "Or say which: --date-order dmy or --date-order mdy"
        )
        reader.stop(column, text.str.contains(r"^\d\d-\d\d-\d\d(?:\D|$)"), problem)
        order = times.shown_order(times.tidy(pl.concat([reader.text(name) for name in among])))
    clock, offset, timed = times.parse(text, order == "mdy", reader.options.date_order == "mdy")
    parts = times.day_or_month(text)
    doubtful = (parts["day"] != parts["month"]).fill_null(False) & (order is None)

    digits = pl.select(pl.when(text.str.contains(r"^\d+(?:[.,]\d+)?$")).then(text)).to_series()
    numbers = times.as_numbers(digits)
    if unit is None:
        problem = (
            f"may be a spreadsheet's count of days. Format it as a date, or pass --unit time={SERIAL_DAYS}"
        )
        reader.stop(column, numbers.is_between(*_SERIAL_RANGE), problem)
    spelled = (
        times.on_the_clock(numbers, digits, unit, are_dates=False) if numbers.is_not_null().any() else None
    )
    epochs = times.from_epoch(numbers, None if unit == SERIAL_DAYS else unit)

    def iso(row: int) -> str | None:
        moment, number = clock[row], numbers[row]
        if spelled is not None and spelled[row] is not None and (moment is None or unit != SERIAL_DAYS):
            dated = unit == SERIAL_DAYS and number.is_integer()
            return str((spelled[row].date() if dated else spelled[row]).isoformat())
        if moment is None and number is not None and times.EPOCH_FROM <= epochs[row] <= times.LAST_SECOND:
            return datetime.fromtimestamp(epochs[row], UTC).isoformat()
        if moment is None or doubtful[row] or abs(offset[row] or 0) >= timedelta(1).total_seconds():
            return str(cells[row])
        if not timed[row]:
            return str(moment.date().isoformat() if offset[row] is None else cells[row])
        zone = None if offset[row] is None else timezone(timedelta(seconds=offset[row]))
        return str(moment.replace(tzinfo=zone).isoformat())

    firsts = cells.arg_unique()
    known = {cells[row]: iso(row) for row in firsts if cells[row] is not None}
    return cells.replace_strict(known, default=None, return_dtype=pl.String)
