"""Checks for a table that moves money, where a likely reading is not good enough."""

from collections.abc import Collection

from pacer._support.spelling import did_you_mean
from pacer._support.text import quote
from replay.errors import LogError
from replay.logs.cells import numerals
from replay.logs.cells.cell_reader import CellReader
from replay.logs.cells.column_map import find_columns
from replay.logs.cells.names import likely_columns
from replay.logs.files.raw_table import RawTable
from replay.logs.options import ReadOptions

_SHEET_ERROR = r"^(?:#(?:N/A|[A-Z/0]+[!?])|Err:\d+|=[A-Za-z].*[\d)])$"


def check_names(reader: CellReader, column: str) -> None:
    reader.reject(
        column,
        reader.text(column).str.contains(_SHEET_ERROR),
        "is a spreadsheet's error or formula, and no name",
    )


def check_amounts(reader: CellReader, column: str) -> None:
    """Stops at, or warns of, an amount such as 1.500 that may be a thousand times what it is read as."""
    column_map, told = reader.column_map, reader.options.decimal
    if column_map.positions[column] in column_map.raw.merged_columns:
        raise LogError(
            f"{reader.name}, column {quote(column_map.label(column))}: one merged cell has the amount of several rows, "
            "which may be for each or for all. Give each row its own."
        )
    cells = reader.text(column)
    text = numerals.tidy(cells)
    if (
        not reader.is_text(column)
        or not (either := text.str.contains(numerals.EITHER).fill_null(False)).any()
    ):
        return
    shown = column_map.shown_mark
    if told is not None and shown not in (None, told):
        problem = (
            f'is in doubt: --decimal is "{told}", but other numbers here have "{shown}". Make them agree'
        )
        reader.stop(column, either, problem)
    if told is not None or column_map.decimal_mark is None:  # the second is refused when it is read
        return
    fractions = either & text.str.contains(column_map.decimal_mark, literal=True)
    # No program writes a last 0, or a currency, unless it has a fixed layout. With thousands, both are the usual thing.
    likely_thousands = fractions & (text.str.ends_with("0") | (text != cells)) & (shown is None)
    reader.stop(column, likely_thousands, f"may have a thousands separator. {numerals.NAME_THE_MARK}")
    if fractions.any():
        problem = f"was read with three decimals, and not as thousands. {numerals.NAME_THE_MARK}"
        reader.findings.note(
            reader.describe(column, fractions.arg_true()[0], problem).removeprefix(f"{reader.name}, ")
        )


def check_unnamed_cells(reader: CellReader, notes_allowed: bool) -> None:
    """A cell with no name above it may be the rest of a number that a comma split. Before the first name it can only
    be an index, as pandas writes."""
    header = reader.column_map.header
    first_named = next(at for at, name in enumerate(header) if name.strip())
    for at in reader.column_map.unnamed():
        cells = reader.text_at(at)
        stray = cells.str.contains(r"^[\d.]+$").fill_null(False) if notes_allowed else cells.is_not_null()
        if at > first_named and stray.any():
            row = stray.arg_true()[0]
            raise LogError(
                f"{reader.place(row)}: the cell {quote(cells[row])} has no name above it. "
                "If a comma has split a number, put that in quotes. "
                f"If not, name the column{' and pass --ignore-other-columns' * (not notes_allowed)}."
            )


def check_last_row(reader: CellReader, columns: Collection[str]) -> None:
    raw = reader.column_map.raw
    if len(reader) and raw.line_word == "line" and "JSON" not in raw.kind:
        lacking = [column for column in columns if column in reader and reader.absent(column)[-1]]
        if lacking:
            reader.findings.note(
                f"its last row ends before {quote(reader.column_map.label(lacking[0]))}, as if the file were cut off. "
                "The settings that a row has no cell for are left as they are."
            )


def check_named_columns(raw: RawTable, options: ReadOptions, ours: Collection[str]) -> None:
    for name, theirs in options.columns.items():
        if name not in ours:
            raise LogError(f"--column names {quote(name)}, which is none of ours.{did_you_mean(name, ours)}")
        if theirs and not find_columns(raw.header, theirs):
            raise LogError(f"{raw.name} has no column {quote(theirs)}. {likely_columns(raw.header, name)}")
