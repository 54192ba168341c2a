"""iPinYou's `click price pCTR` files: one campaign, one auction on each line, and no header."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from replay.logs import native
from replay.logs.model import AuctionLog
from replay.logs.table import Table

_COLUMNS = {"column_1": "click", "column_2": "market_price", "column_3": "pctr"}


def recognises(table: Table) -> bool:
    """Three columns, or a fourth to ignore."""
    return table.frame.columns[:3] == list(_COLUMNS) and table.frame.width <= 4


def read(table: Table, click_values: native.ClickValues) -> AuctionLog:
    frame = table.frame.select(list(_COLUMNS)).rename(_COLUMNS)
    frame = frame.with_columns(auction=pl.int_range(pl.len()), campaign=pl.lit(Path(table.name).stem))
    table = replace(table, frame=frame)
    prices = table.amounts("market_price")
    table.reject("market_price", prices.is_null(), "is not a price")
    return replace(native.read(table, click_values), logged_spend=np.array([prices.sum()], np.float64))
