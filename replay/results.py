"""What a replay returns."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from replay.errors import SettingsError
from replay.measures.regret import Hindsight
from replay.measures.welfare import Bounds

WRITERS: dict[str, Callable[["ReplayResult", Path], object]] = {}
"""The package fills this in from `replay.report`, which reads results and so cannot be imported here."""


@dataclass(frozen=True)
class MarketResult:
    auction: str
    slots: tuple[float, ...]
    auctions: int
    bids: int
    """The log's rows: one for each campaign in each auction."""
    revenue: float
    """What the campaigns paid. Outside bidders are not counted."""
    liquid_welfare: float
    optimal_welfare: Bounds
    outside_prices: bool
    """Market prices or floors apply. The optimum ignores them, so half of it is not promised."""


@dataclass(frozen=True)
class Seconds:
    read: float
    replay: float
    measure: float


@dataclass(frozen=True, eq=False)
class ReplayResult:
    campaigns: pl.DataFrame
    """One row for each campaign. docs/replay.md lists the columns."""
    market: MarketResult
    seconds: Seconds
    trace: pl.DataFrame = field(repr=False)
    """Each campaign's `auctions`, `spend`, `planned` spend and `multiplier` once `auction` auctions had run."""
    _hindsight: Hindsight = field(repr=False)

    def regret(self, utility_weight: float) -> pl.DataFrame:
        """Regret for γ·utility + (1−γ)·value, against the fixed multiplier that is best for that mix."""
        if not 0 <= utility_weight <= 1:
            raise SettingsError(f"The utility weight must be from 0 to 1, not {utility_weight}.")
        value, spend = self.campaigns["value"].to_numpy(), self.campaigns["spend"].to_numpy()
        return self.campaigns.select("campaign").with_columns(
            achieved=value - utility_weight * spend,
            best=self._hindsight.best(utility_weight),
            regret=self._hindsight.regret(utility_weight, value, spend),
        )

    def write_report(self, path: str | os.PathLike[str]) -> None:
        """One HTML file that opens offline."""
        WRITERS["report"](self, Path(path))

    def export(self, path: str | os.PathLike[str]) -> None:
        """The campaigns as CSV or Parquet, by the path's suffix, with the trace and the market beside them."""
        WRITERS["export"](self, Path(path))

    def to_dict(self) -> dict[str, Any]:
        """The object that `pacer replay --json` prints."""
        return {
            "campaigns": self.campaigns.to_dicts(),
            "market": asdict(self.market),
            "seconds": asdict(self.seconds),
        }
