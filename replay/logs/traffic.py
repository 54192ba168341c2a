"""A traffic profile in a file."""

from replay.errors import LogError
from replay.logs.sources import Source, open_table


def read_traffic(source: Source) -> list[float]:
    """The table's last column, in order of `dow` (Monday lowest) and `hour` where it has them."""
    table = open_table(source, "the traffic profile", numeric=())
    if len(table.frame) not in (24, 168):
        raise LogError(f"{table.name} needs a row for each of 24 or 168 hours, but has {len(table.frame):,}.")
    columns = [table.amounts(name) for name in ("dow", "hour") if name in table]
    columns.append(table.amounts(table.frame.columns[-1]))
    for column in columns:
        table.reject(column.name, column.is_null(), "is missing")
    if not columns[-1].sum():
        raise LogError(f"{table.name} has no hour with any traffic.")
    return [row[-1] for row in sorted(zip(*columns, strict=True), key=lambda row: row[:-1])]
