"""A profile's cells, without its rows of totals."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import polars as pl

from pacer._support.text import quote
from replay.errors import LogError
from replay.logs.cells import numerals, times
from replay.logs.cells.cell_reader import CellReader
from replay.logs.cells.column_map import ColumnMap
from replay.logs.cells.names import stem_and_unit
from replay.logs.cells.totals import marked_rows
from replay.logs.files.frames import Frame
from replay.logs.files.raw_table import Chunk, RawTable, column_key
from replay.logs.findings import Findings
from replay.logs.options import SERIAL_DAYS, ReadOptions
from replay.logs.traffic.labels import are_totals

_MOST_ROWS = 1 << 20  # two years by the minute
_DATE_AND_HOUR = r"^(20\d\d)(0[1-9]|1[0-2])([0-3]\d)([0-2]\d)([0-5]\d)?$"  # as epochs, after 2033


class Table:
    def __init__(self, raw: RawTable, options: ReadOptions) -> None:
        self._raw, self.name, self.options = raw, raw.name, options
        self.has_header, self.top = bool(raw.header), raw.header or list(raw.first_row)
        self.named = [at for at, name in enumerate(self.top) if name.strip()]
        keys = list(map(column_key, self.top))
        self.names = [
            name if self.has_header and key and keys.count(key) == 1 else f"column {at + 1}"
            for at, (name, key) in enumerate(zip(self.top, keys, strict=True))
        ]
        raw.allows_short_rows = True  # as a total's may be
        whole, frames = ColumnMap(raw, self.names, {}, (), options, whole=True), []
        for chunk in whole.chunks():
            reader = CellReader(whole, chunk, Findings())
            cells = {str(at): reader.text_at(at) for at in range(len(self.top))}
            frames.append(reader.good_rows(pl.DataFrame(cells | {"line": chunk.each_line()}), needs_all=True))
            if sum(map(len, frames)) > _MOST_ROWS:
                raise LogError(f"{self.name} has over {_MOST_ROWS:,} rows. Add them up by the hour.")
        if not sum(map(len, frames)):
            raise LogError(f"{self.name} needs a row for each of 24 or 168 hours, but has 0.")
        self._rows = pl.concat(frames)
        self._top_line = None if self.has_header else self._rows["line"][0]
        self._rows = self._rows.filter(~marked_rows([are_totals(cells) for cells in self._rows.drop("line")]))

    def __len__(self) -> int:
        return len(self._rows)

    def leave_out(self, row: int) -> None:
        self._rows = self._rows.filter(pl.int_range(pl.len()) != row)

    def leave_out_top(self) -> None:
        """Where hours are the names of the columns, they were taken for a row."""
        self._rows = self._rows.filter(pl.col("line").ne_missing(self._top_line))

    def all_called(self, names: Collection[str]) -> list[int]:
        return [at for at in self.named if self.has_header and self._key(at) in names]

    def called(self, names: Sequence[str]) -> int | None:
        """The column with the first of these names that any has."""
        return next((at for name in names for at in self.all_called([name])), None)

    def cells(self, at: int) -> list[str]:
        return self._rows[str(at)].fill_null("").to_list()

    def filled(self, at: int) -> list[str]:
        return self._rows[str(at)].drop_nulls().to_list()

    def has_numbers(self, at: int) -> bool:
        text = numerals.tidy(self._rows[str(at)]).str.strip_chars_end(" %")
        return any(numerals.parse(text, mark).is_not_null().any() for mark in ".,")

    def weights(self, at: int) -> list[float]:
        column_map = ColumnMap(self._raw, self.names, {str(at): self.names[at]}, [str(at)], self.options)
        found: list[float] = []
        for chunk in column_map.chunks():
            kept = chunk.filter(chunk.each_line().is_in(self._rows["line"].implode()))
            reader = CellReader(column_map, kept, Findings())
            cells = reader.amounts(str(at), required=True, percent=True)
            found += reader.good_rows(cells.to_frame(), needs_all=True).to_series().to_list()
        return found

    def local_seconds(self, at: int) -> list[float]:
        """Timestamps, as the seconds from 1970 on the clock of the options' zone."""
        cells = self._rows[str(at)]
        if cells.str.contains(_DATE_AND_HOUR).all():
            cells = cells.str.replace(_DATE_AND_HOUR, "${1}-${2}-${3} ${4}:${5}").str.pad_end(16, "0")
        cells = cells.str.replace(r"(?i)^([^:]*\d[t ]\d\d?)( ?[ap]m|z)?$", "${1}:00${2}")
        column_map = ColumnMap(self._raw, self.names, {"time": self.names[at]}, (), self._options_for(cells))
        reader = CellReader(column_map, Chunk(cells.to_frame(), self._rows["line"]), Findings())
        seconds = reader.good_rows(reader.times().to_frame(), needs_all=True).to_series()
        moments = (seconds * 1000).round().cast(pl.Int64).cast(pl.Datetime("ms", "UTC"))
        clock = moments.dt.convert_time_zone(self.options.timezone or "UTC").dt.replace_time_zone(None)
        return (clock.dt.epoch("ms").to_numpy() / 1000).tolist()  # type: ignore[no-any-return]

    def midnights(self, dates: Sequence[str]) -> list[float]:
        """As `local_seconds`, for dates."""
        raw = Frame(self.name, frame := pl.DataFrame({"0": dates}), ["date"])
        column_map = ColumnMap(raw, raw.header, {"time": "date"}, (), replace(self.options, timezone=None))
        seconds = CellReader(column_map, Chunk(frame, 1), Findings()).times().fill_nan(None)
        if seconds.has_nulls():
            raise LogError(f"{self.name}: {quote(dates[seconds.is_null().arg_true()[0]])} is not a date.")
        return seconds.to_list()

    def _key(self, at: int) -> str:
        """So that "Hour (UTC)" is an hour, and "timestamp_ms" a timestamp."""
        return stem_and_unit("time", self.top[at])[0]

    def _options_for(self, stamps: pl.Series) -> ReadOptions:
        """As seconds, a spreadsheet's days would span too little to be a profile."""
        are_days = times.as_numbers(stamps).is_between(*times.SERIAL_RANGE).fill_null(False).all()
        return replace(self.options, units={"time": SERIAL_DAYS}) if are_days else self.options
