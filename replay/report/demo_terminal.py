"""The demo as text: paced against unpaced, and then the paced day's findings."""

import numpy as np
from rich.console import Console

from pacer._support.tables import fitted_table
from pacer._support.text import amount
from replay.demo import HOURS, Demo
from replay.report.demo_wording import HEADER, TITLE, about_tight, comparison_rows, what_is_compared
from replay.report.terminal import as_columns, print_findings, print_size
from replay.report.wording import gain

_BLOCKS, _ASCII_BLOCKS = " ▁▂▃▄▅▆▇█", " ...::::#"  # a cell, filled by eighths
_CHART_LINES = 3  # for each run, which keeps the whole comparison on one screen
_LABEL_WIDTH, _HOUR_WIDTH = 8, 2  # the chart is then 56 columns wide
_TICK_HOURS = 6


def print_demo(demo: Demo, console: Console, top: int) -> None:
    console.print(f"{TITLE}: {gain(demo.gain('value'))} value", style="bold")
    console.print(what_is_compared(demo), "", sep="\n")
    console.print(fitted_table(as_columns(HEADER, comparison_rows(demo)), [], console.width))
    console.print(about_tight(demo), "", sep="\n")
    if demo.tight.any():
        _print_hours(demo, console)
    console.print("The paced day: ", style="bold", end="")
    print_size(demo.paced, console)
    print_findings(demo.paced, console, top, demo.unpaced)


def _print_hours(demo: Demo, console: Console) -> None:
    """A bar for each hour, with both runs on one scale."""
    blocks = _ASCII_BLOCKS if console.options.ascii_only else _BLOCKS
    steps, highest = len(blocks) - 1, demo.hours.drop("hour").to_numpy().max()
    hour_width = _HOUR_WIDTH if console.width >= _LABEL_WIDTH + _HOUR_WIDTH * HOURS else 1
    console.print(f"Their spend in each hour, from 0 to {amount(highest)}")
    for run, style in (("paced", "blue"), ("unpaced", "yellow")):
        heights = np.rint(demo.hours[run].to_numpy() / (highest or 1) * steps * _CHART_LINES).astype(int)
        for line in reversed(range(_CHART_LINES)):
            bars = "".join(blocks[fill] * hour_width for fill in (heights - line * steps).clip(0, steps))
            console.print(f"{run * (line == 0):{_LABEL_WIDTH}}{bars}".rstrip(), style=style)
    ticks = "".join(f"{hour:02}:00".ljust(_TICK_HOURS * hour_width) for hour in range(0, HOURS, _TICK_HOURS))
    console.print(f"{'':{_LABEL_WIDTH}}{ticks.rstrip()}\n", style="dim")
