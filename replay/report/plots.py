"""Lines, bands and dots as inline SVG.

Labels go to the page's own legend and never to matplotlib, which would read `$` as mathematics, drop names that
start with `_`, and lack the glyphs for most scripts.
"""

import io
import math
import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from threading import Lock
from typing import Any, Literal, NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from replay.logs.model import Floats
from replay.report.page import GREY, PALE, Key, Plot

_MOST_POINTS = 400  # along a line, which is about as many pixels wide
_TIME_STEPS = (
    1,
    5,
    15,
    60,
    300,
    900,
    1800,
    3600,
    3 * 3600,
    6 * 3600,
    12 * 3600,
    86_400,
    2 * 86_400,
    7 * 86_400,
)
_DASHES: dict[str, Any] = {"line": "-", "dashed": (0, (4, 3)), "dotted": (0, (1, 2))}
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "pacer",  # ids then depend on content alone, so a result always gives the same bytes
    "font.family": "DejaVu Sans",
    "font.size": 9,
    "axes.labelcolor": GREY,
    "axes.edgecolor": PALE,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#edf0f4",
    "xtick.labelcolor": GREY,
    "ytick.labelcolor": GREY,
    "xtick.major.size": 0,
    "xtick.major.pad": 7,
    "ytick.major.size": 0,
}
_STYLING = Lock()  # matplotlib's settings are global


class Series(NamedTuple):
    x: ArrayLike
    y: ArrayLike
    color: str
    label: str | None = None
    style: Literal["line", "dashed", "dotted", "band", "dots", "cloud"] = "line"
    """A band's `y` has two rows: its lower and upper edges."""


def compact(number: float) -> str:
    for size, letter in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if size <= abs(number) < size * 1000:
            return f"{number / size:.4g}{letter}"
    return f"{number:.4g}"


def percent(share: float) -> str:
    return f"{compact(round(share * 100, 10) + 0.0)}%"


def clock_time(seconds: float) -> str:
    moment = datetime(1970, 1, 1) + timedelta(seconds=seconds)
    return f"{moment:%b %d}" if seconds % 86_400 == 0 else f"{moment:%H:%M:%S}".removesuffix(":00")


class Axis(NamedTuple):
    label: str
    show: Callable[[float], str] = compact
    scale: Literal["linear", "log", "log1p", "time"] = "linear"
    """`log1p` is linear near 0 and logarithmic far from it, on either side. `time` is in local epoch seconds."""

    def place(self, numbers: ArrayLike) -> Floats:
        """Positions, with NaN for a number that has none. Drawing these keeps any currency within range."""
        placed = np.asarray(numbers, np.float64)
        if self.scale == "log":
            placed = np.log10(np.where(placed > 0, placed, np.nan))
        elif self.scale == "log1p":
            placed = np.sign(placed) * np.log1p(np.abs(placed))
        return np.where(np.isfinite(placed), placed, np.nan)

    def ticks(self, low: float, high: float) -> list[float]:
        """Round numbers whose positions lie from `low` to `high`."""
        even = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
        ticks: ArrayLike
        if self.scale == "linear":
            ticks = even.tick_values(low, high)
        elif self.scale == "time":
            step = next(
                (step for step in _TIME_STEPS if high - low < 4 * step), (high - low) // 345_600 * 86_400
            )
            ticks = np.arange(math.ceil(low / step), high / step) * step
        elif self.scale == "log1p":
            powers = np.arange(0, min(max(high, -low) / math.log(10), 307) + 1, math.ceil((high - low) / 14))
            sizes = np.outer(10.0**powers, [1, 3] if high - low < 8 else [1]).ravel()
            ticks = np.concatenate([-sizes, [0], sizes])
        elif high - low < 1:
            power = math.floor(low)
            ticks = np.array(even.tick_values(10 ** (low - power), 10 ** (high - power))) * 10.0**power
        else:
            powers = np.arange(math.floor(low), min(high, 307), math.ceil((high - low) / 7))
            ticks = np.outer(10.0**powers, [1, 2, 5] if high - low < 2.5 else [1]).ravel()
        places = self.place(ticks)
        return list(np.asarray(ticks)[(low <= places) & (places <= high)])


def plot(title: str, caption: str, x: Axis, y: Axis, series: Sequence[Series]) -> Plot:
    with _STYLING, style.context(["default", _STYLE]):
        figure = Figure(figsize=(6, 3.3))
        # Fixed margins line the charts up, and save the second drawing that a layout engine needs.
        axes = figure.add_axes((0.165, 0.16, 0.8, 0.82))
        axes.set_xlabel(x.label, labelpad=9)
        axes.set_ylabel(y.label)
        axes.yaxis.set_label_coords(-0.16, 0.5)  # clear of the larger figures that a phone gets
        axes.margins(0.02, 0.05)
        for one in series:
            _draw(axes, one, x.place(one.x), y.place(one.y))
        for axis, drawn, limits in ((x, axes.xaxis, axes.get_xlim()), (y, axes.yaxis, axes.get_ylim())):
            ticks = axis.ticks(*limits)
            drawn.set_ticks(axis.place(ticks), [re.sub("^-", "−", axis.show(tick)) for tick in ticks])
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    keys = [Key(one.label, one.color, one.style) for one in series if one.label is not None]
    return Plot(title, caption, _inline(text.getvalue()), keys)


def _draw(axes: Axes, series: Series, x: Floats, y: Floats) -> None:
    if series.style in ("dots", "cloud"):
        size, alpha = (4.5, 1.0) if series.style == "dots" else (3.5, 0.4)
        axes.plot(x, y, "o", color=series.color, markersize=size, alpha=alpha, markeredgewidth=0)
        return
    kept = np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).round().astype(int)
    x, y = x[kept], y[..., kept]
    if series.style == "band":
        axes.fill_between(x, y[0], y[1], color=series.color, alpha=0.4, linewidth=0)
    else:
        marker = "o" if len(x) == 1 else ""
        axes.plot(x, y, color=series.color, linestyle=_DASHES[series.style], linewidth=1.3, marker=marker)


def _inline(svg: str) -> Markup:
    """Without what belongs to a file of its own, ids that would repeat in a page, and digits below a pixel."""
    svg = re.sub(r'<style.*?</style>| xmlns(:\w+)?="[^"]*"|(?<=<g) id="[^"]*"', "", svg[svg.index("<svg") :])
    svg = re.sub(r' (?:d|x|y)="[^"]*"', lambda found: re.sub(r"(\.\d\d)\d+", r"\1", found[0]), svg)
    return Markup(re.sub(r"\s+", " ", svg))
