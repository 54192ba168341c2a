"""The demo's comparison in words and figures, for both the terminal and the report."""

from datetime import datetime

from pacer._support.text import amount
from replay.demo import BILL_DELAY_SECONDS, Demo
from replay.report.wording import gain

TITLE = "Paced against unpaced"
HEADER = ["", "paced", "unpaced", "change"]


def what_is_compared(demo: Demo) -> str:
    shading = " and learn their first-price bids" * demo.shades
    return (
        f"The market is synthetic: one day of rising and falling traffic, with daily budgets and bills "
        f"{BILL_DELAY_SECONDS} s late. It is run twice. Paced, all campaigns are given the traffic's hourly "
        f"weights{shading}. Unpaced, all of them at once bid their whole value until their money is gone."
    )


def about_tight(demo: Demo) -> str:
    if not demo.tight.any():
        return "No budget ran out unpaced, so pacing had little to do."
    return f"Tight budgets are those that ran out unpaced: {demo.tight.sum():,} of {len(demo.tight):,}."


def time_of_day(moment: datetime | None) -> str:
    return "never" if moment is None else f"by {moment:%H:%M}"


def comparison_rows(demo: Demo) -> list[list[str]]:
    sides = demo.sides.values()

    def amounts(label: str, figure: str) -> list[str]:
        return [label, *(amount(getattr(side, figure)) for side in sides), gain(demo.gain(figure))]

    value, spend = amounts("value won", "value"), amounts("spend", "spend")
    if not demo.tight.any():
        return [value, spend]
    return [
        value,
        amounts("by tight budgets", "tight_value"),
        amounts("by the others", "other_value"),
        spend,
        ["ran out early", *(f"{side.ran_out_early:,}" for side in sides), ""],
        ["half of tight gone", *(time_of_day(side.half_ran_out_by) for side in sides), ""],
    ]
