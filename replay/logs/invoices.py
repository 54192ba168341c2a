"""Reads an exchange's invoice, in any layout that a table may have."""

from collections.abc import Collection

import polars as pl

from pacer.shared.invoices import COLUMNS, Row
from replay.errors import LogError
from replay.logs.cells import doubts
from replay.logs.cells.assuming import assume
from replay.logs.cells.cell_reader import CellReader, unguarded_names
from replay.logs.cells.column_map import ColumnMap
from replay.logs.cells.dates import read_dates
from replay.logs.cells.names import INVOICE_NAMES, all_names
from replay.logs.cells.totals import drop_totals, marked_rows, sounds_like_totals
from replay.logs.cells.twins import stored_spellings
from replay.logs.files import open_table
from replay.logs.findings import Findings
from replay.logs.options import PER_UNIT, ReadOptions
from replay.logs.sources import Source


def read_invoice(source: Source, options: ReadOptions, stored: Collection[str]) -> list[Row]:
    """Campaigns are spelled as the `stored` ones are. Its other columns are passed over."""
    raw = open_table(source, "the invoice", {*all_names(INVOICE_NAMES), *options.columns.values()}, options)
    if not raw.header:
        raise LogError(f"{raw.name} has no header. Put one above its rows, such as campaign,day,spend.")
    doubts.check_named_columns(raw, options, COLUMNS)
    if options.units.keys() - {"spend", "time"} or "cpm" in options.units.get("spend", ""):
        raise LogError("An invoice has a unit only for its spend, as in spend=micros, or time=excel.")
    options, assumed = assume(raw.name, raw.header, INVOICE_NAMES, COLUMNS, options)
    columns = {name: name for name in COLUMNS} | dict(options.columns)
    column_map, findings = ColumnMap(raw, raw.header, columns, ["spend"], options, whole=True), Findings()
    column_map.require(*COLUMNS)
    rows = [
        row
        for chunk in column_map.chunks()
        for row in _read_rows(CellReader(column_map, chunk, findings), stored)
    ]
    for remark in (*assumed, *raw.remarks()):
        findings.note(remark)
    findings.warn(raw.name)
    names = stored_spellings(raw.name, {name for name, _, _ in rows}, stored)
    return [(names.get(name, name), day, spend) for name, day, spend in rows]


def _read_rows(reader: CellReader, stored: Collection[str]) -> list[Row]:
    drop_totals(reader, ["spend"], [], stored, strict=True)
    others = set(range(len(reader.column_map.header))) - {reader.column_map.positions["campaign"]}
    subtotals = marked_rows([sounds_like_totals(reader.text_at(at)) for at in others])
    reader.drop("{} rows hold a campaign's total, and were left out.", subtotals)
    doubts.check_unnamed_cells(reader, notes_allowed=True)
    doubts.check_amounts(reader, "spend")
    ids = reader.ids("campaign").cast(pl.String)
    days = (
        read_dates(reader, "day", ["day"])
        .str.extract(r"^(\d{4}-\d\d-\d\d)(?:T|$)")
        .str.to_date("%F", strict=False)
    )
    reader.reject("day", days.is_null(), "is not a date such as 2027-01-31. For 01/02/2027, see --date-order")
    spends = reader.numbers("spend")
    reader.reject("spend", ~spends.is_finite().fill_null(False), "is not an amount")
    rows = reader.good_rows(pl.DataFrame({"campaign": ids, "day": days, "spend": spends}), needs_all=True)
    scale = PER_UNIT[reader.options.units.get("spend", "plain")]
    rows = rows.with_columns(campaign=unguarded_names(rows["campaign"]))
    return [(name, day, spend / scale) for name, day, spend in rows.iter_rows()]
