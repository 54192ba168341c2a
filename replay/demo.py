"""The demo's day: the synthetic market on clock time, run once paced and once unpaced."""

from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
import polars as pl

from replay.frames import Tables, as_rows
from replay.logs.model import Floats
from replay.logs.synthetic import SyntheticMarket, synthetic_market
from replay.results import ReplayResult
from replay.runner import Progress, run

MIDNIGHT = datetime(2030, 3, 4, tzinfo=UTC)  # any day would do; this is the live tutorial's
BILL_DELAY_SECONDS = 20  # the live tutorial's too, and well within the default hold of 60
HOURS = 24
_HOUR_SECONDS = 3600
# A plain curve, fitted to no log: quietest at 04:00, and four times as busy twelve hours later.
_QUIETEST_HOUR, _SWING = 4, 0.6
TRAFFIC: Floats = 1 - _SWING * np.cos(2 * np.pi * (np.arange(HOURS) + 0.5 - _QUIETEST_HOUR) / HOURS)
"""Each hour's auctions, against the mean hour's."""


@dataclass(frozen=True)
class Side:
    """What the campaigns did in one of the two runs. A budget is *tight* if it ran out in the unpaced run."""

    value: float
    spend: float
    liquid_welfare: float
    tight_value: float
    other_value: float
    ran_out_early: int
    """How many campaigns had that trouble."""
    half_ran_out_by: datetime | None
    """When half of the tight budgets had run out. None if they never had."""


@dataclass(frozen=True, eq=False)
class Demo(Tables):
    paced: ReplayResult
    unpaced: ReplayResult
    times: Floats
    """Of each auction, in epoch seconds."""
    shades: bool
    """Whether the paced run learned its first-price bids."""

    @cached_property
    def tight(self) -> pl.Series:
        """For each campaign, whether its budget ran out in the unpaced run."""
        return self.unpaced.campaigns["ran_out_at"].is_not_null()

    @cached_property
    def sides(self) -> dict[str, Side]:
        return {"paced": self._side(self.paced), "unpaced": self._side(self.unpaced)}

    def gain(self, figure: str) -> float | None:
        """Paced over unpaced, less 1, for a field of `Side`. None where that would divide by 0."""
        paced, unpaced = (float(getattr(side, figure)) for side in self.sides.values())
        return paced / unpaced - 1 if unpaced else None

    @cached_property
    def hours(self) -> pl.DataFrame:
        """What the tight budgets spent in each `hour`, `paced` and `unpaced`."""
        spend = {"paced": self._hourly_spend(self.paced), "unpaced": self._hourly_spend(self.unpaced)}
        return pl.DataFrame({"hour": np.arange(HOURS), **spend})

    def tables(self) -> dict[str, pl.DataFrame]:
        comparison = pl.DataFrame(
            [{"run": name, **asdict(side)} for name, side in self.sides.items()],
            schema_overrides={"half_ran_out_by": pl.Datetime("us", "UTC")},
        )
        return self.paced.tables() | {"comparison": comparison, "hours": self.hours}

    def to_dict(self) -> dict[str, Any]:
        """The object that `pacer demo --json` prints: the paced replay's, and the `comparison`."""
        comparison = {
            **{row.pop("run"): row for row in as_rows(self.tables()["comparison"])},
            "value_gain": self.gain("value"),
            "tight_budgets": self.tight.sum(),
            "tight_value_gain": self.gain("tight_value"),
            "hours": as_rows(self.hours),
        }
        return self.paced.to_dict() | {"comparison": comparison}

    def _side(self, result: ReplayResult) -> Side:
        campaigns, tight = result.campaigns, result.campaigns.filter(self.tight)
        auctions = tight["ran_out_at"].sort(nulls_last=True)[(len(tight) - 1) // 2] if len(tight) else None
        return Side(
            value=float(campaigns["value"].sum()),
            spend=result.market.revenue,
            liquid_welfare=result.market.liquid_welfare,
            tight_value=float(tight["value"].sum()),
            other_value=float(campaigns.filter(~self.tight)["value"].sum()),
            ran_out_early=len(campaigns.filter(trouble="early")),
            half_ran_out_by=None
            if auctions is None
            else datetime.fromtimestamp(self.times[auctions - 1], UTC),
        )

    def _hourly_spend(self, result: ReplayResult) -> Floats:
        """The trace has a point every so many auctions, so an hour's ends are read off between points."""
        spend = (
            result.trace["spend"].to_numpy().reshape(len(self.tight), -1)[self.tight.to_numpy()].sum(axis=0)
        )
        hours = MIDNIGHT.timestamp() + _HOUR_SECONDS * np.arange(HOURS + 1)
        auctions = result.trace["auction"][: len(spend)].to_numpy()
        so_far: Floats = np.interp(np.searchsorted(self.times, hours), [0, *auctions], [0, *spend])
        return np.diff(so_far)


def synthetic_day(**size: int) -> SyntheticMarket:
    """`synthetic_market`'s auctions, from a day's first second to its last, with its budgets as daily ones."""
    log, campaigns = synthetic_market(**size)
    passed = np.insert(TRAFFIC.cumsum(), 0, 0)
    seconds = np.interp(
        np.linspace(0, passed[-1], log.auctions), passed, _HOUR_SECONDS * np.arange(HOURS + 1)
    )
    last = (MIDNIGHT + timedelta(hours=HOURS, seconds=-1)).timestamp()
    times = np.minimum(MIDNIGHT.timestamp() + seconds, last)
    return SyntheticMarket(replace(log, time=times), campaigns.rename({"budget": "daily_budget"}))


def run_demo(size: dict[str, int], options: dict[str, Any], progress: Progress) -> Demo:
    """`size` has `synthetic_market`'s arguments, and `options` any of `run`'s `algorithm`, `auction` and `slots`."""
    progress("Generating", 0.0)
    started = perf_counter()
    log, campaigns = synthetic_day(**size)
    generated = perf_counter() - started
    both: dict[str, Any] = {**options, "bill_delay": BILL_DELAY_SECONDS, "traffic": TRAFFIC.tolist()}
    # docs/rules.md advises learned bids at first price. `throttle` bids all or nothing, so it cannot have them.
    shades = options.get("auction") == "first-price" and options.get("algorithm") != "throttle"
    pacing: dict[str, Any] = {**both, "bid_shading": "value"} if shades else both
    # `pace=inf` makes the same bids, but then plans to run out, so no campaign would be found to have done so early.
    whole_values: dict[str, Any] = {**both, "algorithm": "sgd", "max_multiplier": 0.0}
    paced, unpaced = (
        run(log, campaigns, progress=progress, **settings) for settings in (pacing, whole_values)
    )
    assert log.time is not None
    return Demo(replace(paced, seconds=replace(paced.seconds, read=generated)), unpaced, log.time, shades)
