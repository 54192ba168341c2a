"""Criteo's attribution data: impressions that were won, with what each cost and whether an order followed."""

import polars as pl

from replay.logs.cells.cell_reader import Table
from replay.logs.formats.log_format import ClickValues, Format, common_rows


def _rows(table: Table, click_values: ClickValues) -> dict[str, pl.Series]:
    campaign = table.ids("campaign")
    value = click_values.of(campaign) * table.counts("click")
    table.findings.used_click_values |= bool(click_values)
    if value.has_nulls() and "value" not in table:
        table.binding.require("attribution")
        # cpo has a meaning only where an order was attributed.
        attributed, cpo = table.counts("attribution") > 0, table.numbers("cpo")
        table.reject(
            "cpo", attributed & ~cpo.is_between(0, 1e100).fill_null(False), "is not a number from 0 to 1e+100"
        )
        value = value.fill_null(pl.select(pl.when(attributed).then(cpo).otherwise(0.0)).to_series())
    rows = common_rows(table, click_values, campaign, value)
    return rows | {"paid": table.amounts("market_price", required=True), "time": table.times(unit="s")}


FORMAT = Format(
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
