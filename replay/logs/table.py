"""A file's columns as they were found, and the checks that turn them into ids, amounts and times."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from replay.errors import LogError, quote, some_of


def column_key(name: str) -> str:
    """Headers match whatever their letter case and spacing: "Market Price" is `market_price`."""
    return "_".join(name.lower().replace("-", " ").split())


def _row_number(row: int) -> str:
    return f"row {row + 1:,}"


@dataclass(frozen=True)
class Table:
    name: str
    frame: pl.DataFrame
    locate: Callable[[int], str] = _row_number
    """Where a row of the frame is in the user's own terms, such as "line 12"."""

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self:
                found = some_of(self.frame.columns, limit=12)
                raise LogError(f'{self.name} has no column "{column}". Its columns are {found}.')
        if self.frame.is_empty():
            raise LogError(f"{self.name} has no rows.")

    def reject(self, column: str, bad: pl.Series, problem: str) -> None:
        """Raise for the first row where `bad` is true."""
        if not bad.any():
            return
        row = bad.arg_true()[0]
        cell = self.frame[column][row]
        shown = "the cell is empty" if cell is None or not str(cell).strip() else f"{quote(cell)} {problem}"
        raise LogError(f'{self.name}, {self.locate(row)}, column "{column}": {shown}. Fix the row.')

    def text(self, column: str) -> pl.Series:
        """Trimmed text, with empty cells as nulls."""
        cells = self.frame[column]
        if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary):
            raise LogError(f'{self.name}, column "{column}": cannot read cells of type {cells.dtype}.')
        return cells.cast(pl.String).str.strip_chars().replace("", None)

    def ids(self, column: str) -> pl.Series:
        """Whole numbers stay numbers, which is faster; they name the same thing as their digits do."""
        cells = self.frame[column]
        if cells.dtype.is_float() and (cells == cells.round()).all() and (cells.abs() < 2**53).all():
            cells = cells.cast(pl.Int64)
        ids = cells if cells.dtype.is_integer() else self.text(column)
        self.reject(column, ids.is_null(), "is not an id")
        return ids

    def numbers(self, column: str) -> pl.Series:
        """Floats, with empty cells as nulls."""
        cells = self.frame[column]
        if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
            return cells.cast(pl.Float64)
        text = self.text(column)
        numbers = text.cast(pl.Float64, strict=False)
        self.reject(column, numbers.is_null() & text.is_not_null(), "is not a number")
        return numbers

    def amounts(self, column: str, most: float = 1e100) -> pl.Series:
        amounts = self.numbers(column)
        self.reject(column, ~amounts.is_between(0, most), f"is not a number from 0 to {most:g}")
        return amounts

    def counts(self, column: str) -> pl.Series:
        counts = self.amounts(column, most=1e9).fill_null(0)
        self.reject(column, counts != counts.round(), "is not a whole number")
        return counts.cast(pl.Int32)

    def times(self, column: str) -> pl.Series:
        """Epoch seconds. A time with no zone is taken as UTC."""
        cells = self.frame[column]
        if cells.dtype == pl.String:
            text = self.text(column)
            cells = text.cast(pl.Float64, strict=False)
            if cells[0] is None:
                cells = _parse_iso(text)
        if cells.dtype in (pl.Datetime, pl.Date):
            cells = cells.dt.epoch("us") / 1e6
        if not cells.dtype.is_numeric():
            raise LogError(
                f'{self.name}, column "{column}": cannot read cells of type {cells.dtype} as times.'
            )
        seconds = cells.cast(pl.Float64)
        self.reject(column, ~seconds.is_finite().fill_null(False), "is neither ISO 8601 nor epoch seconds")
        return seconds


def _parse_iso(text: pl.Series) -> pl.Series:
    spaced = pl.lit(text).str.replace("T", " ", literal=True)
    layouts = ("%Y-%m-%d %H:%M:%S%.f%#z", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d %H:%M", "%Y-%m-%d")
    attempts = [spaced.str.to_datetime(layout, time_zone="UTC", strict=False) for layout in layouts]
    return pl.select(pl.coalesce(attempts)).to_series()
