"""The native log: one row for each campaign in each auction."""

import polars as pl

from replay.logs.cells.cell_reader import CellReader
from replay.logs.formats.log_format import ClickValues, LogFormat, common_rows, named_after_file
from replay.logs.options import EACH_FILE, EACH_ROW


def _rows(reader: CellReader, click_values: ClickValues) -> dict[str, pl.Series]:
    named, rows = reader.options.columns, {}
    if named.get("auction") != EACH_ROW:
        rows["auction"] = reader.ids("auction", in_runs=True)
    campaign = named_after_file(reader) if named.get("campaign") == EACH_FILE else reader.ids("campaign")
    rows |= common_rows(reader, click_values, campaign)
    if "time" in reader:
        rows["time"] = reader.times()
    return rows


FORMAT = LogFormat(
    "native", {name: name for name in ("auction", "campaign", "time")}, ("auction", "campaign"), _rows
)
