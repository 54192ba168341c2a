"""JSON objects as rows. A nested key is a column with dots in its name, and a list of objects gives a row for each."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from datetime import date
from typing import Any

import polars as pl

from pacer._support.text import quote
from replay.errors import LogError
from replay.logs import limits
from replay.logs.files.raw_table import Chunk, column_key

Keys = tuple[str, ...]
_DEEPEST = 16


def cell_text(cell: Any) -> str | None:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        # A number that has a type is never a thousand, so it is spelled so that it cannot be taken for one.
        return re.sub(r"^(\d+\.\d{3})$", r"\g<1>0", repr(cell))
    if isinstance(cell, date):
        return cell.isoformat()
    return None if cell is None else str(cell).encode(errors="replace").decode()


class Shape:
    """The keys that a file's objects have between them."""

    def __init__(self) -> None:
        self.is_number: dict[Keys, bool] = {}
        self.lists: set[Keys] = set()

    def note(self, keys: Keys, is_number: bool) -> None:
        self.is_number[keys] = is_number and self.is_number.get(keys, True)

    def add_object(self, record: Mapping[str, Any], above: Keys = ()) -> None:
        for key, cell in record.items():
            inner = cell if isinstance(cell, list) else [cell]
            if inner and all(isinstance(each, dict) for each in inner) and len(above) < _DEEPEST:
                self.lists.update([(*above, key)] * isinstance(cell, list))
                for each in inner:
                    self.add_object(each, (*above, key))
            else:
                self.note((*above, key), False)

    def add_schema(self, schema: Mapping[str, Any], above: Keys = ()) -> None:
        for key, dtype in schema.items():
            inner = dtype.inner if isinstance(dtype, pl.List) else dtype
            if isinstance(inner, pl.Struct) and len(above) < _DEEPEST:
                self.lists.update([(*above, key)] * isinstance(dtype, pl.List))
                self.add_schema(inner.to_schema(), (*above, key))
            else:
                self.note((*above, key), dtype.is_numeric() or dtype == pl.Null)

    def merge(self, other: "Shape") -> None:
        self.lists |= other.lists
        for keys, is_number in other.is_number.items():
            self.note(keys, is_number)

    def check_size(self, name: str) -> None:
        if len(self.is_number) > limits.COLUMNS:
            raise LogError(f"{name} has more keys than the limit of {limits.COLUMNS:,}.")

    def columns(self) -> list[list[Keys]]:
        """Each column's spellings. An empty list or a null in the place of objects is no column."""
        parents = {keys[:depth] for keys in self.is_number for depth in range(1, len(keys))}
        spellings: dict[tuple[str, ...], list[Keys]] = {}
        for keys in self.is_number:
            if keys not in parents:
                spellings.setdefault(tuple(map(column_key, keys)), []).append(keys)
        return list(spellings.values())


def name_of(spellings: list[Keys]) -> str:
    return cell_text(".".join(spellings[0])) or ""


def table_of(name: str, records: Mapping[int, Any], shape: Shape, wanted: Collection[int]) -> Chunk:
    """The columns at these positions as text. A row's line is its key in `records`."""
    tree: dict[str, Any] = {}
    columns = shape.columns()
    for index in wanted:
        for keys in columns[index]:
            branch = tree
            for key in keys[:-1]:
                branch = branch.setdefault(key, {})
            branch[keys[-1]] = index

    def rows_of(record: Any, branch: dict[str, Any], above: Keys) -> Iterator[dict[int, Any]]:
        own: dict[int, Any] = {}
        several = None
        for key, below in branch.items():
            cell = record.get(key) if isinstance(record, dict) else None
            if isinstance(below, int):
                if cell is not None or (isinstance(record, dict) and key in record and below not in own):
                    own[below] = cell
                continue
            items = (
                cell
                if isinstance(cell, list)
                else []
                if not cell and (*above, key) in shape.lists
                else [cell]
            )
            rows = [row for item in items for row in rows_of(item, below, (*above, key))]
            if len(rows) == 1:
                own.update(rows[0])
            elif not rows:
                return
            elif several:
                raise LogError(
                    f"{name}: the columns come from two lists, {quote(key)} among them. Use only one."
                )
            else:
                several = rows
        yield from (own | row for row in several or [{}])

    found = [(number, row) for number, record in records.items() for row in rows_of(record, tree, ())]
    cells = {str(index): [cell_text(row.get(index)) for _, row in found] for index in wanted}
    lines = pl.Series([number for number, _ in found], dtype=pl.Int64)
    absent = defaultdict[int, set[int]](set)
    for number, row in found:
        if len(row) < len(wanted):
            absent[number].update(index for index in wanted if index not in row)
    return Chunk(pl.DataFrame(cells, dict.fromkeys(cells, pl.String)), lines, absent=absent)
