"""A traffic profile in a file."""

import polars as pl

from replay.errors import LogError
from replay.logs.cells.cell_reader import CellReader
from replay.logs.cells.column_map import ColumnMap
from replay.logs.files import open_table
from replay.logs.findings import Findings
from replay.logs.options import ReadOptions
from replay.logs.sources import Source


def read_traffic(source: Source, options: ReadOptions | None = None) -> list[float]:
    """The table's last column, in order of `dow` (Monday lowest) and `hour` where it has them."""
    options = ReadOptions(decimal=options.decimal, encoding=options.encoding) if options else ReadOptions()
    raw = open_table(source, "the traffic profile", ("dow", "hour"), options.encoding)
    header = raw.header or [f"column {number}" for number, cell in enumerate(raw.first_row, 1) if cell]
    columns = {"dow": "dow", "hour": "hour", "weight": next(filter(None, reversed(header)), "")}
    column_map, rows = ColumnMap(raw, header, columns, columns, options), list[tuple[float, ...]]()
    for chunk in column_map.chunks():
        reader = CellReader(column_map, chunk, Findings())
        cells = {name: reader.amounts(name, required=True) for name in columns if name in reader}
        rows += reader.good_rows(pl.DataFrame(cells)).rows()
    if len(rows) not in (24, 168):
        raise LogError(f"{raw.name} needs a row for each of 24 or 168 hours, but has {len(rows):,}.")
    if not any(row[-1] for row in rows):
        raise LogError(f"{raw.name} has no hour with any traffic.")
    return [row[-1] for row in sorted(rows, key=lambda row: row[:-1])]
