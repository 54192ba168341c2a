"""JSON Lines: an object on each line. A key may be absent from any of them."""

import json
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from pacer._support.text import quote
from replay.logs import limits
from replay.logs.files.nesting import Shape, name_of, table_of
from replay.logs.files.raw_table import Chunk, RawTable
from replay.logs.files.read_ahead import read_ahead
from replay.logs.files.streams import Block, Text


class JsonLines(RawTable):
    def __init__(self, text: Text) -> None:
        self.name, self._text = text.name, text
        self._shape = Shape()
        for shape in read_ahead(_shape_of, text.blocks(limits.BLOCK_BYTES), threads=2):
            self._shape.merge(shape)
            self._shape.check_size(self.name)
        self._spellings = self._shape.columns()
        self.header, self.kind = list(map(name_of, self._spellings)), text.describe("JSON Lines")

    @property
    def guessed_encoding(self) -> bool:
        return bool(self._text.guessed_line)

    def remarks(self) -> list[str]:
        return self._text.remarks()

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        for block in self._text.blocks(limits.BLOCK_BYTES):
            if not self.allows_short_rows and (frame := self._read_flat(block, wanted, floats)) is not None:
                yield Chunk(frame, block.line)
            else:
                records, broken = _records(block)
                yield replace(table_of(self.name, records, self._shape, wanted), broken=broken)

    def _read_flat(
        self, block: Block, wanted: Collection[int], floats: Collection[int]
    ) -> pl.DataFrame | None:
        """The quick way, where no column is nested and every line is an object."""
        if any(len(keys) > 1 for index in wanted for keys in self._spellings[index]):
            return None
        schema = {
            keys[0]: pl.Float64 if index in floats and self._shape.is_number[keys] else pl.String
            for index in wanted
            for keys in self._spellings[index]
        }
        try:
            frame = pl.read_ndjson(block.data, schema=schema)
        except pl.exceptions.PolarsError:
            return None
        columns = [
            pl.coalesce(pl.lit(frame[key]) for (key,) in self._spellings[index]).alias(str(index))
            for index in wanted
        ]
        return pl.select(columns) if len(frame) == block.lines else None


def _shape_of(block: Block) -> Shape:
    shape = Shape()
    try:
        shape.add_schema(pl.scan_ndjson(block.data, infer_schema_length=None).collect_schema())
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        for record in _records(block)[0].values():
            shape.add_object(record)
    return shape


def _records(block: Block) -> tuple[dict[int, dict[str, Any]], list[tuple[int, str]]]:
    records, broken = {}, []
    for number, line in enumerate(block.data.decode().split("\n")[:-1], block.line):
        if not line.strip() or line.lstrip().startswith(("#", "//", "```")):
            continue
        try:
            record = json.loads(line.lstrip("\ufeff").rstrip(", "))
        except (ValueError, RecursionError):
            record = None
        if isinstance(record, dict):
            records[number] = record
        else:
            broken.append((number, f"{quote(line)} is not a whole JSON object"))
    return records, broken
