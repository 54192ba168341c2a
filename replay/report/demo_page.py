"""The demo's report: paced against unpaced, and then the report of the paced day."""

import numpy as np

from pacer._support.text import counted
from replay.demo import HOURS, Demo
from replay.report.charts import money, total
from replay.report.demo_wording import (
    HEADER,
    TITLE,
    about_tight,
    comparison_rows,
    time_of_day,
    what_is_compared,
)
from replay.report.page import Card, Page, Section, Stat, Table, color
from replay.report.plots import Axis, Series, percent, plot
from replay.report.replay_page import replay_page
from replay.report.wording import gain

_TIME_OF_DAY = Axis("time of day", lambda seconds: f"{seconds // 3600:02.0f}:00", "time")


def demo_page(demo: Demo) -> Page:
    day = replay_page(demo.paced, demo.unpaced)
    table = Table("Side by side", about_tight(demo), HEADER, comparison_rows(demo))
    sections = [
        Section(TITLE, [*_spend(demo), table]),
        Section("The paced day", [], day.stats),
        *day.sections,
    ]
    return Page("Demo", f"{day.summary}. {what_is_compared(demo)}", _stats(demo), sections)


def _stats(demo: Demo) -> list[Stat]:
    paced, unpaced = demo.sides.values()
    values = f"{money(paced.value)} paced, against {money(unpaced.value)} unpaced"
    stats = [Stat("Value gained by pacing", gain(demo.gain("value")), values)]
    if demo.tight.any():
        tight = counted(int(demo.tight.sum()), "budget")
        stats += [
            Stat(
                "On tight budgets",
                gain(demo.gain("tight_value")),
                f"value, for the {tight} that ran out unpaced",
            ),
            Stat(
                "Unpaced, half of those were gone",
                time_of_day(unpaced.half_ran_out_by),
                f"paced, {time_of_day(paced.half_ran_out_by) if paced.half_ran_out_by else 'most lasted the day'}",
            ),
        ]
    return stats


def _spend(demo: Demo) -> list[Card]:
    if not demo.tight.any():
        return []
    budgets, edges = total(demo.paced.campaigns.filter(demo.tight), "budget"), 3600 * np.arange(HOURS + 1)
    so_far, hourly = [], []
    for index, run in enumerate(demo.sides):
        shares = demo.hours[run].to_numpy() / budgets
        so_far.append(Series(edges, np.insert(shares.cumsum(), 0, 0), color(index), run))
        hourly.append(Series(edges.repeat(2)[1:-1], shares.repeat(2), color(index), run))
    caption = "Summed over the budgets that ran out unpaced."
    return [
        plot("Spend through the day", caption, _TIME_OF_DAY, Axis("spend, of budget", percent), so_far),
        plot("Spend in each hour", caption, _TIME_OF_DAY, Axis("spend, of budget", percent), hourly),
    ]
