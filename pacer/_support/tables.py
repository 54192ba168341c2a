"""Tables for a terminal. Cells go in as `Text`, so that nothing in them is read as markup."""

from collections.abc import Mapping, Sequence

from rich import box
from rich.cells import cell_len
from rich.table import Table
from rich.text import Text

from pacer._support.text import printable

_LONGEST_NAME = 26  # a longer one folds


def plain_table(header: list[str], rows: list[list[str]]) -> Table:
    """Labels on the left and figures on the right. Cells fold, since a cut figure would mislead."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for position, label in enumerate(header):
        table.add_column(Text(printable(label)), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def fitted_table(columns: Mapping[str, list[str]], spare: Sequence[str], width: int) -> Table:
    """Leaves out the `spare` columns, in that order, until the rest fit."""
    widths = {label: max(map(cell_len, [*label.split("\n"), *cells])) + 2 for label, cells in columns.items()}
    first = next(iter(columns))
    widths[first] = min(widths[first], _LONGEST_NAME) - 2
    for label in spare:
        if sum(widths.values()) > width:
            widths.pop(label, None)
    table = plain_table(
        list(widths), [list(row) for row in zip(*(columns[label] for label in widths), strict=True)]
    )
    for column, label in zip(table.columns, widths, strict=True):
        column.header = Text(label)
        column.no_wrap = label != first and sum(widths.values()) <= width
    return table
