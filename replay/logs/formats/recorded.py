"""The columns that a `Recorder` adds to a native log. A user may have dropped any of them."""

from collections.abc import Collection

import polars as pl

from pacer.recorder import VERSION
from replay.logs import incomplete
from replay.logs.cells.cell_reader import CellReader
from replay.logs.files.raw_table import RECORDING_COLUMN, column_key

_COUNTS = {"dropped": incomplete.DROPPED, "late_bills": incomplete.LATE_BILLS}
RECORDERS_COLUMNS = ("sample", "from_fleet", *_COUNTS)


def is_recording(columns: Collection[str]) -> bool:
    keys = set(map(column_key, columns))
    return column_key(RECORDING_COLUMN) in keys or keys.issuperset(map(column_key, ("from_fleet", *_COUNTS)))


def take_notes(reader: CellReader) -> None:
    """Reads what the rows say of the recording, and leaves out those that say nothing else."""
    findings = reader.findings
    newer = f"is newer than this release, which reads up to {VERSION}. Upgrade budget-pacer"
    reader.stop(RECORDING_COLUMN, reader.numbers(RECORDING_COLUMN) > VERSION, newer)
    for share in reader.numbers("sample").unique().drop_nulls():
        if share < 1:
            findings.note(
                f"it is a sample of {100 * share:g}% of the auctions. Scale real budgets with --budget-scale {share:g}."
            )
    for column, kind in _COUNTS.items():
        counts = reader.amounts(column)
        findings.lacks[kind] += int(counts.filter(counts.is_between(0, 2**63)).sum())
    said = reader.numbers("from_fleet", words=True).unique()
    findings.from_fleet.update(None if cell is None else cell > 0 for cell in said)
    # The recorder's last counts may have had no auction to go with.
    amounts = [reader.is_empty(name) for name in ("value", "bid") if name in reader]
    ids = [name for name in ("auction", "campaign") if name in reader]
    if ids and all(empty.any() for empty in amounts):
        reader.keep(~pl.select(pl.all_horizontal(*amounts, *map(reader.is_empty, ids))).to_series())


def known_bids(reader: CellReader, bids: pl.Series) -> pl.Series:
    """A bid whose outcome never came says nothing about the price."""
    is_open = reader.is_empty("won") & (bids > 0)
    reader.findings.lacks[incomplete.OPEN_BIDS] += int(is_open.sum())
    reader.findings.recorded_bids += int((bids > 0).sum())
    return bids * ~is_open
