"""Excel workbooks, as a person sees them: with merged cells, and without hidden sheets."""

import csv
import io
import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator
from datetime import datetime, time
from typing import Any, NamedTuple
from zipfile import ZipFile

import polars as pl

from pacer._support.extras import require
from pacer._support.text import quote, some_of
from replay.errors import LogError
from replay.logs import limits
from replay.logs.files.layout import Layout, find_layout
from replay.logs.files.nesting import cell_text
from replay.logs.files.raw_table import Chunk, RawTable, first_line
from replay.logs.files.streams import File, NoTableError


class _Sheet(NamedTuple):
    rows: list[list[str]]
    visible: bool
    merged: list[tuple[int, int, int, int]]
    """Each range's first column and row, and its last, counted from 1."""
    hidden_rows: list[int]
    hidden_columns: list[range]
    """Counted from 0."""


class Worksheet(RawTable):
    line_word = "row"

    def __init__(self, name: str, title: str, sheet: _Sheet, layout: Layout, remarks: list[str]) -> None:
        self.name, self.kind = name, f"a workbook, sheet {quote(title)}"
        self.header, self.first_row = (layout.cells, []) if layout.has_header else ([], layout.cells)
        self._remarks, first, width = remarks, layout.first_row_line, len(layout.cells)
        self._rows = {
            line: row + [""] * (width - len(row))
            for line, row in enumerate(sheet.rows, 1)
            if line >= first and "".join(row).strip()
        }
        self._absent = defaultdict[int, set[int]](set)
        self._spread([span for span in sheet.merged if span[1] in self._rows and span[0] <= width])
        if hidden := [line for line in sheet.hidden_rows if line in self._rows]:
            remarks.append(
                f"{len(hidden):,} hidden rows were read with the rest. The first: row {hidden[0]:,}."
            )
        if unseen := [
            self.header[at]
            for at in range(len(self.header))
            if any(at in span for span in sheet.hidden_columns)
        ]:
            remarks.append(f"hidden columns were read with the rest: {some_of(unseen)}.")

    def _spread(self, merged: list[tuple[int, int, int, int]]) -> None:
        """A merged cell speaks for each of its rows. The columns that it covers to its right have no cell there."""
        last, spread = max(self._rows, default=0), set()
        for left, top, right, bottom in merged:
            for line in filter(self._rows.__contains__, range(top, min(bottom, last) + 1)):
                self._rows[line][left - 1] = self._rows[top][left - 1]
                self._absent[line].update(range(left, min(right, len(self._rows[line]))))
                if line > top and self._rows[top][left - 1]:
                    spread.add(left - 1)
        self.merged_columns = spread

    def remarks(self) -> list[str]:
        return self._remarks

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        cells = {str(at): [row[at] or None for row in self._rows.values()] for at in wanted}
        yield Chunk(
            pl.DataFrame(cells, dict.fromkeys(cells, pl.String)),
            pl.Series(list(self._rows), dtype=pl.Int64),
            absent=self._absent,
        )


def open_workbook(file: File, known: Collection[str]) -> RawTable:
    """The first of the visible sheets whose header has the most of `known`."""
    sheets = {title: sheet for title, sheet in _worksheets(file).items() if any(map(any, sheet.rows))}
    if not sheets:
        raise NoTableError(f"{file.name} is empty.")
    layouts = {title: find_layout(_as_lines(sheet.rows[:200]), known) for title, sheet in sheets.items()}
    title = max(layouts, key=lambda title: (sheets[title].visible, layouts[title].score))
    others = [other for other, layout in layouts.items() if other != title and layout.score >= 2]
    if not sheets[title].visible or (others and layouts[title].score < 2):
        hidden = others[0] if sheets[title].visible else title
        raise LogError(
            f"{file.name} has a table only in the hidden sheet {quote(hidden)}. To use it, unhide it."
        )
    remarks = [f"only the sheet {quote(title)} was read, not {some_of(others)}."] * bool(others)
    return Worksheet(file.name, title, sheets[title], layouts[title], remarks)


def _as_lines(rows: list[list[str]]) -> list[str]:
    lines, width = io.StringIO(), max(map(len, rows))
    writer = csv.writer(lines, delimiter="\t", lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([" ".join(cell.split()) for cell in row] + [""] * (width - len(row)) for row in rows)
    return lines.getvalue().split("\n")[:-1]


def _worksheets(file: File) -> dict[str, _Sheet]:
    require("replay", "openpyxl")
    from openpyxl import load_workbook
    from openpyxl.reader.excel import ExcelReader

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
            formulas, values = (
                load_workbook(stream, read_only=True),
                ExcelReader(stream, True, data_only=True),
            )
            values.read()
            places = {sheet.name: link.target for sheet, link in values.parser.find_sheets()}
            return {
                sheet.title: _sheet_of(sheet, formulas[sheet.title], values.archive.read(places[sheet.title]))
                for sheet in values.wb.worksheets
            }
    except (LogError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise LogError(
            f"{file.name} is a workbook that is cut off or damaged: {first_line(error)}."
        ) from error


def _sheet_of(values: Any, formulas: Any, source: bytes) -> _Sheet:
    """Reading row by row, openpyxl tells nothing of merged or hidden cells, so those come from the sheet's XML."""
    from openpyxl.utils import range_boundaries

    def tags(name: bytes, having: bytes) -> list[dict[bytes, bytes]]:
        found = re.findall(rb"<(?:\w+:)?%s\s[^<>]*?%s[^<>]*>" % (name, having), source)
        return [dict(re.findall(rb"""(\w+)=["']([^"']*)""", tag)) for tag in found]

    rows = [
        [cell_text(formula if value is None else value) or "" for value, formula in zip(*row, strict=True)]
        for row in zip(_cells(values), _cells(formulas), strict=True)
    ]
    hidden = rb"""\bhidden=["'](?:1|true)"""
    spans: list[Any] = [range_boundaries(tag[b"ref"].decode()) for tag in tags(b"mergeCell", b"ref=")]
    return _Sheet(
        rows,
        values.sheet_state == "visible",
        [span for span in spans if None not in span],
        [int(tag.get(b"r", 0)) for tag in tags(b"row", hidden)],
        [range(int(tag[b"min"]) - 1, int(tag[b"max"])) for tag in tags(b"col", hidden)],
    )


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
