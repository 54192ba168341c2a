"""The report of one replay. However many campaigns there are, a few are named and the rest are summarised."""

import numpy as np
import polars as pl

from pacer._support.text import counted
from replay.logs.model import Floats
from replay.measures.diagnosis import OVERFUNDED, REASONS, TROUBLES
from replay.measures.regret import SCALES
from replay.report import charts
from replay.report.charts import Growth, Limits, Paths, money, ratio, share, total
from replay.report.explorer import ROWS, campaign_table
from replay.report.page import GREY, INK, PALE, Bar, Bars, Card, Note, Page, Section, Stat, Table, color
from replay.report.plots import Axis, Series, percent, plot
from replay.report.wording import (
    ALL_ON_PLAN,
    GROUP_HEADER,
    OVERFUNDED_TITLE,
    TIE_MARK,
    TIES,
    about_estimates,
    about_overfunded,
    about_troubled,
    gain,
    gains_beside_value,
    group_rows,
    more_budget,
    since,
    usable_budgets,
)
from replay.results import ReplayResult

_LINES, _BARS = 5, 11
_OVERFUNDED_ROWS = 5  # they need no mending, so a few are enough; the last table has them all
# Of the value won. Tied campaigns with less can move the market's regret by about a point at most.
_TIED_SHARE = 0.01


def replay_page(result: ReplayResult, unpaced: ReplayResult | None = None) -> Page:
    """The welfare of an `unpaced` replay of the same market is shown beside this one's."""
    market, campaigns = result.market, result.campaigns
    paths, limits = Paths.of(result), Limits.of(campaigns)
    rules = ", ".join(campaigns["algorithm"].unique().sort())
    summary = (
        f"{counted(market.auctions, f'{market.auction} auction')} · {counted(market.bids, 'bid')} · "
        f"{counted(len(campaigns), 'campaign')}{' in one fleet' * market.fleet} · {rules}"
    )
    spend, *detail = _spend(campaigns, paths)
    if len(shares := charts.regret_shares(campaigns)) > _BARS:
        detail.append(charts.regret_spread([charts.ranked(shares, color(0))]))
    sections = [
        *charts.incomplete(result._incomplete),
        Section("Badly paced", _troubles(result, paths)),
        *([Section(OVERFUNDED_TITLE, [_overfunded(result)])] if len(result.overfunded) else []),
        Section("Pacing", [spend, _multipliers(campaigns, paths)]),
        Section("Budgets", _budgets(result)),
        *([Section("Groups", [_groups(result)])] if len(result.groups) else []),
        Section("Regret", _regret(campaigns)),
        Section("Welfare", [_welfare(result, unpaced)]),
        *([Section("Return on spend", _returns(limits))] if len(limits.campaigns) else []),
        Section("Campaigns", [*detail, campaign_table(result, paths, bool(len(limits.campaigns)))]),
    ]
    return Page("Replay", summary, _stats(result, limits), sections)


def _stats(result: ReplayResult, limits: Limits) -> list[Stat]:
    market, campaigns = result.market, result.campaigns
    value, best, regret = (total(campaigns, name) for name in ("value", "best_value", "value_regret"))
    usable, funded = campaigns.filter(~OVERFUNDED), campaigns.filter(pl.col("budget") > 0)
    troubled = f", with {about_troubled(result)}" * bool(len(result.troubled))
    spent = f"{money(total(usable, 'spend'))} of {money(total(usable, 'budget'))}"
    if overfunded := len(result.overfunded):
        spent = f"of {usable_budgets(result)}; set apart: {overfunded:,} too large to use"
    tied = "; ties in value ÷ price distort this" * (
        total(campaigns.filter("tied"), "value") > _TIED_SHARE * value
    )
    stats = [
        Stat("Badly paced", f"{len(result.troubled):,}", f"of {counted(len(funded), 'campaign')}{troubled}"),
        Stat("Budget spent", share(result.spent_share), spent),
        Stat("Value won", share(value, best), f"of the best fixed μ's, a regret of {money(regret)}{tied}"),
        Stat(
            "Liquid welfare",
            share(market.liquid_welfare, market.optimal_welfare.upper),
            "of the optimum, at least",
        ),
        Stat("With 20% more budget", gain(more_budget(result)), "value, if rivals bid as they did"),
    ]
    if (gains := result.against_logged) is not None:
        stats.insert(1, Stat("Value against logged bids", gain(gains["value"]), gains_beside_value(gains)))
    if estimates := about_estimates(result):
        stats.append(Stat("Estimated", share(result.estimated_share), estimates.partition(" ")[2]))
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
    funded = charts.rows_where(campaigns, pl.col("budget") > 0)
    rows = charts.rows_where(campaigns, (pl.col("budget") > 0) & ~OVERFUNDED) or funded
    apart = " Budgets too large to use are left out." * (len(rows) < len(funded))
    x, budgets = paths.from_start, campaigns["budget"].to_numpy()[rows, None]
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
            f"The plan follows a campaign's auctions, or the clock.{apart}{_named(rows)}",
            paths.axis,
            Axis("spend, of budget", percent),
            [*_fan(campaigns, rows, x, spend), *plans],
        ),
        plot(
            "Distance from plan",
            f"Above 0 is ahead of plan.{apart}",
            paths.axis,
            charts.LEAD,
            [Series(x[[0, -1]], [0, 0], GREY, style="dashed"), *_fan(campaigns, rows, x, spend - planned)],
        ),
    ]


def _multipliers(campaigns: pl.DataFrame, paths: Paths) -> Card:
    title = "Multiplier paths"
    rows = charts.rows_where(campaigns, charts.HAS_MULTIPLIER & (pl.col("budget") > 0))
    if not rows:
        return Note(title, "No campaign with a budget ran a pacing rule.")
    x, multipliers = paths.x, paths.multiplier[rows]
    caption = "A higher μ buys less. Dotted lines are the best fixed μ in hindsight."
    if len(rows) > 2:
        x, multipliers = charts.smoothed(x), charts.smoothed(multipliers)
        caption = f"Smoothed. {caption}"
    series = _fan(campaigns, rows, x, multipliers)
    series += [
        Series(paths.x[[0, -1]], [campaigns["best_multiplier"][row]] * 2, hue, style="dotted")
        for row, hue in _hues(campaigns, rows)
    ]
    return plot(title, caption, paths.axis, charts.widening("multiplier μ", series), series)


def _groups(result: ReplayResult) -> Card:
    caption = "A member's budget on this page is its share of its group's, unless its own is less."
    return Table("What each group spent", caption, GROUP_HEADER, group_rows(result), labels=2)


def _welfare(result: ReplayResult, unpaced: ReplayResult | None) -> Card:
    market, optimum = result.market, result.market.optimal_welfare
    runs = {"this replay": result} if unpaced is None else {"paced": result, "unpaced": unpaced}
    bars = [
        Bar(label, won / (optimum.upper or 1), f"{money(won)} · {share(won, optimum.upper)}", color(index))
        for index, (label, run) in enumerate(runs.items())
        for won in [run.market.liquid_welfare]
    ]
    return charts.welfare(bars, optimum.lower, optimum.upper, market.outside_prices)


def _regret(campaigns: pl.DataFrame) -> list[Card]:
    worst = campaigns.sort(pl.col("value_regret").abs(), descending=True, maintain_order=True).head(_BARS)
    bars = [
        Bar(
            name,
            regret,
            f"{TIE_MARK * tied}{money(regret)} · {share(regret, best)}",
            color(0 if regret > 0 else 2),
        )
        for name, regret, best, tied in worst.sort("value_regret", descending=True, maintain_order=True)
        .select("campaign", "value_regret", "best_value", "tied")
        .iter_rows()
    ]
    caption = (
        "Value lost to the best fixed multiplier, and its share of that best. Below 0, the campaign beat it."
    )
    if len(bars) < len(campaigns):
        caption += f" The {len(bars)} furthest from 0, of {len(campaigns):,}."
    if worst["tied"].any():
        caption += f" {TIES}"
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


def _troubles(result: ReplayResult, paths: Paths) -> list[Card]:
    troubled = result.troubled
    if troubled.is_empty():
        return [Note("All on plan", ALL_ON_PLAN)]
    rows = [
        [
            row["campaign"],
            TROUBLES[row["trouble"]],
            since(row, result.market.auctions),
            REASONS[row["reason"]],
            share(row["spend"], row["budget"]),
            money(row["budget"]),
            f"{row['wins']:,}",
        ]
        for row in troubled.head(ROWS).to_dicts()
    ]
    caption = "The furthest from its plan first." + f" The first {ROWS} of {len(troubled):,}." * (
        len(troubled) > ROWS
    )
    index = {name: row for row, name in enumerate(result.campaigns["campaign"])}
    worst = [
        Series(
            paths.from_start,
            np.insert(paths.spend[row] - paths.planned[row], 0, 0) / budget,
            color(rank),
            name,
        )
        for rank, (name, budget) in enumerate(
            troubled.filter(pl.col("budget") > 0).head(_LINES)["campaign", "budget"].rows()
        )
        for row in [index[name]]
    ]
    plan = Series(paths.from_start[[0, -1]], [0, 0], GREY, "plan", "dashed")
    return [
        Table(
            "Which, when and why",
            caption,
            ["campaign", "trouble", "from", "why", "spent", "budget", "wins"],
            rows,
            4,
        ),
        plot(
            "The worst against their plans",
            "Above 0 is ahead of plan.",
            paths.axis,
            charts.LEAD,
            [*worst, plan],
        ),
    ]


def _overfunded(result: ReplayResult) -> Card:
    overfunded = result.overfunded
    rows = [
        [name, REASONS[reason], share(spend, budget), money(budget)]
        for name, reason, spend, budget in overfunded.head(_OVERFUNDED_ROWS)[
            "campaign", "reason", "spend", "budget"
        ].rows()
    ]
    caption = about_overfunded(result)
    if len(rows) < len(overfunded):
        caption += (
            f" These {len(rows)} have the most left. For the rest, find supply or outbid in the last table."
        )
    title = f"{len(overfunded):,} of {counted(len(result.campaigns), 'campaign')}"
    return Table(title, caption, ["campaign", "why", "spent", "budget"], rows, 2)


def _budgets(result: ReplayResult) -> list[Card]:
    campaigns, scales = result.campaigns, np.array(SCALES)
    values = result.curves["value"].to_numpy().reshape(len(campaigns), -1)
    now = values[:, SCALES.index(1.0)]
    if not (rows := charts.rows_where(campaigns, pl.lit(pl.Series(now > 0)))):
        return [Note("Value against budget", "No budget can buy anything.")]
    caption = f"The most that a fixed μ could win, if rivals bid as they did.{_named(rows)}"
    curves = _fan(campaigns, rows, scales, values[rows] / now[rows, None])
    best = campaigns.drop_nulls("marginal_return").sort(
        "marginal_return", descending=True, maintain_order=True
    )
    bars = [
        Bar(name, margin, f"{ratio(margin)} · {money(more)}", color(0))
        for name, margin, more in best.head(_BARS)[
            "campaign", "marginal_return", "value_of_20_percent_more"
        ].rows()
    ]
    return [
        plot(
            "Value against budget",
            caption,
            Axis("budget, of today's", percent),
            Axis("value, of today's", percent),
            curves,
        ),
        Bars(
            "Return at the margin",
            "What one more unit of budget buys, and then 20% more. The highest first.",
            bars,
        ),
    ]
