"""The native log: one row for each campaign in each auction."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from replay._columns import Columns
from replay.errors import LogError, SettingsError, quote, warn
from replay.logs.model import AuctionLog, Floats
from replay.logs.table import Table

NUMERIC = ("value", "bid", "pctr", "market_price", "floor", "click")


@dataclass(frozen=True)
class ClickValues:
    """What a click is worth: to the campaigns named, and to the rest."""

    default: float | None = None
    by_campaign: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.default is not None and not 0 <= self.default <= 1e100:
            raise SettingsError(
                f"The value per click must be a finite number, 0 or more, not {self.default}."
            )

    def __bool__(self) -> bool:
        return self.default is not None or bool(self.by_campaign)


def recognises(table: Table) -> bool:
    return "auction" in table or "campaign" in table


def read(table: Table, click_values: ClickValues) -> AuctionLog:
    table.require("auction", "campaign")
    campaign_ids, campaign = _number(table.ids("campaign"))
    ids = tuple(campaign_ids.cast(pl.String))
    rows = pl.DataFrame({"campaign": campaign, "value": _values(table, click_values, ids, campaign)})
    for name in ("bid", "market_price", "floor"):
        if name in table:
            rows = rows.with_columns(table.amounts(name).fill_null(0).alias(name))
    if "click" in table:
        rows = rows.with_columns(click=table.counts("click"))
    if "time" in table:
        rows = rows.with_columns(time=table.times("time"))
    rows, starts = _in_running_order(rows, table.ids("auction"))

    shared: dict[str, Any] = {
        name: _per_auction(table, rows, name, starts) for name in ("market_price", "floor", "time")
    }
    repeats = Columns(starts, _array(rows, "campaign"), _array(rows, "value"), len(ids)).outbid_repeats()
    if len(repeats):
        warn(
            f"{table.name}: {len(repeats):,} rows repeat a campaign within an auction, the first for "
            f"{quote(ids[rows['campaign'][int(repeats[0])]])}. Each campaign keeps its highest row."
        )
        rows = rows.filter(~pl.int_range(pl.len(), dtype=pl.Int64).is_in(pl.Series(repeats).implode()))
        starts = starts - np.searchsorted(np.sort(repeats), starts)
    own = {name: _array(rows, name) for name in ("campaign", "value", "bid", "click") if name in rows}
    return AuctionLog(ids, starts, **own, **shared)


def _array(rows: pl.DataFrame, name: str) -> NDArray[Any]:
    return rows[name].to_numpy()


def _number(ids: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The distinct ids in order of first appearance, and each row's index among them."""
    distinct = ids.unique(maintain_order=True)
    return distinct, ids.replace_strict(distinct, pl.int_range(len(distinct), dtype=pl.Int32, eager=True))


def _values(table: Table, click_values: ClickValues, ids: tuple[str, ...], campaign: pl.Series) -> pl.Series:
    """Each row's `value`, else `pctr` × the value per click, else `bid`."""
    candidates = {}
    if "value" in table:
        candidates["value"] = table.amounts("value")
    if click_values and "pctr" in table:
        per_click = [click_values.by_campaign.get(name, click_values.default) for name in ids]
        candidates["pctr"] = table.amounts("pctr", most=1) * pl.Series(per_click, dtype=pl.Float64).gather(
            campaign
        )
    if click_values and ("pctr" not in table or ("value" in table and not candidates["value"].has_nulls())):
        warn(f"{table.name}: the value per click is not used, since no row takes its value from a pctr.")
    if "bid" in table:
        candidates["bid"] = table.amounts("bid")
    if not candidates:
        if "pctr" in table:
            raise LogError(
                f"{table.name} has click rates but no values. Give a click's worth: --value-per-click."
            )
        table.require("value")
    values = pl.select(pl.coalesce(candidates.values())).to_series()
    table.reject(next(iter(candidates)), values.is_null(), "has no value_per_click to go with it")
    return values


def _in_running_order(rows: pl.DataFrame, auction: pl.Series) -> tuple[pl.DataFrame, NDArray[np.int64]]:
    """Rows grouped by auction, in order of time and then of first appearance, and where each auction starts."""
    starts = _run_starts(auction)
    grouped = auction.gather(starts[:-1]).n_unique() == len(starts) - 1
    if grouped and ("time" not in rows or rows["time"].is_sorted()):
        return rows, starts
    first = {"first_row": pl.int_range(pl.len()).cast(pl.Int64)}
    rows = rows.with_columns(auction=auction, **first).with_columns(
        pl.col(name).min().over("auction") for name in ("first_row", "time") if name in rows or name in first
    )
    rows = rows.sort([name for name in ("time", "first_row") if name in rows], maintain_order=True)
    return rows, _run_starts(rows["first_row"])


def _run_starts(ids: pl.Series) -> NDArray[np.int64]:
    changes = (ids.slice(1) != ids.slice(0, len(ids) - 1)).arg_true().to_numpy()
    return np.concatenate([[0], changes.astype(np.int64) + 1, [len(ids)]])


def _per_auction(table: Table, rows: pl.DataFrame, name: str, starts: NDArray[np.int64]) -> Floats | None:
    if name not in rows:
        return None
    cells = rows[name].to_numpy()
    if name == "time":
        return cells[starts[:-1]]
    highest: Floats = np.maximum.reduceat(cells, starts[:-1])
    differing = np.count_nonzero(
        np.minimum.reduceat(np.where(cells > 0, cells, math.inf), starts[:-1]) < highest
    )
    if differing:
        warn(
            f'{table.name}: rows disagree on "{name}" in {differing:,} auctions. The highest applies to all.'
        )
    return highest
