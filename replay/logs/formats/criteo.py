"""Criteo's attribution data: impressions that were won, with what each cost and whether an order followed."""

import polars as pl

from replay.logs.cells.cell_reader import CellReader
from replay.logs.formats.log_format import ClickValues, LogFormat, common_rows


def _rows(reader: CellReader, click_values: ClickValues) -> dict[str, pl.Series]:
    campaign = reader.ids("campaign")
    value = click_values.of(campaign) * reader.counts("click")
    reader.findings.used_click_values |= bool(click_values)
    if value.has_nulls() and "value" not in reader:
        reader.column_map.require("attribution")
        # cpo has a meaning only where an order was attributed.
        attributed, cpo = reader.counts("attribution") > 0, reader.numbers("cpo")
        reader.reject(
            "cpo", attributed & ~cpo.is_between(0, 1e100).fill_null(False), "is not a number from 0 to 1e+100"
        )
        value = value.fill_null(pl.select(pl.when(attributed).then(cpo).otherwise(0.0)).to_series())
    rows = common_rows(reader, click_values, campaign, value)
    return rows | {"paid": reader.amounts("market_price", required=True), "time": reader.times(unit="s")}


FORMAT = LogFormat(
    "criteo",
    {
        "campaign": "campaign",
        "time": "timestamp",
        "market_price": "cost",
        "cpo": "cpo",
        "attribution": "attribution",
    },
    ("campaign", "time", "click", "market_price", "cpo"),
    _rows,
    numeric=("cpo", "attribution"),
)
