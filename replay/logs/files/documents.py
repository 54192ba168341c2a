"""Input that is read whole: JSON, TOML and workbooks."""

import csv
import io
import json
import re
import tomllib
import warnings
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, time
from typing import Any
from zipfile import ZipFile

import polars as pl

from pacer._support.extras import require
from pacer._support.text import quote, some_of
from replay.errors import LogError
from replay.logs import limits
from replay.logs.files.layout import Layout, find_layout
from replay.logs.files.nesting import Shape, cell_text, name_of, table_of
from replay.logs.files.raw_table import Chunk, RawTable, column_key, first_line
from replay.logs.files.streams import File, Text

_TOML_LINE = re.compile(r"""\s*(\[\[?[^\[\]]+\]\]?\s*(#|$)|([\w.\-]|"[^"]*"|'[^']*')+\s*=)""")


class Document(RawTable):
    line_word = "entry"

    def __init__(self, text: Text, kind: str, content: Any, known: Collection[str]) -> None:
        self._text, self._ignored = text, list[str]()
        records = self._records(content, {column_key(name) for name in known})
        if not all(isinstance(record, dict) for record in records):
            raise LogError(f"{text.name} is {kind}, but not a list of objects or a table of campaigns.")
        if not any(records):
            raise LogError(f"{text.name} has no rows.")
        self._rows, self._shape = dict(enumerate(records, 1)), Shape()
        for record in records:
            self._shape.add_object(record)
        self._shape.check_size(text.name)
        self.name, self.kind = text.name, text.describe(kind)
        self.header = list(map(name_of, self._shape.columns()))

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        yield Chunk(*table_of(self.name, self._rows, self._shape, wanted))

    @property
    def guessed_encoding(self) -> bool:
        return bool(self._text.guessed_line)

    def remarks(self) -> list[str]:
        ignored = f"ignoring {some_of(self._ignored)}, outside the table."
        return self._text.remarks() + [ignored] * bool(self._ignored)

    def _records(self, content: Any, known: set[str]) -> list[Any]:
        """A list of rows, a dict of columns, or a dict by campaign of rows or budgets; bare, or under one key."""
        if not isinstance(content, dict):
            return content if isinstance(content, list) else [content]
        nested = [key for key, inner in content.items() if isinstance(inner, dict | list)]
        tables = [key for key in nested if _holds_rows(key, content[key])]
        if len(tables) == 1:
            self._ignored += [key for key in content if key != tables[0]]
            return self._records(content[tables[0]], known)
        if len(known.intersection(map(column_key, content))) >= 2:
            columns = list(content.values())
            if all(isinstance(cells, list) and len(cells) == len(columns[0]) for cells in columns):
                return [dict(zip(content, cells, strict=True)) for cells in zip(*columns, strict=True)]
            return [content]
        return [
            {"campaign": key, **(inner if isinstance(inner, dict) else {"budget": inner})}
            for key, inner in content.items()
        ]


def _holds_rows(key: str, inner: dict[str, Any] | list[Any]) -> bool:
    cells = list(inner.values() if isinstance(inner, dict) else inner)
    return column_key(key) in ("campaigns", "budgets") or (
        bool(cells) and all(isinstance(c, dict) for c in cells)
    )


def open_json(text: Text, known: Collection[str]) -> RawTable:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, cell in pairs:
            if key in found:
                raise LogError(f"{text.name}: {quote(key)} is listed twice in one object. Remove one.")
            found[key] = cell
        return found

    source = re.sub(r"(?m)^[ \t]*(//|```).*", "", text.whole())
    try:
        return Document(text, "JSON", json.loads(source, object_pairs_hook=without_repeats), known)
    except LogError:
        raise
    except (ValueError, RecursionError) as error:
        raise LogError(f"{text.name} is cut off or is not valid JSON: {first_line(error)}.") from error


def looks_like_toml(lines: Sequence[str]) -> bool:
    """A title may look like TOML, and so may Excel's sep=; but then the next lines do not."""
    fits = [bool(_TOML_LINE.match(line)) for line in lines]
    return (
        bool(fits)
        and fits[0]
        and (2 * sum(fits) > len(fits) or lines[0].partition("#")[0].rstrip().endswith("["))
    )


def open_toml(text: Text, known: Collection[str]) -> RawTable:
    try:
        return Document(text, "TOML", tomllib.loads(re.sub(r"(?m)^```.*", "", text.whole())), known)
    except LogError:
        raise
    except (ValueError, RecursionError) as error:
        raise LogError(f"{text.name} is cut off or is not valid TOML: {first_line(error)}.") from error


class Worksheet(RawTable):
    line_word = "row"

    def __init__(
        self, name: str, title: str, rows: list[list[str]], layout: Layout, others: list[str]
    ) -> None:
        self.name, self.kind = name, f"a workbook, sheet {quote(title)}"
        self.header, self.first_row = (layout.cells, []) if layout.has_header else ([], layout.cells)
        self._remarks = [f"only the sheet {quote(title)} was read, not {some_of(others)}."] * bool(others)
        first = layout.first_row_line
        self._rows = {line: row for line, row in enumerate(rows, 1) if line >= first and "".join(row).strip()}

    def remarks(self) -> list[str]:
        return self._remarks

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        cells = {
            str(at): [row[at] or None if at < len(row) else None for row in self._rows.values()]
            for at in wanted
        }
        yield Chunk(
            pl.DataFrame(cells, dict.fromkeys(cells, pl.String)), pl.Series(list(self._rows), dtype=pl.Int64)
        )


def open_workbook(file: File, known: Collection[str]) -> RawTable:
    """The first of the sheets whose header has the most of `known`."""
    sheets = {title: rows for title, rows in _worksheets(file).items() if any(map(any, rows))}
    if not sheets:
        raise LogError(f"{file.name} is empty.")
    layouts = {title: find_layout(_as_lines(rows[:200]), known) for title, rows in sheets.items()}
    title = max(layouts, key=lambda title: layouts[title].score)
    others = [other for other, layout in layouts.items() if other != title and layout.score >= 2]
    return Worksheet(file.name, title, sheets[title], layouts[title], others)


def _as_lines(rows: list[list[str]]) -> list[str]:
    lines, width = io.StringIO(), max(map(len, rows))
    writer = csv.writer(lines, delimiter="\t", lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([" ".join(cell.split()) for cell in row] + [""] * (width - len(row)) for row in rows)
    return lines.getvalue().split("\n")[:-1]


def _worksheets(file: File) -> dict[str, list[list[str]]]:
    require("replay", "openpyxl")
    from openpyxl import load_workbook

    try:
        with file.unpacked().open("rb") as stream, warnings.catch_warnings(action="ignore"):
            parts = ZipFile(stream).infolist()
            if not any(part.filename.startswith("xl/") for part in parts):
                raise LogError(
                    f"{file.name} is a zip archive, but not an .xlsx workbook. Unpack it, or save it as CSV."
                )
            if sum(part.file_size for part in parts) > limits.DOCUMENT_BYTES:
                raise LogError(f"{file.name} holds over {limits.DOCUMENT_BYTES >> 20} MiB. Save it as CSV.")
            # A formula that no spreadsheet has yet worked out has no value, and must not pass for an empty cell.
            values, formulas = (
                load_workbook(stream, read_only=True, data_only=only) for only in (True, False)
            )
            return {
                sheet.title: [
                    [
                        cell_text(formula if value is None else value) or ""
                        for value, formula in zip(*row, strict=True)
                    ]
                    for row in zip(_cells(sheet), _cells(formulas[sheet.title]), strict=True)
                ]
                for sheet in values.worksheets
            }
    except (LogError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise LogError(
            f"{file.name} is a workbook that is cut off or damaged: {first_line(error)}."
        ) from error


def _cells(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs write them wrong
    for row in sheet.iter_rows():
        # A formula whose result is empty text has no value either, but it has a type.
        yield ["" if cell.value is None and cell.data_type == "str" else _shown(cell) for cell in row]


def _shown(cell: Any) -> Any:
    """A workbook keeps a date as its midnight, and only the cell's format says that it has no time."""
    is_date = (
        isinstance(cell.value, datetime)
        and cell.value.time() == time()
        and "h" not in cell.number_format.lower()
    )
    return cell.value.date() if is_date else cell.value
