"""What a replay returns."""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from replay.errors import SettingsError
from replay.frames import Tables, as_rows, write_deployment
from replay.measures.diagnosis import OVERFUNDED
from replay.measures.regret import Hindsight
from replay.measures.welfare import Bounds

WRITERS: dict[str, Callable[["ReplayResult", Path], object]] = {}
"""The package fills this in from `replay.report`, which reads results and so cannot be imported here."""


def gains(ours: Mapping[str, float], theirs: Mapping[str, float]) -> dict[str, float | None]:
    """Each total over theirs, less 1, and the same for the cost of a click. None where that would divide by 0."""
    found = {name: ours[name] / theirs[name] - 1 if theirs[name] else None for name in ours}
    cost, their_cost = (side["spend"] / side["clicks"] if side["clicks"] else 0 for side in (ours, theirs))
    return found | {"cost_per_click": cost / their_cost - 1 if cost and their_cost else None}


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
    fleet: bool = False
    """The campaigns were one fleet, which sent one bid to each auction."""


@dataclass(frozen=True)
class Seconds:
    read: float
    replay: float
    measure: float


@dataclass(frozen=True, eq=False)
class ReplayResult(Tables):
    campaigns: pl.DataFrame
    """One row for each campaign. docs/replay.md lists the columns."""
    market: MarketResult
    seconds: Seconds
    trace: pl.DataFrame = field(repr=False)
    """Each campaign's `auctions`, `spend`, `planned` spend and `multiplier` once `auction` auctions had run."""
    _hindsight: Hindsight = field(repr=False)
    curves: pl.DataFrame = field(default_factory=pl.DataFrame, repr=False)
    """For each `campaign` and `scale` of its budget: that `budget`, and the most `value` that it could buy."""
    settings: pl.DataFrame = field(default_factory=pl.DataFrame, repr=False)
    """Each paced campaign's settings, with its steady multiplier as a warm start."""
    groups: pl.DataFrame = field(default_factory=pl.DataFrame, repr=False)
    """Each group's `name`, the `group` that it lies in, its `budget`, and its `wins`, `spend` and `value`."""
    _incomplete: str | None = field(default=None, repr=False)
    """What the log is known to lack, for the report and the JSON."""

    @property
    def troubled(self) -> pl.DataFrame:
        """The badly paced campaigns, the furthest from its plan first."""
        rows = self.campaigns.filter(pl.col("trouble").is_not_null())
        return rows.sort("plan_distance", descending=True, maintain_order=True)

    @property
    def overfunded(self) -> pl.DataFrame:
        """The campaigns with more budget than they could use even at full value, the most left over first."""
        rows = self.campaigns.filter(OVERFUNDED)
        return rows.sort(pl.col("budget") - pl.col("spend"), descending=True, maintain_order=True)

    @property
    def spent_share(self) -> float | None:
        """Spend ÷ budget over the campaigns that are not `overfunded`. None if those have no budget."""
        spend, budget = self.campaigns.filter(~OVERFUNDED).select("spend", "budget").sum().row(0)
        return spend / budget if budget else None

    @property
    def against_logged(self) -> dict[str, float | None] | None:
        """The gain on the logged bids under the same budgets, as shares: 0.1 is 10% more. None with no logged bids."""
        if "logged_value" not in self.campaigns.columns:
            return None
        names = ("value", "spend", "wins", "clicks")
        ours, theirs = (
            {name: float(self.campaigns[prefix + name].sum()) for name in names} for prefix in ("", "logged_")
        )
        return gains(ours, theirs)

    @property
    def estimated_share(self) -> float | None:
        """The share of the spend that rests on estimated prices. None for a log with no `won`."""
        if "estimated_spend" not in self.campaigns.columns:
            return None
        return min(float(self.campaigns["estimated_spend"].sum()) / (self.market.revenue or 1.0), 1.0)

    def tables(self) -> dict[str, pl.DataFrame]:
        market = asdict(self.market)
        market |= {f"optimal_welfare_{end}": bound for end, bound in market.pop("optimal_welfare").items()}
        market["slots"] = list(self.market.slots)
        return {
            "campaigns": self.campaigns,
            "trace": self.trace,
            "market": pl.DataFrame([market]).with_columns(spent_share=pl.lit(self.spent_share, pl.Float64)),
            "curves": self.curves,
            **({"groups": self.groups} if len(self.groups) else {}),
        }

    def _headline(self) -> tuple[str, pl.DataFrame]:
        troubled, count = self.troubled, len(self.campaigns)
        rows = (
            troubled if len(troubled) else self.campaigns.sort("spend", descending=True, maintain_order=True)
        )
        text = f"{self.market.auctions:,} {self.market.auction} auctions. Badly paced: {len(troubled):,} of {count:,}."
        if overfunded := len(self.overfunded):
            text += f" More budget than they can use: {overfunded:,}."
        return text, rows.select(
            "campaign", "trouble", "reason", "budget", "spend", "value", "marginal_return"
        )

    def write_settings(self, path: str | os.PathLike[str]) -> None:
        """Write `settings` as a CSV or Parquet table for `pacer apply`."""
        write_deployment(self.settings, path)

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
        """The campaigns as CSV or Parquet, by the path's suffix, with the other tables beside them."""
        WRITERS["export"](self, Path(path))

    def to_dict(self) -> dict[str, Any]:
        """The object that `pacer replay --json` prints."""
        return {
            "campaigns": as_rows(self.campaigns),
            **({"groups": as_rows(self.groups)} if len(self.groups) else {}),
            "market": asdict(self.market),
            "seconds": asdict(self.seconds),
            "against_logged": self.against_logged,
            "estimated_share": self.estimated_share,
            "overfunded": self.overfunded["campaign"].to_list(),
            "spent_share": self.spent_share,
            "incomplete": self._incomplete,
        }
