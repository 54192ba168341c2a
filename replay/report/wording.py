"""The figures and sentences that the terminal and the report share."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from pacer._support.text import amount, share
from replay.measures.diagnosis import OVERFUNDED
from replay.results import ReplayResult

TIE_MARK = "†"
TIES = (
    f"{TIE_MARK} The best fixed multiplier is a poor measure here. Many auctions tie in value ÷ price, and it must "
    "win or lose all of a tie, so it can afford little."
)
ALL_ON_PLAN = "No campaign that could use its budget strayed from its plan by a tenth of it."
OVERFUNDED_TITLE = "More budget than they can use"
GAIN_HEADER = ["value", "spend", "clicks", "cost per click"]
GROUP_HEADER = ["group", "in", "budget", "spend", "wins", "value"]
SHARES = ("welfare_share", "plan_distance")
"""The measures of a comparison that are shown in per cent."""


def gain(change: float | None) -> str:
    return "-" if change is None else f"{round(change, 3) + 0.0:+,.1%}"


def since(row: Mapping[str, Any], auctions: int) -> str:
    """When a campaign's trouble began."""
    moment = row.get("trouble_time")
    return f"{moment:%b %d %H:%M}" if moment else f"{row['trouble_from'] / auctions:.0%} of log"


def about_troubled(result: ReplayResult) -> str:
    """How much money the trouble touches, since a count makes much of small campaigns."""
    usable = float(result.campaigns.filter(~OVERFUNDED)["budget"].sum())
    return f"{share(float(result.troubled['budget'].sum()), usable)} of {usable_budgets(result)}"


def usable_budgets(result: ReplayResult) -> str:
    return "the budgets that can be used" if len(result.overfunded) else "all budgets"


def about_overfunded(result: ReplayResult) -> str:
    spend, budget = result.overfunded.select("spend", "budget").sum().row(0)
    return (
        f"Even bids at full value could not use these budgets, so pacing is not at fault. "
        f"They spent {amount(spend)} of {amount(budget)}."
    )


def gains_beside_value(gains: Mapping[str, float | None]) -> str:
    names = [name for name in ("spend", "clicks", "cost_per_click") if gains[name] is not None]
    return ", ".join(f"{name.replace('_', ' ')} {gain(gains[name])}" for name in names)


def about_estimates(result: ReplayResult) -> str | None:
    if not result.estimated_share:
        return None
    clicks = " A lost auction has no logged click, so clicks favour the logged bids." * bool(
        result.campaigns["clicks"].sum()
    )
    return (
        f"{result.estimated_share:.1%} of the spend rests on estimated prices. "
        f"For the cautious case, pass --unknown-prices lose.{clicks}"
    )


def more_budget(result: ReplayResult) -> float | None:
    """What 20% more budget for every campaign could add, as a share of the value that the budgets can buy now."""
    now = float(result.curves.filter(scale=1.0)["value"].sum())
    return float(result.campaigns["value_of_20_percent_more"].sum()) / now if now else None


def gain_rows(against_logged: pl.DataFrame, auction: str) -> list[list[str]]:
    """Each rule of a comparison, and its figures for `GAIN_HEADER`."""
    return [
        [rule, *map(gain, figures)] for _, rule, *figures in against_logged.filter(auction=auction).rows()
    ]


def group_rows(result: ReplayResult) -> list[list[str]]:
    return [
        [
            name,
            above or "",
            "-" if budget is None else amount(budget),
            amount(spend),
            f"{wins:,}",
            amount(value),
        ]
        for name, above, budget, wins, spend, value in result.groups.rows()
    ]
