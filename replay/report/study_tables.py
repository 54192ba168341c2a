"""The results of tune, compare and study as text."""

from typing import Any

import polars as pl
from rich.console import Console

from pacer._support.tables import fitted_table, plain_table
from pacer._support.text import amount, counted, printable
from pacer.rules import GRID
from replay.report.terminal import HALF_NOT_PROMISED, headers
from replay.report.wording import GAIN_HEADER, SHARES, gain_rows
from replay.studies.results import CompareResult, Scope, StudyResult, TuneResult

Row = dict[str, Any]

_COMPARED = {
    "spend": "spend",
    "value": "value",
    "value_regret": "value regret",
    "utility_regret": "utility regret",
    "welfare_share": "welfare",
    "plan_distance": "off plan",
}
_RULE_WIDTH, _FIGURE_WIDTH = 10, 18  # as in "*100.00% (0.123)", with its padding
_COLUMN_NOTES = {
    "welfare": "Welfare is a share of the optimum's upper bound.",
    "off plan": '"off plan" is the furthest that spend strayed from its plan, as a share of the budget. '
    "Budgets too large to use are left out.",
}


def print_tune(result: TuneResult, console: Console) -> None:
    scope = result.scope
    console.print(f"{_market(scope)}: {len(result.grid):,} candidates", style="bold")
    for kind in scope.settings:
        advice = result.advice.filter(auction=kind).row(0, named=True)
        rows = [
            [
                row["algorithm"] + "*" * (row["algorithm"] == advice["candidate"]),
                _settings({name: row[name] for name in GRID}) or "nothing to tune",
                *(f"{row[name]:.2%}" for name in ("tuning_score", "held_out_score", "default_score")),
            ]
            for row in result.best.filter(auction=kind).to_dicts()
        ]
        table = plain_table([kind, "settings", "tuning", "held out", "default"], rows)
        table.columns[1].justify = "left"
        console.print("", table)
        answer, reason = _advice(advice, scope.settings[kind])
        console.print(answer, style="bold")
        console.print(reason)
    console.print(
        "\nScores are the value won, as a share of the best fixed multipliers'. * is the best rule in tuning.\n"
        f'"held out" and "default" are on the {result.held_out:.0%} of the auctions that took no part in the choice.'
    )
    for row in result.best.drop_nulls("edge").to_dicts():
        console.print(
            f"At the grid's edge, so there may be better beyond: {row['edge']} of {row['algorithm']}, {row['auction']}."
        )
    console.print(f"Took {scope.seconds:.1f} s.", style="dim")


def _settings(settings: Row) -> str:
    return " ".join(f"{name}={number:g}" for name, number in settings.items() if number is not None)


def _advice(row: Row, settings: dict[str, Row]) -> tuple[str, str]:
    """What to do, and why."""
    rule, against = row["candidate"], f"what you have ({row['present_score']:.2%})"
    if row["noise"] is None:
        return "Keep what you have.", f"Held out, the best candidate gains nothing to speak of on {against}."
    points, noise = 100 * row["gain"], 100 * row["noise"]
    reason = f"Held out, {rule} gains {points:.2f} points on {against}, give or take {noise:.2f}."
    if row["change"]:
        return f"Change to {rule} {_settings(settings[rule])}".rstrip() + ".", reason
    return "Keep what you have.", f"{reason} That may be noise."


def print_compare(result: CompareResult, console: Console) -> None:
    scope = result.scope
    console.print(f"{_market(scope)}: {result.repeats:,} subsamples of {result.share:.0%}", style="bold")
    console.print(_origin(scope))
    shown: set[str] = set()
    for kind, rules in scope.settings.items():
        summary = result.summary.filter(auction=kind)
        columns = {
            label: [_mean(row) for row in summary.filter(measure=name).to_dicts()]
            for name, label in _COMPARED.items()
        }
        spare = ["utility regret", "welfare", "spend", "off plan"]
        table = fitted_table({kind: list(rules), **columns}, spare, console.width)
        console.print("", table)
        shown |= headers(table)
        if len(rules) > 1:
            console.print(f"Most value: {_verdict(result, kind)}.")
            console.print(_ties(result.differences.filter(auction=kind, measure="value_regret")))
        if (gains := result.against_logged) is not None:
            console.print("", plain_table(["against logged", *GAIN_HEADER], gain_rows(gains, kind)))
    console.print("\nMeans, with standard errors in brackets.")
    for label, note in _COLUMN_NOTES.items():
        if label in shown:
            console.print(note)
    console.print(
        "* No rule is significantly better: paired t-tests at 0.05, with Holm's correction in each column."
    )
    _close(scope, console)


def _verdict(result: CompareResult, auction: str) -> str:
    """Rules are judged by value. Regret can tie where values do not, since each rule meets other rivals' bids."""
    leaders = result.leaders(auction)
    return f"a tie: {', '.join(leaders)}" if len(leaders) > 1 else leaders[0]


def print_study(result: StudyResult, console: Console) -> None:
    scope = result.scope
    passes = ", ".join(str(length) for length in result.points["passes"].unique().sort())
    console.print(f"{_market(scope)}, lengthened K = {passes} times", style="bold")
    console.print(_origin(scope))
    rules = list(next(iter(scope.settings.values())))
    slopes, left_out = {}, {}
    for kind in scope.settings:
        for (objective,), fits in (
            result.fits.filter(auction=kind).partition_by("objective", as_dict=True).items()
        ):
            slopes[f"{kind} {objective} α"] = [_slope(fit) for fit in fits.to_dicts()]
            left_out[f"{kind} {objective}"] = [
                f"{fit['left_out']:,} of {fit['left_out'] + fit['points']:,}" for fit in fits.to_dicts()
            ]
        slopes[f"{kind} welfare"] = [
            _star(row["top"]) + _percent(row["welfare_share"], row["share_standard_error"])
            for row in result.welfare.filter(auction=kind).to_dicts()
        ]
    for corner, columns in (("rule", slopes), ("left out", left_out)):
        labelled = {label.replace(" ", "\n", 1): cells for label, cells in columns.items()}
        side_by_side = max((console.width - _RULE_WIDTH) // _FIGURE_WIDTH, 1)
        for first in range(0, len(labelled), side_by_side):
            part = dict(list(labelled.items())[first : first + side_by_side])
            console.print("", fitted_table({corner: rules, **part}, [], console.width))
    console.print(
        "\nα is the slope of log regret on log auctions. Regrets that are not positive are left out of the fit.\n"
        f"Welfare is a share of the optimum's upper bound, over {result.repeats:,} subsamples.\n"
        "Standard errors are in brackets. * marks the best in a column, up to significance at 0.05."
    )
    if result.resumed:
        console.print(f"Resumed: {result.resumed:,} runs came from a checkpoint.")
    _close(scope, console)


def _market(scope: Scope) -> str:
    return f"{scope.auctions:,} auctions, {counted(scope.campaigns, 'campaign')}"


def _origin(scope: Scope) -> str:
    if scope.config is None:
        return "Settings are the defaults. For tuned ones, run pacer tune and pass its file as --config."
    return f"Settings are tuned, from {printable(scope.config)}."


def _close(scope: Scope, console: Console) -> None:
    if scope.outside_prices:
        console.print(HALF_NOT_PROMISED)
    console.print(f"Took {scope.seconds:.1f} s.", style="dim")


def _star(top: bool | None) -> str:
    """It goes in front, where it leaves the figures of a column in line."""
    return "*" if top else ""


def _percent(mean: float, error: float) -> str:
    return f"{mean:.2%} ({100 * error:.3f})"


def _mean(row: Row) -> str:
    mean, error = row["mean"], row["standard_error"]
    if row["measure"] in SHARES:
        return _star(row["top"]) + _percent(mean, error)
    figures = f"{mean:,.0f} ({error:,.0f})" if error >= 10 else f"{amount(mean)} ({amount(error)})"
    return _star(row["top"]) + figures


def _slope(fit: Row) -> str:
    if fit["slope"] is None:
        return "-"
    error = "-" if fit["standard_error"] is None else f"{fit['standard_error']:.3f}"
    return f"{_star(fit['top'])}{fit['slope']:.3f} ({error})"


def _ties(pairs: pl.DataFrame) -> str:
    tied = [f"{rule}/{other}" for rule, other in pairs.filter(significant=False)["algorithm", "other"].rows()]
    if len(tied) == len(pairs):
        return "No pair differs significantly in value regret."
    return f"Every pair differs significantly in value regret{', except ' + ', '.join(tied) if tied else ''}."
