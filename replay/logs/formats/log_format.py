"""What a format declares, and the ways to a row's value that formats share."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath

import polars as pl

from pacer._support.text import printable
from replay.errors import LogError
from replay.logs.cells.cell_reader import CellReader

AMOUNTS = ("value", "pctr", "bid", "market_price", "floor", "click")
"""Every format reads these where a file has them, or --column names them."""


@dataclass(frozen=True)
class ClickValues:
    """What a click is worth: to the campaigns named, and to the rest."""

    default: float | None = None
    by_campaign: dict[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.default is not None or bool(self.by_campaign)

    def of(self, campaign: pl.Series) -> pl.Series:
        if not self.by_campaign:
            return pl.repeat(self.default, len(campaign), dtype=pl.Float64, eager=True)
        return campaign.cast(pl.String).replace_strict(
            self.by_campaign, default=self.default, return_dtype=pl.Float64
        )


@dataclass(frozen=True)
class LogFormat:
    name: str
    columns: Mapping[str, str]
    """Our name for each of its columns that is read."""
    required: tuple[str, ...]
    """Of our names. A file that has all of these is in this format."""
    rows: Callable[[CellReader, ClickValues], dict[str, pl.Series]]
    """Gives `campaign` and `value`, and any of `auction` (else each row is one), `bid`, `click`, `market_price`,
    `floor`, `won`, `time`, `step` (an order that is no time), `paid` and `budget`."""
    numeric: tuple[str, ...] = ()
    """Of our names, beyond `AMOUNTS`."""
    header_for: Callable[[Sequence[str]], Sequence[str] | None] = lambda first_row: None
    """The columns of a file that has no header, if its first row is in this format."""
    auction: str | None = None
    """The kind of auction that the log is from."""
    rename: Callable[[list[str]], list[str]] = lambda campaign_ids: campaign_ids


class NoValueError(LogError):
    """The log has click rates, and nothing says what a click is worth."""


def common_rows(
    reader: CellReader, click_values: ClickValues, campaign: pl.Series, fallback: pl.Series | None = None
) -> dict[str, pl.Series]:
    """A row's value is its `value`, else `pctr` × the value per click, else `fallback`, else its bid."""
    rows = {name: reader.amounts(name) for name in ("bid", "market_price", "floor") if name in reader}
    candidates = {"value": reader.amounts("value")} if "value" in reader else {}
    if click_values and "pctr" in reader:
        candidates["pctr"] = reader.amounts("pctr", most=1) * click_values.of(campaign)
        used = candidates["value"].is_null() if "value" in reader else candidates["pctr"].is_not_null()
        reader.findings.used_click_values |= bool(used.any())
    if fallback is not None:
        candidates["fallback"] = fallback
    elif "bid" in reader:
        # Where bids are the only values, an empty one is no bid and not a missing value.
        if candidates:
            wanting = (
                pl.select(pl.coalesce(candidates.values())).to_series().is_null() & rows["bid"].is_not_null()
            )
            reader.count("{} rows have no value, so their bid stands for it.", wanting)
        elif "pctr" in reader:
            unused = "{} rows are valued at their bid, since their pctr has no --value-per-click."
            reader.count(unused, rows["bid"].is_not_null())
        candidates["bid"] = rows["bid"] if candidates else rows["bid"].fill_null(0)
    if not candidates:
        if "pctr" in reader:
            raise NoValueError(
                f"{reader.name} has click rates but no values. Give a click's worth: --value-per-click."
            )
        reader.column_map.require("value")
    value, *others = candidates.values()
    for other in others:
        value = value.fill_null(other)
    if value.has_nulls():
        if "pctr" in candidates:
            unpriced = (
                value.is_null()
                & click_values.of(campaign).is_null()
                & reader.numbers("pctr", percent=True).is_not_null()
            )
            reader.reject("pctr", unpriced, "has no value_per_click to go with it")
        reader.reject(
            "pctr" if next(iter(candidates)) == "pctr" else "value", value.is_null(), "is not a number"
        )
    # What an empty price or floor means depends on the auction's other rows.
    rows = {name: cells.fill_null(0 if name == "bid" else math.nan) for name, cells in rows.items()}
    rows |= {"campaign": campaign, "value": value}
    if "click" in reader:
        rows["click"] = reader.counts("click")
    return rows


def named_after_file(reader: CellReader) -> pl.Series:
    """One campaign, called by the file's name without its endings."""
    name = re.sub(r"(?i)(\.\w+)?(\.gz|\.zstd?|\.bz2|\.xz|\.zip)?$", "", PurePath(reader.name).name, count=1)
    return pl.repeat(printable(name or reader.name), len(reader), dtype=pl.String, eager=True)
