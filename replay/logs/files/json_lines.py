"""JSON Lines: an object on each line. A key may be absent from any of them."""

import json
from collections.abc import Collection, Iterator
from typing import Any

import polars as pl

from replay.errors import LogError, quote
from replay.logs import limits
from replay.logs.files.documents import cell_text
from replay.logs.files.raw_table import Chunk, RawTable, column_key
from replay.logs.files.read_ahead import read_ahead
from replay.logs.files.streams import Block, Text


class JsonLines(RawTable):
    def __init__(self, text: Text) -> None:
        self.name, self._text = text.name, text
        self._is_number: dict[str, bool] = {}
        for keys in read_ahead(_keys, text.blocks(limits.BLOCK_BYTES), threads=2):
            for key, is_number in keys.items():
                self._is_number[key] = is_number and self._is_number.get(key, True)
            if len(self._is_number) > limits.COLUMNS:
                raise LogError(f"{self.name} has more keys than the limit of {limits.COLUMNS:,}.")
        spellings: dict[str, list[str]] = {}
        for key in self._is_number:
            spellings.setdefault(column_key(key), []).append(key)
        self._spellings = list(spellings.values())
        self.header, self.kind = [keys[0] for keys in self._spellings], text.describe("JSON Lines")

    @property
    def guessed_encoding(self) -> bool:
        return bool(self._text.guessed_line)

    def remarks(self) -> list[str]:
        return self._text.remarks()

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        schema = {
            key: pl.Float64 if index in floats and self._is_number[key] else pl.String
            for index in wanted
            for key in self._spellings[index]
        }
        for block in self._text.blocks(limits.BLOCK_BYTES):
            try:
                chunk = Chunk(pl.read_ndjson(block.data, schema=schema), block.line)
            except pl.exceptions.PolarsError:
                chunk = None
            if chunk is None or len(chunk.frame) != block.lines:
                records, broken = _records(block)
                cells = {key: [cell_text(record.get(key)) for record in records.values()] for key in schema}
                frame = pl.DataFrame(cells, dict.fromkeys(schema, pl.String))
                chunk = Chunk(frame, pl.Series(list(records), dtype=pl.Int64), broken)
            columns = [
                pl.coalesce(pl.lit(chunk.frame[key]) for key in self._spellings[index]).alias(str(index))
                for index in wanted
            ]
            yield Chunk(pl.select(columns), chunk.lines, chunk.broken)


def _keys(block: Block) -> dict[str, bool]:
    """Each key, and whether it has only numbers."""
    try:
        schema = pl.scan_ndjson(block.data, infer_schema_length=None).collect_schema()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return {key: False for record in _records(block)[0].values() for key in record}
    return {key: dtype.is_numeric() or dtype == pl.Null for key, dtype in schema.items()}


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
