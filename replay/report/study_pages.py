"""The reports of a comparison and of a study, with a section for each auction format."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from pacer._support.text import counted
from replay.report import charts
from replay.report.charts import Growth, Limits, Paths, money, ratio, share, total
from replay.report.page import GREY, Bar, Bars, Best, Card, Note, Page, Section, Stat, Table, color
from replay.report.plots import Series, plot
from replay.report.wording import GAIN_HEADER, SHARES, gain_rows
from replay.results import ReplayResult
from replay.studies.results import SIGNIFICANCE, CompareResult, Scope, StudyResult

Show = Callable[[float | None], str]
Colors = dict[str, str]


def compare_page(result: CompareResult) -> Page:
    colors = _colors(result.summary)
    stats: list[Stat] = []
    sections = charts.incomplete(result.scope._incomplete)
    for auction, summary in _by_format(result.summary):
        runs, differences = (rows.filter(auction=auction) for rows in (result.runs, result.differences))
        examples = {rule: example for (kind, rule), example in result.examples.items() if kind == auction}
        stats += _leaders(auction, summary)
        cards = [
            _summary_table(summary),
            *_gains_table(result.against_logged, auction),
            _regret_bars(summary, colors),
            _welfare(_welfare_rows(summary, runs), colors, result.scope),
            *_first_subsample(examples, colors),
            *_limits_table(examples),
            *_differences_table(differences),
        ]
        sections.append(Section(_format_name(auction), cards))
    repeats = f"{counted(result.repeats, 'subsample')} of {result.share:.0%}"
    return Page("Comparison", _scope(result.scope, repeats), stats, sections)


def study_page(result: StudyResult) -> Page:
    colors = _colors(result.fits)
    stats = []
    sections = [
        *charts.incomplete(result.scope._incomplete),
        Section("Rules by format", [_study_table(result)]),
    ]
    for auction, fits in _by_format(result.fits):
        points, welfare = (rows.filter(auction=auction) for rows in (result.points, result.welfare))
        cards: list[Card] = []
        for (objective,), rows in fits.group_by("objective", maintain_order=True):
            cards += [_growth(objective, rows, points, colors), _slopes(objective, rows, colors)]
        if len(welfare):
            cards.append(_welfare(welfare, colors, result.scope))
        rates = fits.filter(objective="value").drop_nulls("slope")
        for best in rates.sort("slope", maintain_order=True).head(1).to_dicts():
            detail = f"slope {_plus_minus(best['slope'], best['standard_error'], ratio)}{_ties(rates, best)}"
            tied = rates["top"].sum() > 1
            name, detail = (
                ("A tie", f"{best['algorithm']}, {detail}") if tied else (best["algorithm"], detail)
            )
            stats.append(Stat(f"Flattest value regret, {auction}", name, detail))
        sections.append(Section(_format_name(auction), cards))
    passes = ", ".join(map(str, result.points["passes"].unique().sort()))
    return Page("Regret study", _scope(result.scope, f"K = {passes or '–'}"), stats, sections)


def _colors(rows: pl.DataFrame) -> Colors:
    return {rule: color(index) for index, rule in enumerate(rows["algorithm"].unique(maintain_order=True))}


def _by_format(rows: pl.DataFrame) -> Iterator[tuple[str, pl.DataFrame]]:
    return ((auction, group) for (auction,), group in rows.group_by("auction", maintain_order=True))


def _format_name(auction: str) -> str:
    return "GSP" if auction == "gsp" else auction.replace("-", " ").capitalize()


def _scope(scope: Scope, design: str) -> str:
    settings = "default settings" if scope.config is None else f"settings from {scope.config}"
    size = f"{counted(scope.auctions, 'auction')} · {counted(scope.campaigns, 'campaign')}"
    return f"{size} · {design} · {settings} · seed {scope.seed}"


def _label(measure: str) -> str:
    return measure.replace("_", " ")


def _show(measure: str) -> Show:
    return (lambda part: "–" if part is None else f"{part:.2%}") if measure in SHARES else money


def _plus_minus(mean: float | None, error: float | None, show: Show) -> str:
    return show(mean) if mean is None or error is None else f"{show(mean)} ± {show(error)}"


def _leaders(auction: str, summary: pl.DataFrame) -> Iterator[Stat]:
    for measure, label in (("value", "Most value"), ("liquid_welfare", "Most welfare")):
        rows = summary.filter(measure=measure, top=True).sort("mean", descending=True, maintain_order=True)
        if len(rows) > 1:
            yield Stat(
                f"{label}, {auction}", "A tie", f"{', '.join(rows['algorithm'])}, at {money(rows['mean'][0])}"
            )
        elif len(rows):
            yield Stat(f"{label}, {auction}", rows["algorithm"][0], money(rows["mean"][0]))


def _gains_table(gains: pl.DataFrame | None, auction: str) -> list[Table]:
    if gains is None:
        return []
    caption = "Under the same budgets, over all subsamples."
    return [Table("Against the logged bids", caption, ["rule", *GAIN_HEADER], gain_rows(gains, auction))]


def _ties(rows: pl.DataFrame, best: dict[str, Any]) -> str:
    level = [rule for rule in rows.filter("top")["algorithm"] if rule != best["algorithm"]]
    return f"; not significantly ahead of {', '.join(level)}" if level else ""


def _on_bold(cells: Iterable[str], meaning: str) -> str:
    return f" In bold, {meaning}." * any(isinstance(cell, Best) for cell in cells)


def _summary_table(summary: pl.DataFrame) -> Table:
    def cell(row: dict[str, Any]) -> str:
        text = _plus_minus(row["mean"], row["standard_error"], _show(row["measure"]))
        return Best(text) if row["top"] else text

    cells = {(row["algorithm"], row["measure"]): cell(row) for row in summary.to_dicts()}
    rules, measures = (summary[name].unique(maintain_order=True) for name in ("algorithm", "measure"))
    return Table(
        "Rules side by side",
        "Mean ± standard error."
        + _on_bold(cells.values(), f"no rule is significantly better at {SIGNIFICANCE}"),
        ["rule", *map(_label, measures)],
        [[rule, *(cells.get((rule, measure), "–") for measure in measures)] for rule in rules],
    )


def _regret_bars(summary: pl.DataFrame, colors: Colors) -> Bars:
    rows = summary.filter(measure="value_regret").drop_nulls("mean").sort("mean", maintain_order=True)
    bars = [
        Bar(rule, mean, _plus_minus(mean, error, money), colors[rule], error or 0)
        for rule, mean, error in rows.select("algorithm", "mean", "standard_error").iter_rows()
    ]
    return Bars(
        "Value regret", "Summed over the paced campaigns: mean ± standard error. Less is better.", bars
    )


def _welfare_rows(summary: pl.DataFrame, runs: pl.DataFrame) -> pl.DataFrame:
    """In the shape of a study's `welfare`."""
    shares = summary.filter(measure="welfare_share").select(
        "algorithm", welfare_share="mean", share_standard_error="standard_error"
    )
    return shares.join(runs.select(pl.mean("optimum_lower", "optimum_upper")), how="cross")


def _welfare(rows: pl.DataFrame, colors: Colors, scope: Scope) -> Card:
    bars = [
        Bar(rule, part, _plus_minus(part, error, _show("welfare_share")), colors[rule], error or 0)
        for rule, part, error in rows.drop_nulls("welfare_share")
        .sort("welfare_share", descending=True, maintain_order=True)
        .select("algorithm", "welfare_share", "share_standard_error")
        .iter_rows()
    ]
    lower, upper = (total(rows, name) / len(rows) for name in ("optimum_lower", "optimum_upper"))
    return charts.welfare(bars, lower, upper, scope.outside_prices, "Mean ± standard error over subsamples. ")


def _first_subsample(examples: dict[str, ReplayResult], colors: Colors) -> list[Card]:
    leads, multipliers, spreads, growths = [], [], [], []
    # Slack budgets trail their plan and keep μ at 0 under any rule, which would hide how the rules differ.
    funded = pl.col("budget") > 0
    tight = {
        name
        for example in examples.values()
        for name in example.campaigns.filter(funded, pl.col("best_multiplier") > 0)["campaign"]
    }
    chosen = funded & pl.col("campaign").is_in(list(tight)) if tight else funded
    for rule, example in examples.items():
        campaigns, paths, hue = example.campaigns, Paths.of(example), colors[rule]
        own = pl.col("algorithm") == rule if rule in campaigns["algorithm"] else pl.lit(True)
        if rows := charts.rows_where(campaigns, own & chosen):
            lead = (paths.spend[rows] - paths.planned[rows]).sum(axis=0) / total(campaigns[rows], "budget")
            leads.append(Series(paths.from_start, np.insert(lead, 0, 0), hue, rule))
        if rows := charts.rows_where(campaigns, charts.HAS_MULTIPLIER & chosen):
            median = charts.quantiles(charts.smoothed(paths.multiplier[rows]), [0.5])[0]
            multipliers.append(Series(charts.smoothed(paths.x), median, hue, rule))
        if len(shares := charts.regret_shares(campaigns.filter(own))) > 1:
            spreads.append(charts.ranked(shares, hue, rule))
        growths.append(Growth.across(campaigns.filter(own), rule, hue))
    which = f"the campaigns {'whose budgets bind' if tight else 'with a budget'}, in the first subsample"
    cards: list[Card] = []
    if leads:
        plan = Series(np.asarray(leads[0].x)[[0, -1]], [0, 0], GREY, "plan", "dashed")
        caption = f"Summed over {which}. Above 0 is ahead of plan."
        cards.append(plot("Spend against plan", caption, paths.axis, charts.LEAD, [*leads, plan]))
    if multipliers:
        axis = charts.widening("multiplier μ", multipliers)
        cards.append(
            plot("Multiplier paths", f"The smoothed median of {which}.", paths.axis, axis, multipliers)
        )
    if spreads:
        cards += [charts.regret_spread(spreads), charts.regret_by_size(growths)]
    return cards


def _limits_table(examples: dict[str, ReplayResult]) -> list[Table]:
    by_rule = {rule: Limits.of(example.campaigns) for rule, example in examples.items()}
    rows = [
        [rule, f"{limits.kept:,} of {count:,}", money(limits.over), share(limits.over, limits.spend)]
        for rule, limits in by_rule.items()
        if (count := len(limits.campaigns))
    ]
    header = ["rule", "limits kept", "spend over the limits", "of their spend"]
    return [Table("Return on spend", "In the first subsample.", header, rows)] if rows else []


def _differences_table(differences: pl.DataFrame) -> list[Table]:
    def cell(row: dict[str, Any]) -> str:
        text = _show(row["measure"])(row["difference"])
        if row["adjusted_p_value"] is not None:
            text += " (<0.001)" if row["adjusted_p_value"] < 0.001 else f" ({row['adjusted_p_value']:.3f})"
        return Best(text) if row["significant"] else text

    if differences.is_empty():
        return []
    cells = {(row["algorithm"], row["other"], row["measure"]): cell(row) for row in differences.to_dicts()}
    measures = differences["measure"].unique(maintain_order=True)
    rows = [
        [f"{rule} − {other}", *(cells.get((rule, other, measure), "–") for measure in measures)]
        for rule, other in differences.select("algorithm", "other").unique(maintain_order=True).iter_rows()
    ]
    caption = "The mean difference and its p-value, paired and Holm-adjusted."
    caption += _on_bold(cells.values(), f"it is below {SIGNIFICANCE}")
    return [Table("Differences", caption, ["pair", *map(_label, measures)], rows)]


def _growth(objective: str, fits: pl.DataFrame, points: pl.DataFrame, colors: Colors) -> Card:
    growths = []
    for rule, slope, intercept in fits.select("algorithm", "slope", "intercept").iter_rows():
        own = points.filter(algorithm=rule)
        auctions, regret = (
            own[name].cast(pl.Float64).to_numpy() for name in ("auctions", f"{objective}_regret")
        )
        growths.append(
            Growth(rule, colors[rule], auctions, regret, None if slope is None else (slope, intercept))
        )
    caption = "Each paced campaign at each length of the log, on logarithmic scales."
    return charts.regret_growth(
        f"{objective.capitalize()} regret against auctions", caption, growths, objective
    )


def _slopes(objective: str, fits: pl.DataFrame, colors: Colors) -> Card:
    title = f"Slope of {objective} regret"
    bars = [
        Bar(rule, slope, _plus_minus(slope, error, ratio), colors[rule], error or 0)
        for rule, slope, error in fits.drop_nulls("slope")
        .sort("slope", maintain_order=True)
        .select("algorithm", "slope", "standard_error")
        .iter_rows()
    ]
    if not bars:
        return Note(title, "No rule has enough positive regrets to fit a line.")
    caption = (
        "Regret grows as auctions to this power, ± its standard error. At 1, a longer log does not help."
    )
    return Bars(title, caption, bars, [(0.5, "½"), (1.0, "1")])


def _study_table(result: StudyResult) -> Table:
    columns: dict[str, dict[str, str]] = {}
    for auction, fits in _by_format(result.fits):
        for row in fits.to_dicts():
            text = _plus_minus(row["slope"], row["standard_error"], ratio)
            column = columns.setdefault(f"{auction}: {row['objective']} slope", {})
            column[row["algorithm"]] = text + f" ({row['left_out']:,})" * bool(row["left_out"])
        for row in result.welfare.filter(auction=auction).to_dicts():
            text = share(row["welfare_share"])
            columns.setdefault(f"{auction}: welfare", {})[row["algorithm"]] = (
                Best(text) if row["top"] else text
            )
    rows = [[rule, *(column.get(rule, "–") for column in columns.values())] for rule in _colors(result.fits)]
    caption = (
        "Slopes ± standard error."
        + " In brackets, how many regrets of 0 or less were left out." * bool(result.fits["left_out"].sum())
        + f" Welfare is a share of the optimum over {counted(result.repeats, 'subsample')}."
        + _on_bold((cell for row in rows for cell in row), "no rule's is significantly higher")
    )
    return Table("Regret rates and welfare", caption, ["rule", *columns], rows)
