"""AuctionNet. A budget lasts one delivery period, so an advertiser is a campaign of its own in each."""

from collections.abc import Sequence

import polars as pl

from replay.logs.cells.cell_reader import CellReader
from replay.logs.formats.log_format import ClickValues, LogFormat, common_rows

_HEADER = (
    *("deliveryPeriodIndex", "advertiserNumber", "advertiserCategoryIndex", "budget", "CPAConstraint"),
    *("timeStepIndex", "remainingBudget", "pvIndex", "pValue", "pValueSigma", "bid", "xi", "adSlot", "cost"),
    *("isExposed", "conversionAction", "leastWinningCost", "isEnd"),
)
_REQUIRED = ("deliveryPeriodIndex", "timeStepIndex", "pvIndex", "advertiserNumber", "pValue", "CPAConstraint")
_READ = (*_REQUIRED, "budget", "cost", "isExposed")
_MOST_STEPS = 1e6


def _index(reader: CellReader, column: str, most: float) -> pl.Series:
    """The published files write these as 7.0."""
    cells = reader.amounts(column, most, required=True)
    reader.reject(column, cells != cells.round(), "is not a whole number")
    return cells.cast(pl.Int64, strict=False)


def _rows(reader: CellReader, click_values: ClickValues) -> dict[str, pl.Series]:
    period, step = (_index(reader, name, _MOST_STEPS - 1) for name in _REQUIRED[:2])
    view, advertiser = (_index(reader, name, 2**53) for name in _REQUIRED[2:4])
    ids = pl.select(
        auction=pl.format("{}/{}/{}", period, step, view), campaign=pl.format("{}/{}", period, advertiser)
    )
    value = reader.amounts("pValue", required=True) * reader.amounts("CPAConstraint", 1e90, required=True)
    rows = common_rows(reader, click_values, ids["campaign"], value)
    rows |= {"auction": ids["auction"], "step": period * _MOST_STEPS + step}
    if "budget" in reader:
        rows["budget"] = reader.amounts("budget", required=True)
    if "cost" in reader and "isExposed" in reader:  # a slot that is won but not shown is free
        rows["paid"] = (reader.amounts("cost") * reader.amounts("isExposed", most=1)).fill_null(0)
    return rows


def _header_for(first_row: Sequence[str]) -> Sequence[str] | None:
    flags = (first_row[_HEADER.index(name)] for name in ("xi", "isExposed", "isEnd"))
    fits = len(first_row) == len(_HEADER) and all(flag in ("0", "1", "0.0", "1.0") for flag in flags)
    return _HEADER if fits else None


def _rename(ids: list[str]) -> list[str]:
    """With one period, an advertiser's number is enough."""
    periods, _, advertisers = zip(*(name.partition("/") for name in ids), strict=True)
    return list(advertisers) if len(set(periods)) == 1 else ids


FORMAT = LogFormat(
    "auctionnet",
    {name: name for name in _READ},
    _REQUIRED,
    _rows,
    numeric=_READ,
    header_for=_header_for,
    auction="gsp",
    rename=_rename,
)
