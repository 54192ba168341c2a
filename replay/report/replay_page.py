"""The report of one replay. However many campaigns there are, a few are named and the rest are summarised."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from replay.logs.model import Floats
from replay.report import charts
from replay.report.charts import Growth, Limits, Paths, counted, money, ratio, share, total
from replay.report.page import GREY, INK, PALE, Bar, Bars, Card, Note, Page, Section, Stat, Table, color
from replay.report.plots import Axis, Series, percent, plot
from replay.results import ReplayResult

_LINES, _BARS, _ROWS = 5, 11, 100


def replay_page(result: ReplayResult) -> Page:
    market, campaigns = result.market, result.campaigns
    paths, limits = Paths.of(result), Limits.of(campaigns)
    rules = ", ".join(campaigns["algorithm"].unique().sort())
    summary = (
        f"{counted(market.auctions, f'{market.auction} auction')} · {counted(market.bids, 'bid')} · "
        f"{counted(len(campaigns), 'campaign')} · {rules}"
    )
    spend, *detail = _spend(campaigns, paths)
    if len(shares := charts.regret_shares(campaigns)) > _BARS:
        detail.append(charts.regret_spread([charts.ranked(shares, color(0))]))
    sections = [
        Section("Pacing", [spend, _multipliers(campaigns, paths)]),
        Section("Regret", _regret(campaigns)),
        Section("Welfare", [_welfare(result)]),
        *([Section("Return on spend", _returns(limits))] if len(limits.campaigns) else []),
        Section("Campaigns", [*detail, _table(result, limits)]),
    ]
    return Page("Replay", summary, _stats(result, limits), sections)


def _stats(result: ReplayResult, limits: Limits) -> list[Stat]:
    market, campaigns = result.market, result.campaigns
    budgets, value, best = (total(campaigns, name) for name in ("budget", "value", "best_value"))
    regret, funded = total(campaigns, "value_regret"), campaigns.filter(pl.col("budget") > 0)
    early = len(funded.filter(pl.col("ran_out_at") < 0.9 * market.auctions))
    stats = [
        Stat("Budget spent", share(market.revenue, budgets), f"{money(market.revenue)} of {money(budgets)}"),
        Stat("Value won", share(value, best), f"of the best fixed μ's, a regret of {money(regret)}"),
        Stat(
            "Liquid welfare",
            share(market.liquid_welfare, market.optimal_welfare.upper),
            "of the optimum, at least",
        ),
        Stat("Ran out early", f"{early:,}", f"of {counted(len(funded), 'budget')}, before 90% of the log"),
    ]
    if count := len(limits.campaigns):
        detail = f"of {count:,}; {share(limits.over, limits.spend)} of their spend was over"
        stats.append(Stat("Return limits kept", f"{limits.kept:,}", detail))
    return stats


def _fan(campaigns: pl.DataFrame, rows: list[int], x: Floats, paths: Floats) -> list[Series]:
    """The biggest spenders' paths over a band for all. `paths` has a row for each of `rows`."""
    hues = _hues(campaigns, rows)
    lines = [
        Series(x, path, hue, campaigns["campaign"][row])
        for (row, hue), path in zip(hues, paths, strict=False)
    ]
    if len(rows) <= _LINES:
        return lines
    low, median, high = charts.quantiles(paths, [0.1, 0.5, 0.9])
    band = Series(x, np.array([low, high]), PALE, f"middle 80% of {len(rows):,}", "band")
    return [*lines, Series(x, median, INK, "median"), band]


def _hues(campaigns: pl.DataFrame, rows: list[int]) -> list[tuple[int, str]]:
    """By rank in spend among all campaigns, so that each has one colour in every chart."""
    top = charts.rows_where(campaigns, pl.lit(True))[:_LINES]
    spare = (index for index in range(_LINES, 2 * _LINES))
    return [(row, color(top.index(row) if row in top else next(spare))) for row in rows[:_LINES]]


def _named(rows: list[int]) -> str:
    return f" The top {_LINES} spenders are named." if len(rows) > _LINES else ""


def _spend(campaigns: pl.DataFrame, paths: Paths) -> list[Card]:
    rows = charts.rows_where(campaigns, pl.col("budget") > 0)
    if not rows:
        return [Note("Spend against plan", "Every budget is 0, so there is no plan.")]
    x, budgets = np.insert(paths.auctions, 0, 0), campaigns["budget"].to_numpy()[rows, None]
    spend, planned = (
        np.insert(cells[rows] / budgets, 0, 0, axis=1) for cells in (paths.spend, paths.planned)
    )
    if len(rows) > _LINES:
        plans = [Series(x, np.median(planned, axis=0), INK, "median plan", "dashed")]
    else:
        plans = [Series(x, plan, GREY, None if at else "plan", "dashed") for at, plan in enumerate(planned)]
    return [
        plot(
            "Spend against plan",
            f"The plan follows a campaign's auctions, or the clock.{_named(rows)}",
            charts.AUCTIONS,
            Axis("spend, of budget", percent),
            [*_fan(campaigns, rows, x, spend), *plans],
        ),
        plot(
            "Distance from plan",
            "Above 0 is ahead of plan. A budget too large to spend falls steadily behind.",
            charts.AUCTIONS,
            charts.LEAD,
            [Series(x[[0, -1]], [0, 0], GREY, style="dashed"), *_fan(campaigns, rows, x, spend - planned)],
        ),
    ]


def _multipliers(campaigns: pl.DataFrame, paths: Paths) -> Card:
    title = "Multiplier paths"
    rows = charts.rows_where(campaigns, charts.HAS_MULTIPLIER & (pl.col("budget") > 0))
    if not rows:
        return Note(title, "No campaign with a budget ran a pacing rule.")
    x, multipliers = paths.auctions, paths.multiplier[rows]
    caption = "A higher μ buys less. Dotted lines are the best fixed μ in hindsight."
    if len(rows) > 2:
        x, multipliers = charts.smoothed(x), charts.smoothed(multipliers)
        caption = f"Smoothed. {caption}"
    series = _fan(campaigns, rows, x, multipliers)
    series += [
        Series(paths.auctions[[0, -1]], [campaigns["best_multiplier"][row]] * 2, hue, style="dotted")
        for row, hue in _hues(campaigns, rows)
    ]
    return plot(title, caption, charts.AUCTIONS, charts.widening("multiplier μ", series), series)


def _welfare(result: ReplayResult) -> Card:
    market, optimum = result.market, result.market.optimal_welfare
    won = market.liquid_welfare
    bar = Bar(
        "this replay", won / (optimum.upper or 1), f"{money(won)} · {share(won, optimum.upper)}", color(0)
    )
    return charts.welfare([bar], optimum.lower, optimum.upper, market.outside_prices)


def _regret(campaigns: pl.DataFrame) -> list[Card]:
    worst = campaigns.sort(pl.col("value_regret").abs(), descending=True, maintain_order=True).head(_BARS)
    bars = [
        Bar(name, regret, f"{money(regret)} · {share(regret, best)}", color(0 if regret > 0 else 2))
        for name, regret, best in worst.sort("value_regret", descending=True, maintain_order=True)
        .select("campaign", "value_regret", "best_value")
        .iter_rows()
    ]
    caption = (
        "Value lost to the best fixed multiplier, and its share of that best. Below 0, the campaign beat it."
    )
    if len(bars) < len(campaigns):
        caption += f" The {len(bars)} furthest from 0, of {len(campaigns):,}."
    return [
        Bars("Regret by campaign", caption, bars),
        charts.regret_by_size([Growth.across(campaigns.filter(charts.PACED), "fit", color(0))]),
    ]


def _returns(limits: Limits) -> list[Card]:
    title = "Return against its limit"
    spenders = limits.campaigns.filter(pl.col("spend") > 0).with_columns(
        met=pl.col("return_on_spend") / pl.col("min_return_on_spend")
    )
    if spenders.is_empty():
        return [Note(title, "No campaign with a limit spent anything.")]
    bars = [
        Bar(name, min(met, 2), f"{ratio(got)}, limit {ratio(limit)}", color(2 if met >= 1 - 1e-9 else 1))
        for name, met, got, limit in spenders.sort("met", maintain_order=True)
        .head(_BARS)
        .select("campaign", "met", "return_on_spend", "min_return_on_spend")
        .iter_rows()
    ]
    caption = (
        "Value ÷ spend, the lowest against its limit first. Bars stop at twice the limit. "
        f"In all, {money(limits.over)} was spent beyond what the limits allow."
    )
    cards: list[Card] = [Bars(title, caption, bars, [(1.0, "limit")])]
    if len(spenders) > _BARS:
        series = [
            Series([0, 1], [1, 1], INK, "limit", "dashed"),
            charts.ranked(spenders["met"].to_numpy(), color(0)),
        ]
        cards.append(
            plot(
                "Return across campaigns",
                "Each campaign's return ÷ its limit, from the 1st percentile to the 99th.",
                Axis("share of campaigns", percent),
                charts.widening("return ÷ limit", series),
                series,
            )
        )
    return cards


def _table(result: ReplayResult, limits: Limits) -> Table:
    campaigns, whole = result.campaigns, "{:,}".format
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "campaign": ("campaign", str),
        "algorithm": ("rule", str),
        "budget": ("budget", money),
        "spend": ("spend", money),
        "ran_out_at": ("ran out at", lambda auction: share(auction, result.market.auctions)),
        "auctions": ("auctions", whole),
        "wins": ("wins", whole),
        **({"clicks": ("clicks", whole)} if campaigns["clicks"].sum() else {}),
        "value": ("value", money),
        "value_regret": ("value regret", money),
        "utility_regret": ("utility regret", money),
        "multiplier": ("last μ", ratio),
        "steady_multiplier": ("steady μ", ratio),
        "best_multiplier": ("best μ", ratio),
    }
    if len(limits.campaigns):
        columns |= {
            "return_on_spend": ("return", ratio),
            "min_return_on_spend": ("limit", ratio),
            "spend_over_limit": ("spend over", money),
        }
    shown = campaigns.sort("spend", descending=True, maintain_order=True).head(_ROWS)
    rows = [[show(row[name]) for name, (_, show) in columns.items()] for row in shown.to_dicts()]
    caption = f"The first {_ROWS} of {len(campaigns):,}. " * (len(campaigns) > _ROWS)
    caption += "To get every campaign and column, pass --export."
    return Table("By spend", caption, [label for label, _ in columns.values()], rows, labels=2)
