"""Hive's folders, such as campaign=12/, whose names hold a column that their files leave out."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from replay.logs.files.raw_table import Chunk, RawTable, column_key

_NULL = "__HIVE_DEFAULT_PARTITION__"


def with_partitions(raw: RawTable, path: Path, known: Collection[str]) -> RawTable:
    wanted = set(map(column_key, known)) - set(map(column_key, raw.header))
    pairs = [unquote(part).split("=", 1) for part in path.parent.parts if "=" in part]
    cells = {name: cell for name, cell in pairs if column_key(name) in wanted}
    return _Partition(raw, cells) if cells and raw.header else raw


class _Partition(RawTable):
    def __init__(self, raw: RawTable, cells: dict[str, str]) -> None:
        self._raw, self._cells = raw, dict(enumerate(cells.values(), len(raw.header)))
        self.name, self.kind, self.header = raw.name, raw.kind, [*raw.header, *cells]
        self.from_folders = self._cells.keys()
        self.line_word, self.doubts_points = raw.line_word, raw.doubts_points
        self.merged_columns, self.doubt = raw.merged_columns, raw.doubt

    @property
    def guessed_encoding(self) -> bool:
        return self._raw.guessed_encoding

    def remarks(self) -> list[str]:
        return self._raw.remarks()

    def torn_parts(self) -> list[str]:
        return self._raw.torn_parts()

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        self._raw.allows_short_rows = self.allows_short_rows
        own = [at for at in wanted if at not in self._cells] or [0]
        added = [
            pl.lit(None if cell == _NULL else cell, pl.String).alias(str(at))
            for at, cell in self._cells.items()
        ]
        for chunk in self._raw.chunks(own, set(floats).intersection(own)):
            yield replace(chunk, frame=chunk.frame.with_columns(added).select(map(str, wanted)))
