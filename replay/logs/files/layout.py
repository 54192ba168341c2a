"""Finds the separator and the header among the first lines of a text table."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

from replay.logs.files.raw_table import column_key

SEPARATORS = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    "^": "carets",
    "\1": "Ctrl-A",
    " ": "spaces",
}
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Layout:
    separator: str
    cells: list[str]
    """The header or, where there is none, the first row."""
    has_header: bool
    line: int
    """Where `cells` are."""
    doubtful_lines: int
    """How many of the lines above may have been rows."""
    score: int
    """How many of the names are known."""
    lines: int = 1
    """How many the header takes, since a spreadsheet may wrap a name."""

    @property
    def first_row_line(self) -> int:
        return self.line + self.lines * self.has_header


def split(line: str, separator: str) -> list[str]:
    if separator == "\t" and line.count('"') % 2:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def find_layout(lines: Sequence[str], known: Collection[str], separator: str | None = None) -> Layout:
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    separators = [declared[1]] if declared and declared[1] in SEPARATORS else list(SEPARATORS)
    head = "".join(lines)
    separators = [separator] if separator else [each for each in separators if each in head] or [","]
    splits = {separator: [split(line, separator) for line in lines] for separator in separators}
    keys = {column_key(name) for name in known}

    def score(cells: list[str]) -> int:
        return 0 if len(cells) > 1000 else len(keys.intersection(map(column_key, filter(None, cells))))

    def best_header(separator: str) -> tuple[int, int, str]:
        rows = splits[separator]
        # Spaces split any title into words, so there a header must be as wide as the rows.
        fits = [separator != " " or len(cells) == _usual_width(rows) for cells in rows[:60]]
        best, above = max((score(rows[index]) * fit, -index) for index, fit in enumerate(fits))
        return best, above, separator

    best, above, separator = max(map(best_header, separators), key=lambda found: found[:2])
    if best >= 2:
        rows, index = splits[separator], -above
        filled = sum(map(bool, rows[index]))
        doubtful = sum(
            sum(map(bool, cells)) >= max(filled, 3) and _has_number(cells) for cells in rows[:index]
        )
        header, taken = _whole_header(lines[index : index + 20], separator)
        return Layout(separator, header, True, index + 1, doubtful, best, taken)

    unquoted = [re.sub('"[^"]*"', "x", line) for line in lines]
    evenness = {each: _evenness([split(line, each) for line in unquoted]) for each in separators}
    found = [each for each in separators if evenness[each][1] > 1]
    # Bars and carets also join lists within a cell. Then commas split the lines more evenly, or into more cells.
    found = [
        each for each in found if each not in "|^" or "," not in found or evenness[each] >= evenness[","]
    ]
    separator = found[0] if found else separators[0] if len(separators) == 1 else ","
    rows = splits.get(separator) or [split(line, separator) for line in lines]
    width = _usual_width(rows)
    least = min(width, 2)
    index = next(
        (i for i, cells in enumerate(rows) if len(cells) == width and sum(map(bool, cells)) >= least), 0
    )
    has_header = not _has_number(rows[index])
    doubtful = sum(map(_has_number, rows[:index]))
    return Layout(separator, rows[index], has_header, index + 1, doubtful, score(rows[index]))


def _whole_header(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    if lines[0].count('"') % 2:
        reader = csv.reader((line + "\n" for line in lines), delimiter=separator, strict=True)
        with suppress(csv.Error):
            return [cell.strip() for cell in next(reader)], reader.line_num
    return split(lines[0], separator), 1


def _usual_width(rows: Sequence[list[str]]) -> int:
    widths = Counter(len(cells) for cells in rows if any(cells))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _evenness(rows: Sequence[list[str]]) -> tuple[int, int]:
    """How many rows have the usual width, and that width."""
    width = _usual_width(rows)
    return sum(len(cells) == width for cells in rows), width


def _has_number(cells: list[str]) -> bool:
    return any(len(cell) < 40 and _NUMBER.fullmatch(cell) for cell in cells)
