"""The pieces that more than one kind of report shows."""

import time
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from pacer._support.text import amount, counted
from replay.logs.model import Floats
from replay.preparation import LOGGED
from replay.report.page import GREY, INK, Bar, Bars, Note, Plot, Section
from replay.report.plots import Axis, Series, clock_time, percent, plot
from replay.results import ReplayResult

LEAD = Axis("spend − plan, of budget", percent)
PACED = pl.col("algorithm") != LOGGED
HAS_MULTIPLIER = PACED & (pl.col("algorithm") != "custom")

_LEAST_TO_FIT = 8
_MOST_DOTS = 600
_BINS = 10
_STRETCHES = 40


def share(part: float | None, whole: float = 1.0) -> str:
    if part is None or not whole:
        return "–"
    return f"{part / whole:,.1%}" if abs(part) < 1e4 * whole else f"{part / whole * 100:.3g}%"


def money(number: float | None) -> str:
    return "–" if number is None else amount(number)


def ratio(number: float | None) -> str:
    return "–" if number is None else f"{number:.3f}" if abs(number) < 1e5 else f"{number:.3g}"


def total(frame: pl.DataFrame, column: str) -> float:
    return float(frame[column].sum())


def incomplete(warning: str | None) -> list[Section]:
    """It goes first, since it bends every figure."""
    return [] if warning is None else [Section("An incomplete log", [Note("What it lacks", warning)])]


class Paths(NamedTuple):
    """A replay's trace, with a row for each campaign and a column for each of `x`: auctions run, or the time."""

    x: Floats
    axis: Axis
    spend: Floats
    planned: Floats
    multiplier: Floats

    @classmethod
    def of(cls, result: ReplayResult) -> "Paths":
        trace, count = result.trace, len(result.campaigns)
        spend, planned, multiplier = (trace[name].to_numpy().reshape(count, -1) for name in cls._fields[2:])
        if "time" not in trace.columns:
            x, axis = trace["auction"][: spend.shape[1]].cast(pl.Float64).to_numpy(), Axis("auctions run")
        else:
            times = trace["time"][: spend.shape[1]]
            x = times.dt.replace_time_zone(None).dt.epoch("us").to_numpy() / 1e6
            axis = Axis(f"time, {times[0]:%Y}, {getattr(times.dtype, 'time_zone', '')}", clock_time, "time")
        return cls(x, axis, spend, planned, multiplier)

    def label(self, point: int) -> str:
        if self.axis.scale != "time":
            return f"auction {self.x[point]:,.0f}"
        return f"{clock_time(self.x[point] // 86_400 * 86_400)} {time.strftime('%H:%M', time.gmtime(self.x[point]))}"

    @property
    def from_start(self) -> Floats:
        """With one point more in front, before the first auctions."""
        step = self.x[1] - self.x[0] if len(self.x) > 1 else 1.0
        return np.insert(self.x, 0, self.x[0] - step if self.axis.scale == "time" else 0)


def rows_where(campaigns: pl.DataFrame, condition: pl.Expr) -> list[int]:
    """Their places in the frame, the biggest spender first."""
    rows = campaigns.with_row_index().filter(condition)
    return rows.sort("spend", descending=True, maintain_order=True)["index"].to_list()


def quantiles(paths: Floats, levels: Sequence[float] | Floats) -> Floats:
    """Each is some campaign's own figure: interpolating towards an infinite one would give NaN."""
    return np.quantile(paths, levels, axis=0, method="nearest")


def smoothed(paths: Floats) -> Floats:
    """Means over stretches of the log. A multiplier jumps at every win, so raw paths bury one another."""
    stretches = np.array_split(paths, min(_STRETCHES, paths.shape[-1]), axis=-1)
    return np.stack([stretch.mean(axis=-1) for stretch in stretches], axis=-1)


def widening(label: str, series: Sequence[Series], shares: bool = False) -> Axis:
    """A linear axis, unless a few large figures would flatten the rest."""
    wide = any(np.any(np.abs(np.asarray(one.y)) > 8) for one in series)
    scale: Literal["linear", "log1p"] = "log1p" if wide else "linear"
    return Axis(label, percent, scale) if shares else Axis(label, scale=scale)


def ranked(figures: Floats, color: str, label: str | None = None) -> Series:
    """Campaigns from the least figure to the greatest. The extremes are cut, as they would set the scale."""
    levels = np.linspace(0.01, 0.99, 197)
    return Series(levels, quantiles(figures, levels), color, label)


def regret_shares(campaigns: pl.DataFrame) -> Floats:
    rows = campaigns.filter(pl.col("best_value") > 0)
    return (rows["value_regret"] / rows["best_value"]).to_numpy()


def regret_spread(series: Sequence[Series]) -> Plot:
    return plot(
        "Regret across campaigns",
        "Value regret as a share of each campaign's best value, from the 1st percentile to the 99th.",
        Axis("share of campaigns", percent),
        widening("regret, of best value", series, shares=True),
        [Series([0, 1], [0, 0], GREY, style="dotted"), *series],
    )


class Growth(NamedTuple):
    """Regrets against auctions, and the line ln regret = intercept + slope × ln auctions."""

    label: str
    color: str
    auctions: Floats
    regret: Floats
    fit: tuple[float, float] | None
    """The slope and the intercept."""

    @classmethod
    def across(cls, campaigns: pl.DataFrame, label: str, color: str) -> "Growth":
        auctions, regret = (
            campaigns[name].cast(pl.Float64).to_numpy() for name in ("auctions", "value_regret")
        )
        x, y = np.log(auctions[regret > 0]), np.log(regret[regret > 0])
        # A slope through campaigns of nearly one size would be noise.
        if len(x) < _LEAST_TO_FIT or np.ptp(x) < np.log(2):
            return cls(label, color, auctions, regret, None)
        slope, intercept = np.polyfit(x, y, 1)
        return cls(label, color, auctions, regret, (slope, intercept))


def regret_growth(title: str, caption: str, growths: Sequence[Growth], objective: str) -> Plot | Note:
    series: list[Series] = []
    thinned = False
    for growth in growths:
        positive = growth.regret > 0
        order = np.argsort(growth.auctions[positive], kind="stable")
        x, y = growth.auctions[positive][order], growth.regret[positive][order]
        if not len(x):
            continue
        if len(growths) == 1:
            step = -(-len(x) // _MOST_DOTS)
            thinned = step > 1
            series.append(Series(x[::step], y[::step], growth.color, style="cloud"))
        else:
            series.append(Series(_binned(x), _binned(y), growth.color, style="dots"))
        if growth.fit is None:
            series[-1] = series[-1]._replace(label=f"{growth.label}: no fit")
        else:
            slope, intercept = growth.fit
            ends, color = x[[0, -1]], INK if len(growths) == 1 else growth.color
            fitted = np.exp(intercept + slope * np.log(ends))
            series.append(Series(ends, fitted, color, f"{growth.label}: slope {slope:.3f}"))
    if not series:
        return Note(title, "No regret is above 0, so there is nothing to draw on a log scale.")
    if len(growths) > 1:
        caption += f" Dots are geometric means of up to {_BINS} groups, by auctions."
    if thinned:
        caption += " The dots are an even sample, and the fit uses all."
    if left_out := sum(int((growth.regret <= 0).sum()) for growth in growths):
        caption += f" Left out: {counted(left_out, 'regret')} of 0 or less."
    axes = Axis("the campaign's auctions", scale="log"), Axis(f"{objective} regret", scale="log")
    return plot(title, caption, *axes, series)


def regret_by_size(growths: Sequence[Growth]) -> Plot | Note:
    title = "Regret against auctions"
    if all(growth.fit is None for growth in growths):
        return Note(
            title,
            f"A fit needs {_LEAST_TO_FIT} paced campaigns with positive regret, one in at least twice the auctions "
            "of another. To measure the rate on this log, lengthen it with pacer study.",
        )
    caption = "Both scales are logarithmic. Below a slope of 1, bigger campaigns lose less in each auction."
    return regret_growth(title, caption, growths, "value")


def _binned(numbers: Floats) -> Floats:
    return np.exp([part.mean() for part in np.array_split(np.log(numbers), min(_BINS, len(numbers)))])


def welfare(
    bars: Sequence[Bar], lower: float, upper: float, outside_prices: bool, about: str = ""
) -> Bars | Note:
    """The bars' sizes are shares of `upper`."""
    title = "Liquid welfare against the optimum"
    if upper <= 0:
        return Note(title, "The optimum is 0: no campaign has both a budget and something of value to win.")
    half = (
        "The optimum ignores this log's market prices and floors, so ½ is not promised."
        if outside_prices
        else "The paper promises ½, less a term that fades with length, where all pace under its conditions."
    )
    bounds = [
        Bar("optimum, at least", lower / upper, f"{money(lower)} · {share(lower, upper)}", "#aab4c2"),
        Bar("optimum, at most", 1.0, f"{money(upper)} · {share(1.0)}", "#c3cbd6"),
    ]
    caption = f"Σ min(budget, value won), as a share of the optimum's upper bound. {about}{half}"
    return Bars(title, caption, [*bars, *bounds], [(0.5, "½")])


class Limits(NamedTuple):
    """How well the limits on return on spend were kept."""

    campaigns: pl.DataFrame
    """Those that have one."""
    kept: int
    over: float
    spend: float

    @classmethod
    def of(cls, campaigns: pl.DataFrame) -> "Limits":
        rows = campaigns.filter(pl.col("min_return_on_spend").is_not_null())
        # A campaign that sits exactly on its limit can be over it by rounding.
        kept = len(rows.filter(pl.col("spend_over_limit") <= 1e-9 * pl.col("spend")))
        return cls(rows, kept, total(rows, "spend_over_limit"), total(rows, "spend"))
