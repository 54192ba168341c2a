"""A traffic profile in a file."""

import polars as pl

from replay.errors import LogError
from replay.logs.cells.cell_reader import Table
from replay.logs.cells.column_map import Binding
from replay.logs.files import open_sheet
from replay.logs.findings import Findings
from replay.logs.options import ReadOptions
from replay.logs.sources import Source


def read_traffic(source: Source, options: ReadOptions | None = None) -> list[float]:
    """The table's last column, in order of `dow` (Monday lowest) and `hour` where it has them."""
    options = ReadOptions(decimal=options.decimal, encoding=options.encoding) if options else ReadOptions()
    sheet = open_sheet(source, "the traffic profile", ("dow", "hour"), options.encoding)
    header = sheet.header or [f"column {number}" for number, cell in enumerate(sheet.first_row, 1) if cell]
    columns = {"dow": "dow", "hour": "hour", "weight": next(filter(None, reversed(header)), "")}
    binding, rows = Binding(sheet, header, columns, columns, options), list[tuple[float, ...]]()
    for chunk in binding.chunks():
        table = Table(binding, chunk, Findings())
        cells = {name: table.amounts(name, required=True) for name in columns if name in table}
        rows += table.good_rows(pl.DataFrame(cells)).rows()
    if len(rows) not in (24, 168):
        raise LogError(f"{sheet.name} needs a row for each of 24 or 168 hours, but has {len(rows):,}.")
    if not any(row[-1] for row in rows):
        raise LogError(f"{sheet.name} has no hour with any traffic.")
    return [row[-1] for row in sorted(rows, key=lambda row: row[:-1])]
