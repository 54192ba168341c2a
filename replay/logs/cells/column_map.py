"""Maps a file's columns to our names, and settles what takes the whole file to settle."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice

import polars as pl

from pacer._support.text import quote
from replay.errors import LogError
from replay.logs.cells import numerals, times
from replay.logs.cells.names import LOG_NAMES, guesses, likely_columns
from replay.logs.files.raw_table import Chunk, RawTable, column_key
from replay.logs.options import ReadOptions

_NOT_PLAIN = r",|€|EUR|\.\d{3}\."


def find_columns(header: Sequence[str], theirs: str) -> list[str]:
    """The keys of the one column of this name, or of the several that it lists with commas; else none."""
    keys = set(map(column_key, header))
    choices = [column_key(theirs)], [column_key(part) for part in theirs.split(",")]
    return next((parts for parts in choices if theirs and keys.issuperset(parts)), [])


class ColumnMap:
    """`columns` gives, for each of our names, the column to look for. Those that the file lacks are left out."""

    def __init__(
        self,
        raw: RawTable,
        header: Sequence[str],
        columns: Mapping[str, str],
        numeric: Collection[str],
        options: ReadOptions,
        whole: bool = False,
    ) -> None:
        """A `whole` table is one whose every cell is looked at, as it was written."""
        self.raw, self.name, self.header, self.options = raw, raw.name, header, options
        self._columns, self._numeric_names = columns, numeric
        self.positions: dict[str, int] = {}
        self.further: dict[str, list[int]] = {}
        """For a key of several columns, the positions after the first."""
        self.assumed: list[str] = []
        keys = [column_key(name) for name in header]
        for ours, theirs in columns.items():
            if parts := find_columns(header, theirs):
                if any(keys.count(part) > 1 for part in parts):
                    raise LogError(
                        f"{self.name} has more than one column {quote(theirs)}. Rename or remove one."
                    )
                if parts[1:] and ours not in ("auction", "campaign"):
                    raise LogError(
                        f"Only auction and campaign can be several columns, and {ours} is {quote(theirs)}."
                    )
                self.positions[ours], *rest = map(keys.index, parts)
                self.further |= {ours: rest} if rest else {}
        self._wanted = sorted(
            {*self.positions.values(), *(at for rest in self.further.values() for at in rest)}
        )
        textual = {at for ours, at in self.positions.items() if ours not in numeric}.union(
            *self.further.values()
        )
        self.numeric = sorted({at for ours, at in self.positions.items() if ours in numeric})
        self._floats = set() if whole else set(self.numeric) - textual
        self._read = list(range(len(header))) if whole else self._wanted
        self._surveyed = raw.doubts_points or options.decimal == ","
        self._doubt: tuple[int, str] | None = None
        self._verdicts: dict[str, bool] = {}

    def over(self, raw: RawTable) -> "ColumnMap":
        """For another table with the same header."""
        return self._remade(raw, self._columns)

    def also(self, ours: str, theirs: str) -> "ColumnMap":
        return self._remade(self.raw, {**self._columns, ours: theirs})

    def _remade(self, raw: RawTable, columns: Mapping[str, str]) -> "ColumnMap":
        remade = ColumnMap(raw, self.header, columns, self._numeric_names, self.options)
        remade.assumed = self.assumed
        return remade

    def label(self, column: str) -> str:
        """Our column as the file names it."""
        if column not in self.positions:
            return column
        return ",".join(
            self.header[at].strip() for at in (self.positions[column], *self.further.get(column, ()))
        )

    def ignored(self) -> list[str]:
        return [name for at, name in enumerate(self.header) if name.strip() and at not in self._wanted]

    def unnamed(self) -> list[int]:
        """The positions that have no name in the header."""
        return [at for at, name in enumerate(self.header) if not name.strip()]

    def near_misses(self, names: Collection[str]) -> list[tuple[str, str]]:
        """Our absent names, each with an ignored column such as "Floor (net)" that may have been meant."""
        bare = {re.sub(r"[(\[].*", "", name): name for name in self.ignored()}
        absent = [name for name in names if name in LOG_NAMES and name not in self.positions]
        found = {ours: guesses(list(bare), ours, LOG_NAMES, ()) for ours in absent}
        return [(ours, bare[fitting[0].column]) for ours, fitting in found.items() if len(fitting) == 1]

    def require(self, *columns: str) -> None:
        for column in columns:
            if column not in self.positions:
                raise LogError(
                    f'{self.name} has no column "{column}". {likely_columns(self.header, column)} '
                    f"To use one of them, pass --column {column}=NAME."
                )

    def chunks(self) -> Iterator[Chunk]:
        """Until a number has a comma or the like, the decimal mark is a point and the file needs no survey."""
        wanted, done = self._read, 0
        if self.decimal_mark == ".":
            for chunk in self.raw.chunks(wanted, self._floats):
                if not self._surveyed:
                    self._surveyed = any(
                        cells.str.contains(_NOT_PLAIN).any() for cells in self._number_texts(chunk)
                    )
                if self.decimal_mark != ".":
                    self._check_points_before(chunk)
                    break
                yield chunk
                done += 1
            else:
                return
        yield from islice(self.raw.chunks(wanted, ()), done, None)

    @property
    def decimal_mark(self) -> str | None:
        """None where nothing in the file tells."""
        return self._mark if self._surveyed else "."

    def _check_points_before(self, chunk: Chunk) -> None:
        if self._mark == "," and self._doubt and self._doubt[0] < chunk.line(0):
            line, cell = self._doubt
            raise LogError(
                f"{self.raw.place(line)}: {quote(cell)} has a point, but later numbers "
                "have decimal commas. If the point marks thousands, pass --decimal with a comma (,)."
            )

    @cached_property
    def _mark(self) -> str | None:
        return self.shown_mark or self.options.decimal

    @cached_property
    def shown_mark(self) -> str | None:
        """By the file alone."""
        for chunk in self.raw.chunks(self.numeric, ()) if self.numeric else ():
            columns = self._number_texts(chunk)
            for cells in columns:
                if not self._doubt and len(
                    rows := numerals.tidy(cells).str.contains(r"^\d+\.\d{3}$").arg_true()
                ):
                    self._doubt = chunk.line(rows[0]), cells[rows[0]]
            if mark := numerals.shown_mark(cells.head(100) for cells in columns) or numerals.shown_mark(
                columns
            ):
                return mark
        return None

    def _number_texts(self, chunk: Chunk) -> list[pl.Series]:
        return [cells for at in self.numeric if (cells := chunk.column(at)).dtype == pl.String]

    @cached_property
    def date_order(self) -> str | None:
        """From the option, else from the first date with a number above 12."""
        if self.options.date_order:
            return self.options.date_order
        for cells in self._times():
            if order := times.shown_order(times.tidy(cells)):
                return order
        return None

    def all_times(self, question: str, test: Callable[[pl.Series], pl.Series], numbers: pl.Series) -> bool:
        """Whether every time in the file that is a number passes `test`. `numbers` are some, to try first."""
        if question not in self._verdicts:
            rest = (times.as_numbers(cells.str.strip_chars()) for cells in self._times())
            self._verdicts[question] = bool(test(numbers).all()) and all(test(cells).all() for cells in rest)
        return self._verdicts[question]

    def _times(self) -> Iterator[pl.Series]:
        for chunk in self.raw.chunks([self.positions["time"]], ()):
            yield chunk.frame.to_series().cast(pl.String)
