"""A chunk of rows as they were found, and the checks that turn its cells into ids, amounts and times."""

import polars as pl

from pacer._support.cells import unguarded
from pacer._support.text import quote
from replay.errors import LogError
from replay.logs.cells import numerals, times
from replay.logs.cells.column_map import ColumnMap
from replay.logs.files.raw_table import Chunk
from replay.logs.findings import Findings
from replay.logs.options import PER_UNIT, SERIAL_DAYS

_BLANKS = " \t\n\r\0\xa0\u200b\u202f\u3000\ufeff"
_NO_ID = ["", "null", "NULL", "\\N"]
_ROUNDED_ID = r"^\d(?:[.,]\d+)?[eE]\+(?:1[1-9]|[2-9]\d)$"
_UNUSUAL_ID = r"[^ -~]|^ | $|^$|^null$|^NULL$|^\\N$|[eE]\+"
# What another script's bytes look like when they are read as Western ones.
_NOT_WESTERN = r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÖØ-öø-ÿŠšŽžŒœ€£¥–—‘’“”„«»®©™°ºª¡¿·•…\xa0]"
_TOTAL = r"(?i:(?:grand |sub-? ?)?totals?(?: ?:.*)?)"
TOTALS_LEFT_OUT = "{} rows hold totals, and were left out."
_NO_CAMPAIGN = rf"^\s*(?:[-–—]*|(?i:all|n/a)|{_TOTAL})\s*$"
ANSWERS = {"true": 1.0, "yes": 1.0, "t": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "f": 0.0, "n": 0.0}
# A column of wins may serve as the clicks.
_WORDS = ANSWERS | {"won": 1.0, "win": 1.0, "lost": 0.0, "loss": 0.0}


def unguarded_names(names: pl.Series) -> pl.Series:
    """Without the apostrophe that keeps a spreadsheet from running a name as a formula."""
    distinct = names.unique().cast(pl.String)
    changed = {name: unguarded(name) for name in distinct.filter(distinct.str.starts_with("'"))}
    return names.cast(pl.String).replace(changed) if changed else names


class CellReader:
    """A check marks the rows that fail it, and `good_rows` then stops at the first of them or skips them all."""

    def __init__(self, column_map: ColumnMap, chunk: Chunk, findings: Findings) -> None:
        self.column_map, self.name, self._chunk, self.findings = column_map, column_map.name, chunk, findings
        self.options, self._mark = column_map.options, column_map.decimal_mark
        self._bad: pl.Series | None = None
        self._left_out: pl.Series | None = None
        self._aside: dict[str, pl.Series] = {}
        self._problems = {
            line: f"{column_map.raw.place(line)}: {problem}." for line, problem in chunk.broken[:5]
        }

    def __contains__(self, column: str) -> bool:
        return column in self.column_map.positions

    def __len__(self) -> int:
        return len(self._chunk.frame)

    def reject(self, column: str, bad: pl.Series, problem: str) -> None:
        if not bad.any():
            return
        bad = bad.fill_null(False)
        self._bad = bad if self._bad is None else self._bad | bad
        for row in bad.arg_true()[:5]:
            self._problems.setdefault(self._chunk.line(row), self.describe(column, row, problem))

    def count(self, what: str, rows: pl.Series, warns: bool = True) -> None:
        if rows.any():
            self.findings.count(what, int(rows.sum()), self.place(rows.arg_true()[0]), warns)

    def leave_out(self, what: str, rows: pl.Series) -> None:
        """Rows that are sound, but are no auctions."""
        self.count(what, rows)
        self._left_out = rows.fill_null(False)

    def drop_totals(self) -> None:
        """A spreadsheet's row of totals names no campaign, or only itself. Call this before any other check."""
        position = self.column_map.positions.get("campaign")
        if position is None:
            return
        few = self._chunk.dictionaries.get(position, self._chunk.frame[str(position)])
        if not (
            few.has_nulls() or (few.dtype == pl.String and few.unique().str.contains(_NO_CAMPAIGN).any())
        ):
            return
        ids = [self.text(name).fill_null("") for name in ("campaign", "auction", "time") if name in self]
        says_total = pl.any_horizontal(cells.str.contains(f"^{_TOTAL}$") for cells in ids)
        totals = pl.select(
            says_total & pl.all_horizontal(cells.str.contains(_NO_CAMPAIGN) for cells in ids[:2])
        )
        self.drop(TOTALS_LEFT_OUT, totals.to_series().fill_null(False))

    def good_rows(self, rows: pl.DataFrame, *, needs_all: bool = False) -> pl.DataFrame:
        if self._problems:
            problems = [self._problems[line] for line in sorted(self._problems)]
            if needs_all:
                raise LogError(f"{problems[0]} Fix the row.")
            if not self.options.skip_bad_rows:
                raise LogError(f"{problems[0]} Fix the row, or pass --skip-bad-rows.")
            self.findings.skip(
                len(self._chunk.broken) + (0 if self._bad is None else int(self._bad.sum())), problems
            )
        dropped = [mask for mask in (self._bad, self._left_out) if mask is not None]
        return rows.filter(~pl.any_horizontal(dropped)) if dropped else rows

    def text(self, column: str) -> pl.Series:
        """Trimmed text, with empty cells as nulls."""
        return _trimmed(self._cells(column))

    def ids(
        self, column: str, in_runs: bool = False, repeats: bool = True, required: bool = True
    ) -> pl.Series:
        """Whole numbers stay numbers, which is faster; they name the same thing as their digits do."""
        if required and (ids := self._coded_ids(column, in_runs)) is not None:
            return ids
        ids = self._cells(column)
        if ids.dtype.is_float():
            self.reject(column, ~(ids.abs() < 2**53), "has lost digits, being stored as a float")
            whole = ids.cast(pl.Int64, strict=False)
            ids = whole if (ids == whole).all() else ids.cast(pl.String).str.strip_suffix(".0")
        elif not ids.dtype.is_integer():
            ids = ids.cast(pl.String)
            # Ids repeat, so it is cheaper to look at each once than to trim them all.
            few = ids.filter(ids.ne_missing(ids.shift())) if in_runs else ids.unique() if repeats else ids
            if few.str.contains(_UNUSUAL_ID).any():
                ids = self.text(column).str.normalize("NFC")
                self.reject(column, ids.str.contains(_ROUNDED_ID), "is an id that a spreadsheet has rounded")
                if self.column_map.raw.guessed_encoding and not in_runs:
                    problem = "is neither UTF-8 nor Western text. Name the code page, as in --encoding cp1251"
                    self.stop(column, ids.str.contains(_NOT_WESTERN), problem)
        if required and ids.has_nulls():
            self.reject(column, ids.is_null(), "is not an id")
        return ids

    def numbers(self, column: str, percent: bool = False, words: bool = False) -> pl.Series:
        """Floats, with empty cells as nulls. A column that the file lacks is all empty."""
        if column not in self:
            return pl.repeat(None, len(self), dtype=pl.Float64, eager=True)
        cells = self._cells(column)
        if cells.dtype.is_decimal():  # by way of its digits, which round as they would in a text file
            return cells.cast(pl.String).cast(pl.Float64)
        if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
            return cells.cast(pl.Float64)
        cells = cells.cast(pl.String)
        if self._mark == "." or not cells.str.contains(".", literal=True).any():
            plain = cells.str.replace(",", ".", literal=True) if self._mark == "," else cells
            numbers = plain.cast(pl.Float64, strict=False)
            if numbers.null_count() == cells.null_count():
                return numbers
        return self._spelled_numbers(column, cells, percent, words)

    def amounts(
        self, column: str, most: float = 1e100, required: bool = False, percent: bool = False
    ) -> pl.Series:
        """Numbers that are 0 or more, in the unit of the budgets."""
        amounts = self.numbers(column, percent=percent or most == 1)
        cells = amounts.drop_nulls().to_numpy()
        if len(cells) and not (cells.min() >= 0 and cells.max() <= most):
            self.reject(column, ~amounts.is_between(0, most), f"is not a number from 0 to {most:g}")
        if required and amounts.has_nulls():
            self.reject(column, amounts.is_null(), "is not a number")
        unit = self.options.units.get(column)
        return amounts if unit is None else _divided(amounts, PER_UNIT[unit])

    def set_aside(self, column: str, *words: str) -> pl.Series:
        """Which cells are one of these words. From now on they read as empty."""
        found = self.text(column).str.to_lowercase().is_in(words).fill_null(False)
        self._aside[column] = found | self._aside.get(column, False)
        return found

    def absent(self, column: str) -> pl.Series:
        """Which rows have no such cell, not even an empty one."""
        at = self.column_map.positions[column]
        lines = [line for line, positions in self._chunk.absent.items() if at in positions]
        return self._chunk.each_line().is_in(lines)

    def text_at(self, position: int) -> pl.Series:
        """As `text`, for any column of a `whole` table."""
        cells = self._chunk.column(position)
        if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Duration, pl.Binary):
            return pl.repeat(None, len(self), dtype=pl.String, eager=True)
        return _trimmed(cells)

    def is_empty(self, column: str) -> pl.Series:
        return (self.text(column) if self.is_text(column) else self._cells(column)).is_null()

    def is_text(self, column: str) -> bool:
        return self._cells(column).dtype in (pl.String, pl.Categorical, pl.Enum)

    def place(self, row: int) -> str:
        return self.column_map.raw.place(self._chunk.line(row))

    def drop(self, what: str, rows: pl.Series) -> None:
        """Rows that are not to be checked at all. Call this before any check."""
        self.count(what, rows)
        self.keep(~rows.fill_null(False))

    def keep(self, rows: pl.Series) -> None:
        """As `drop` for all the other rows, but with no warning."""
        self._chunk = self._chunk.filter(rows)
        self._bad = None if self._bad is None else self._bad.filter(rows)

    def parts(self) -> pl.Series:
        """For each row, which of its table's files it is from."""
        return pl.Series(self.column_map.raw.part_of(self._chunk.each_line().to_numpy()), dtype=pl.Int32)

    def counts(self, column: str) -> pl.Series:
        counts = self.numbers(column, words=True).fill_null(0)
        fit = counts.is_between(0, 1e9) & (counts == counts.round())
        self.reject(column, ~fit, "is not a whole number from 0 to a billion")
        return counts.cast(pl.Int32, strict=False)

    def times(self, column: str = "time", unit: str | None = None) -> pl.Series:
        """Epoch seconds."""
        cells, unit = self._cells(column), self.options.units.get("time", unit)
        if cells.dtype in (pl.Datetime, pl.Date):
            seconds = self._in_zone(cells if cells.dtype == pl.Datetime else cells.cast(pl.Datetime("us")))
        elif cells.dtype.is_numeric():
            digits = cells.cast(pl.String) if cells.dtype.is_integer() and (cells > 1e16).any() else None
            seconds = self._numeric_times(column, cells.cast(pl.Float64), digits, unit)
        else:
            seconds = self._text_times(column, cells.cast(pl.String), unit)
        fit = seconds.is_between(0, times.LAST_SECOND).fill_null(False)
        zone = f" in {self.options.timezone}" if self.options.timezone else ""
        self.reject(
            column, ~fit, f"is not a time{zone} from 1970 on, such as 2026-01-31 14:30:00 or epoch seconds"
        )
        return seconds

    def _coded_ids(self, column: str, in_runs: bool) -> pl.Series | None:
        """The quick way, where the column has a dictionary and nothing in it needs cleaning."""
        position = self.column_map.positions.get(column, -1)
        if (distinct := self._chunk.dictionaries.get(position)) is None or column in self.column_map.further:
            return None
        codes = self._chunk.frame[str(position)]
        if in_runs:
            numbers = distinct.cast(pl.Int64, strict=False)
            if numbers.cast(pl.String).eq_missing(distinct).all():
                return numbers.gather(codes)
        if distinct.str.contains(_UNUSUAL_ID).any():
            return None
        return (distinct if in_runs else distinct.cast(pl.Enum(distinct))).gather(codes)

    def _spelled_numbers(self, column: str, cells: pl.Series, percent: bool, words: bool) -> pl.Series:
        text = numerals.tidy(cells)
        for sign in cells.filter(text != cells).str.extract(f"({numerals.CURRENCY})").drop_nulls().unique():
            self.findings.currencies.add(sign)
        hundredths = text.str.ends_with("%") & percent
        if percent:
            text = text.str.replace(r"(\d) ?%$", "${1}")
        if self._mark is None:
            problem = f"may have a thousands separator. {numerals.NAME_THE_MARK}"
            self.stop(column, text.str.contains(numerals.EITHER), problem)
        numbers = numerals.parse(text, self._mark or ".")
        if hundredths.any():
            numbers = _divided(numbers, 100).zip_with(hundredths.fill_null(False), numbers)
        if words:
            numbers = numbers.fill_null(text.str.to_lowercase().replace_strict(_WORDS, default=None))
        bad = numbers.is_null() & text.is_not_null()
        if bad.any() and self._mark:
            other = numerals.parse(text, "," if self._mark == "." else ".").is_not_null()
            self.reject(
                column,
                bad & other,
                f'is not a number where the decimal mark is "{self._mark}", as in this file',
            )
        self.reject(column, bad, "is not a number")
        return numbers

    def _text_times(self, column: str, cells: pl.Series, unit: str | None) -> pl.Series:
        if len(cells) and (parsed := times.parse_iso(cells)) is not None:
            return self._in_zone(parsed)
        digits = cells.str.strip_chars(_BLANKS)
        numbers = times.as_numbers(digits)
        grouped = digits.str.contains(r"^\d{1,3}(?:(?:,\d{3})+(?:\.\d+)?|(?:\.\d{3}){2,}|(?:\s\d{3})+)$")
        if grouped.any():
            text = numerals.tidy(digits)
            spelled = (
                numerals.parse(text, self._mark or ".")
                .fill_null(numerals.parse(text, "."))
                .fill_null(numerals.parse(text, ","))
            )
            numbers = spelled.zip_with(grouped.fill_null(False), numbers)
        seconds = self._numeric_times(column, numbers, digits, unit)
        if numbers.null_count() == cells.null_count():
            return seconds
        distinct = cells.drop_nulls().unique()
        index = cells.replace_strict(distinct, pl.int_range(len(distinct), eager=True), default=None)
        text, parts = times.tidy(distinct), times.day_or_month(times.tidy(distinct))
        order = self.column_map.date_order if parts["day"].is_not_null().any() else "dmy"
        told = self.options.date_order == "mdy"
        if order is None:
            either = (parts["day"] != parts["month"]) & (parts["day"] <= 12) & (parts["month"] <= 12)
            problem = "may have its day or its month first. Say which: --date-order dmy or --date-order mdy"
            self.stop(column, either.gather(index), problem)
        clock, offset = (each.gather(index) for each in times.parse(text, order == "mdy", told)[:2])
        zoned, _ = times.to_seconds(clock - offset.cast(pl.Duration("us")) * 1_000_000, None)
        local = self._in_zone(pl.select(pl.when(offset.is_null()).then(clock)).to_series())
        return seconds.fill_nan(None).fill_null(zoned.fill_nan(None)).fill_null(local)

    def _numeric_times(
        self, column: str, numbers: pl.Series, digits: pl.Series | None, unit: str | None
    ) -> pl.Series:
        if numbers.null_count() == len(numbers):
            return numbers
        if unit is None and self.column_map.all_times(
            "days", lambda cells: cells.is_between(*times.SERIAL_RANGE), numbers
        ):
            problem = f"may be seconds or a spreadsheet's days. Say which: --unit time=s or --unit time={SERIAL_DAYS}"
            self.stop(column, numbers.is_not_null(), problem)
        are_dates = unit is None and self.column_map.all_times("dates", _is_date, numbers)
        seconds, clock = times.from_epoch(numbers, unit), times.on_the_clock(numbers, digits, unit, are_dates)
        if clock is None:
            return seconds
        # Digits that are no date, such as 20131306124417888, are no epoch either.
        is_epoch = (seconds < 1.9e10) & (not are_dates and unit != SERIAL_DAYS)
        return seconds.zip_with(is_epoch, self._in_zone(clock))

    def _in_zone(self, clock: pl.Series) -> pl.Series:
        seconds, twice = times.to_seconds(clock, self.options.timezone)
        self.count("{} times fall in the hour that the clocks repeat, and were put in its first pass.", twice)
        return seconds

    def _cells(self, column: str) -> pl.Series:
        self.column_map.require(column)
        cells = self._chunk.column(self.column_map.positions[column])
        if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Duration):
            raise LogError(
                f'{self.name}, column "{self.column_map.label(column)}": cannot read cells of type {cells.dtype}.'
            )
        if column in self.column_map.further:
            return _joined([cells, *map(self._chunk.column, self.column_map.further[column])])
        if column in self._aside:
            cells = cells.clone().scatter(self._aside[column].arg_true(), None)
        if cells.dtype == pl.Binary:
            try:
                return cells.cast(pl.String)
            except pl.exceptions.PolarsError:
                return cells.bin.encode("hex")
        return cells

    def stop(self, column: str, rows: pl.Series, problem: str) -> None:
        """For a doubt about the whole file, which skipping rows would not settle."""
        if rows.any():
            raise LogError(self.describe(column, rows.arg_true()[0], problem))

    def describe(self, column: str, row: int, problem: str) -> str:
        cell = self._cells(column)[row] if column in self else None
        cell = int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else cell
        shown = "the cell is empty" if cell is None or not str(cell).strip() else f"{quote(cell)} {problem}"
        return f"{self.place(row)}, column {quote(self.column_map.label(column))}: {shown}."


def _trimmed(cells: pl.Series) -> pl.Series:
    return cells.cast(pl.String).str.strip_chars(_BLANKS).replace(_NO_ID, None)


def _joined(parts: list[pl.Series]) -> pl.Series:
    """A key of several columns, with slashes between. A slash within a part is escaped, so that keys stay apart."""
    escaped = [pl.lit(_trimmed(part).str.replace_all(r"[\\/]", r"\$0")) for part in parts]
    key = pl.concat_str([text.fill_null("") for text in escaped], separator="/")
    return pl.select(pl.when(pl.coalesce(escaped).is_not_null()).then(key)).to_series()


def _divided(amounts: pl.Series, divisor: float) -> pl.Series:
    # Polars would multiply by the reciprocal, and 300 CPM would not be 0.3.
    return pl.Series(amounts.to_numpy() / divisor, nan_to_null=True)


def _is_date(cells: pl.Series) -> pl.Series:
    """Such as 20260131."""
    month, day = cells // 100 % 100, cells % 100
    return cells.is_between(2e7, 2.1e7) & month.is_between(1, 12) & day.is_between(1, 31) & (cells % 1 == 0)
