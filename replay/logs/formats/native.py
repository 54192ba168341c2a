"""The native log: one row for each campaign in each auction."""

import polars as pl

from replay.logs.cells.cell_reader import Table
from replay.logs.formats.log_format import ClickValues, Format, common_rows, named_after_file
from replay.logs.options import EACH_FILE, EACH_ROW


def _rows(table: Table, click_values: ClickValues) -> dict[str, pl.Series]:
    named, rows = table.options.columns, {}
    if named.get("auction") != EACH_ROW:
        rows["auction"] = table.ids("auction", in_runs=True)
    campaign = named_after_file(table) if named.get("campaign") == EACH_FILE else table.ids("campaign")
    rows |= common_rows(table, click_values, campaign)
    if "time" in table:
        rows["time"] = table.times()
    return rows


FORMAT = Format(
    "native", {name: name for name in ("auction", "campaign", "time")}, ("auction", "campaign"), _rows
)
