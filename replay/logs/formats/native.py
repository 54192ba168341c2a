"""The native log: one row for each campaign in each auction."""

import polars as pl

from replay.logs.cells.cell_reader import CellReader, unguarded_names
from replay.logs.cells.outcomes import read_won
from replay.logs.files.raw_table import RECORDING_COLUMN
from replay.logs.formats.log_format import ClickValues, LogFormat, common_rows, named_after_file
from replay.logs.formats.recorded import RECORDERS_COLUMNS, is_recording, known_bids, take_notes
from replay.logs.options import EACH_FILE, EACH_ROW


def _rows(reader: CellReader, click_values: ClickValues) -> dict[str, pl.Series]:
    named, rows = reader.options.columns, {}
    reader.drop_totals()
    if recorded := is_recording(reader.column_map.positions):
        take_notes(reader)
    if named.get("auction") != EACH_ROW:
        rows["auction"] = reader.ids("auction", in_runs=True)
    campaign = named_after_file(reader) if named.get("campaign") == EACH_FILE else reader.ids("campaign")
    if recorded:
        campaign = unguarded_names(campaign)
    rows |= common_rows(reader, click_values, campaign)
    if "time" in reader:
        rows["time"] = reader.times()
    if "won" in reader and "bid" in reader:
        rows["won"] = read_won(reader, rows["bid"])
        if recorded:
            rows["bid"] = known_bids(reader, rows["bid"])
    elif "won" in reader:
        reader.findings.note(
            'the column "won" is not used, since there is no "bid" to say what a loss was above.'
        )
    return rows


_NUMERIC = ("won", RECORDING_COLUMN, *RECORDERS_COLUMNS)
FORMAT = LogFormat(
    "native",
    {name: name for name in ("auction", "campaign", "time", *_NUMERIC)},
    ("auction", "campaign"),
    _rows,
    numeric=_NUMERIC,
)
