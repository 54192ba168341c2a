"""Reads a log: recognises its files, checks their rows, puts them in running order and assembles them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import polars as pl

from pacer._support.text import quote
from replay.errors import LogError
from replay.logs import incomplete, ordering
from replay.logs.assembly import Assembly, Numbering
from replay.logs.cells.cell_reader import CellReader
from replay.logs.findings import Findings
from replay.logs.formats.log_format import AMOUNTS, ClickValues
from replay.logs.model import AuctionLog
from replay.logs.plausibility import Plausibility
from replay.logs.recognition import Inputs
from replay.logs.storage import conversion
from replay.logs.storage.large import LargeLog

_MAY_LACK = {
    "bid": pl.lit(0.0),
    "market_price": pl.lit(math.nan),
    "floor": pl.lit(0.0),
    "click": pl.lit(0, pl.Int32),
}


@dataclass(frozen=True)
class Reading:
    log: AuctionLog | LargeLog
    findings: Findings
    was_sorted: bool
    """Its rows were not in running order."""


def read_inputs(inputs: Inputs, click_values: ClickValues) -> Reading:
    """Most logs are in order, and take one pass. One that proves not to be is read again, and sorted."""
    try:
        return _read(inputs, click_values, sort=False)
    except ordering.OutOfOrderError:
        pass
    return _read(inputs, click_values, sort=True)


def _read(inputs: Inputs, click_values: ClickValues, sort: bool) -> Reading:
    findings, numbering, plausibility = Findings(), Numbering(), Plausibility()
    assembly = Assembly(numbering, findings, renumber=sort)
    frames = _frames(inputs, click_values, numbering, findings, sort)
    for rows, starts in ordering.sort(frames, findings) if sort else ordering.as_they_come(frames):
        assembly.add(rows, starts)
        if inputs.format.name == "native":  # a published format has its own units, and its own oddities
            plausibility.add(rows)
    _note_sources(inputs, findings)
    if numbering.ids.is_empty():
        if findings.bad_rows:
            raise LogError(f"All {findings.bad_rows:,} rows are bad. The first: {findings.bad_examples[0]}")
        raise LogError(" ".join([f"{inputs.name} has no rows.", *findings.messages(warns=True)]))
    for remark in _remarks(inputs):
        findings.note(remark)
    first = inputs.files[0]
    plausibility.tell(
        inputs.name, findings, [] if "won" in {*first.positions, *first.options.columns} else first.ignored()
    )
    if click_values and not findings.used_click_values:
        findings.note("the value per click is not used, since no row takes its value from a pctr.")
    log = assembly.finish(inputs.format.rename, inputs.format.auction)
    said = findings.from_fleet
    from_fleet = True if True in said else False if said == {False} else None
    log = replace(log, _lacks=dict(+findings.lacks), from_fleet=from_fleet)
    return Reading(conversion.with_notes(log, [file.raw for file in inputs.files]), findings, sort)


def _note_sources(inputs: Inputs, findings: Findings) -> None:
    """Adds what the files tell of themselves to what their rows have."""
    if findings.lacks[incomplete.OPEN_BIDS] < incomplete.FEW_OPEN * findings.recorded_bids:
        del findings.lacks[incomplete.OPEN_BIDS]
    findings.torn_files = [
        *inputs.lost_recordings,
        *(name for file in inputs.files for name in file.raw.torn_parts()),
    ]
    findings.lacks[incomplete.TORN_FILES] += len(findings.torn_files)
    findings.lacks[incomplete.MISSING_FILES] += inputs.missing_files
    for file in inputs.files:
        if notes := conversion.notes_of(file.raw):
            findings.lacks.update(notes.lacks)
            findings.from_fleet.add(notes.from_fleet)
        elif "from_fleet" not in file.positions:
            findings.from_fleet.add(None)


def _frames(
    inputs: Inputs, click_values: ClickValues, numbering: Numbering, findings: Findings, sort: bool
) -> Iterator[pl.DataFrame]:
    """The good rows of every file, with the same columns throughout."""
    present = {column for file in inputs.files for column in file.positions}
    converted_auctions = files_before = 0
    if len({conversion.notes_of(file.raw) is None for file in inputs.files}) > 1:
        raise LogError(
            "Some of these files were written by pacer convert, which numbers auctions anew, and some were not. "
            "Convert them all, or none."
        )
    for file in inputs.files:
        lacking = present.intersection(_MAY_LACK) - file.positions.keys()
        added = [_MAY_LACK[name].alias(name) for name in lacking]
        if sort:  # in folders by campaign, an auction is meant to be in several files
            by_campaign = file.positions.get("campaign") in file.raw.from_folders
            added.append(pl.col("file") + (0 if by_campaign else files_before))
            files_before += len(file.raw.parts())
        # Each converted file numbers its auctions from 0.
        if (notes := conversion.notes_of(file.raw)) and "auction" not in file.options.columns:
            added.append(pl.col("auction") + converted_auctions)
            converted_auctions += notes.auctions
        for chunk in file.chunks():
            reader = CellReader(file, chunk, findings)
            cells = inputs.format.rows(reader, click_values)
            rows = reader.good_rows(pl.DataFrame(cells | {"file": reader.parts()} if sort else cells))
            if len(rows):
                rows = rows.with_columns(*added, campaign=numbering.number(rows["campaign"]))
                yield rows.select(sorted(rows.columns))


def _remarks(inputs: Inputs) -> Iterator[str]:
    yield from inputs.remarks
    for file in inputs.files:
        yield from file.assumed
        for remark in file.raw.remarks():
            yield remark if len(inputs.files) == 1 else f"in {file.name}, {remark}"
        wanted = {*AMOUNTS, *inputs.format.columns} - file.options.columns.keys()
        for ours, theirs in file.near_misses(wanted):
            yield f"ignoring the column {quote(theirs)}. To read it, pass --column {quote(f'{ours}={theirs}')}."
