"""The one form that every log takes once it is read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import polars as pl
from numpy.typing import NDArray

from replay.logs._columns import Columns

Floats = NDArray[np.float64]


@runtime_checkable
class Log(Protocol):
    """What a replay needs of a log. It need not be in memory, and its results do not depend on the batches."""

    @property
    def campaign_ids(self) -> tuple[str, ...]: ...
    @property
    def auctions(self) -> int: ...
    @property
    def has_bids(self) -> bool: ...
    @property
    def logged_spend(self) -> Floats | None: ...
    def rows_by_campaign(self) -> NDArray[np.int64]: ...
    def batches(self) -> Iterator["AuctionLog"]:
        """The same auctions on every call, in order. Each batch has at least one, and all of `campaign_ids`."""


def logged_budgets(log: Log) -> dict[str, float] | None:
    """Only a log that was read from a file can have any."""
    budgets = getattr(log, "logged_budgets", None)
    return None if budgets is None else dict(zip(log.campaign_ids, budgets.tolist(), strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class AuctionLog:
    """Auctions in the order that they run. Get one from `read_log`, and replay it any number of times.

    Auction `t` is rows `starts[t]` to `starts[t + 1]`, in which no campaign appears twice.
    """

    campaign_ids: tuple[str, ...]
    starts: NDArray[np.int64]
    campaign: NDArray[np.int32]
    """For each row, an index into `campaign_ids`."""
    value: Floats
    bid: Floats | None = None
    click: NDArray[np.int32] | None = None
    market_price: Floats | None = None
    """For each auction, like `floor` and `time`."""
    floor: Floats | None = None
    time: Floats | None = None
    """Epoch seconds."""
    logged_spend: Floats | None = None
    """For each campaign, where the format records what was paid."""
    logged_budgets: Floats | None = None
    """For each campaign, where the format records its budget."""
    logged_auction: str | None = None
    """The kind of auction, where the format implies one."""
    won: NDArray[np.bool_] | None = None
    """For each row, whether its logged bid won. With it, a `market_price` that is not known is NaN."""
    own_floor: Floats | None = None
    """For each row, where an auction's buyers have different floors. `floor` is then the lowest."""
    known_from: Floats | None = None
    """For each auction, once its price has been estimated: the least bid that is known to win; else 0."""
    from_fleet: bool | None = None
    """Whether a `Recorder` wrote any of it for a `Fleet`. None where the log does not say."""
    _lacks: Mapping[str, int] | None = None
    """What it is known to lack, by the kinds in `incomplete`."""

    @property
    def auctions(self) -> int:
        return len(self.starts) - 1

    @property
    def rows(self) -> int:
        return len(self.campaign)

    @property
    def has_bids(self) -> bool:
        return self.bid is not None

    @property
    def has_outcomes(self) -> bool:
        return self.won is not None

    def rows_by_campaign(self) -> NDArray[np.int64]:
        return self._columns.rows_by_campaign()

    def batches(self) -> Iterator["AuctionLog"]:
        yield self

    @property
    def _reserve(self) -> Floats:
        """For each auction, the least bid that wins and the least price paid."""
        prices = [price for price in (self.market_price, self.floor) if price is not None]
        return np.maximum.reduce(prices) if prices else np.zeros(self.auctions)

    @cached_property
    def _columns(self) -> Columns:
        reserve = None if self.market_price is None and self.floor is None else self._reserve
        count = len(self.campaign_ids)
        return Columns(
            self.starts,
            self.campaign,
            self.value,
            count,
            self.bid,
            self.click,
            reserve,
            self.time,
            self.own_floor,
            self.floor,
        )

    def load(self) -> "AuctionLog":
        """The whole log in memory, which this one is already."""
        return self

    def to_frame(self) -> pl.DataFrame:
        """The log in the native layout, with auctions numbered from 0."""
        auction = np.repeat(np.arange(self.auctions), np.diff(self.starts))
        columns: dict[str, Any] = {
            "auction": auction,
            "campaign": pl.Series(self.campaign_ids, dtype=pl.String).gather(self.campaign),
            "value": self.value,
            "bid": self.bid,
            "click": self.click,
        }
        for name in ("market_price", "floor", "time"):
            columns[name] = None if getattr(self, name) is None else getattr(self, name)[auction]
        if self.own_floor is not None:
            columns["floor"] = np.maximum(columns["floor"], self.own_floor)
        columns["won"] = self.won
        present = {name: column for name, column in columns.items() if column is not None}
        return pl.DataFrame(present, nan_to_null=True)

    def __getstate__(self) -> dict[str, Any]:
        return {name: field for name, field in vars(self).items() if name != "_columns"}

    def __repr__(self) -> str:
        return f"<AuctionLog: {self.auctions:,} auctions, {self.rows:,} rows, {len(self.campaign_ids):,} campaigns>"


Change = Callable[[Iterator[AuctionLog]], Iterator[AuctionLog]]


def changed(log: Log, change: Change, logged_spend: Floats | None) -> Log:
    """The same auctions and rows with other amounts. A log on disk is changed as it is read."""
    if isinstance(log, AuctionLog):
        return replace(next(change(log.batches())), logged_spend=logged_spend)
    return _Changed(log, change, log.campaign_ids, log.auctions, log.has_bids, logged_spend)


@dataclass(frozen=True, eq=False)
class _Changed:
    base: Log
    change: Change
    campaign_ids: tuple[str, ...]
    auctions: int
    has_bids: bool
    logged_spend: Floats | None

    @property
    def logged_budgets(self) -> Floats | None:
        return getattr(self.base, "logged_budgets", None)

    @property
    def from_fleet(self) -> bool | None:
        return getattr(self.base, "from_fleet", None)

    def rows_by_campaign(self) -> NDArray[np.int64]:
        return self.base.rows_by_campaign()

    def batches(self) -> Iterator[AuctionLog]:
        return self.change(self.base.batches())
