"""A replay's results as text. Ids go in as `Text`, so that nothing in them is read as markup."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rich.console import Console
from rich.table import Table

from pacer._support.tables import fitted_table, plain_table
from pacer._support.text import amount, share
from replay.measures.diagnosis import REASONS, TROUBLES
from replay.report.wording import (
    GROUP_HEADER,
    TIES,
    about_estimates,
    gain,
    gains_beside_value,
    group_rows,
    more_budget,
    since,
)
from replay.results import ReplayResult
from replay.studies.exchange import ExchangeResult

Row = dict[str, Any]

_SIDE_BY_SIDE = 3  # up to this many campaigns get a column each


class _Field(NamedTuple):
    label: str
    show: Callable[[Row], str]
    rank: int
    """On a narrow terminal, the highest ranks are left out first."""


def _fields(result: ReplayResult) -> list[_Field]:
    def ran_out(row: Row) -> str:
        return "-" if row["ran_out_at"] is None else f"at {share(row['ran_out_at'], result.market.auctions)}"

    clicks = _Field("clicks", lambda row: f"{row['clicks']:,}", 9)
    logged = _Field(
        "vs logged",
        lambda row: gain(row["value"] / row["logged_value"] - 1 if row["logged_value"] else None),
        1,
    )
    return [
        _Field("rule", lambda row: row["algorithm"], 7),
        _Field("budget", lambda row: amount(row["budget"]), 0),
        _Field("spend", lambda row: amount(row["spend"]), 0),
        _Field("ran out", ran_out, 5),
        _Field("wins", lambda row: f"{row['wins']:,}", 6),
        *([clicks] if result.campaigns["clicks"].sum() else []),
        _Field("value", lambda row: amount(row["value"]), 0),
        _Field("best value", lambda row: amount(row["best_value"]), 3),
        _Field("of best", lambda row: "†" * row["tied"] + share(row["value"], row["best_value"]), 1),
        *([logged] if "logged_value" in result.campaigns.columns else []),
        _Field(
            "at margin",
            lambda row: "-" if row["marginal_return"] is None else amount(row["marginal_return"]),
            2,
        ),
        _Field("value regret", lambda row: amount(row["value_regret"]), 2),
        _Field("utility regret", lambda row: amount(row["utility_regret"]), 4),
        _Field("multiplier", lambda row: f"{row['multiplier']:.3f}", 8),
        _Field("best multiplier", lambda row: f"{row['best_multiplier']:.3f}", 10),
    ]


def _campaign_table(rows: list[Row], fields: list[_Field], width: int) -> Table:
    names = [row["campaign"] for row in rows]
    cells = {field.label: [field.show(row) for row in rows] for field in fields}
    if len(rows) <= _SIDE_BY_SIDE:
        return plain_table(["campaign", *names], [[label, *column] for label, column in cells.items()])
    spare = [field.label for field in sorted(fields, key=lambda field: -field.rank) if field.rank]
    return fitted_table({"campaign": names, **cells}, spare, width)


def _print_troubles(result: ReplayResult, console: Console, top: int) -> None:
    troubled = result.troubled
    if troubled.is_empty():
        return console.print("No campaign strayed from its plan by a tenth of its budget.\n")
    rows = troubled.head(top or len(troubled)).to_dicts()
    counts = troubled["trouble"].value_counts(sort=True).rows()
    console.print(
        f"Badly paced: {', '.join(f'{count:,} {TROUBLES[kind]}' for kind, count in counts)}", style="bold"
    )
    columns = {
        "campaign": [row["campaign"] for row in rows],
        "trouble": [TROUBLES[row["trouble"]] for row in rows],
        "budget": [amount(row["budget"]) for row in rows],
        "spent": [share(row["spend"], row["budget"]) for row in rows],
        "from": [since(row, result.market.auctions) for row in rows],
        "why": [row["reason"] for row in rows],
    }
    console.print(fitted_table(columns, ["budget"], console.width))
    if len(rows) < len(troubled):
        console.print(f"and {len(troubled) - len(rows):,} more; --top 0 lists all", style="dim")
    return console.print(
        "", *(f"{reason}: {REASONS[reason]}" for reason in dict.fromkeys(columns["why"])), "", sep="\n"
    )


def _print_answers(result: ReplayResult, console: Console) -> None:
    if (gains := result.against_logged) is not None:
        console.print(
            f"Against the logged bids: value {gain(gains['value'])}, {gains_beside_value(gains)}".rstrip(", ")
        )
    if estimates := about_estimates(result):
        console.print(estimates)
    console.print(f"20% more budget could buy {gain(more_budget(result))} value, if rivals bid as they did.")
    if result.campaigns["tied"].any():
        console.print(f"† {TIES}")


def print_replay(result: ReplayResult, console: Console, top: int) -> None:
    """The `top` worst paced campaigns and the `top` spenders, or all of them for 0, and then the market."""
    market, campaigns = result.market, result.campaigns
    count = len(campaigns)
    console.print(
        f"{market.auctions:,} {market.auction} auctions, {market.bids:,} bids, "
        f"{count:,} campaign{'s' * (count != 1)}\n",
        style="bold",
    )
    _print_troubles(result, console, top)
    shown = campaigns.sort("spend", descending=True, maintain_order=True).head(top or count)
    console.print(_campaign_table(shown.to_dicts(), _fields(result), console.width))
    if len(shown) < count:
        console.print(
            f"and {count - len(shown):,} more; --top 0 lists all, --json gives every column", style="dim"
        )

    if len(result.groups):
        console.print("", plain_table(GROUP_HEADER, group_rows(result)))
    optimum = market.optimal_welfare
    budgets, best, regret = (
        float(campaigns[name].sum()) for name in ("budget", "best_value", "value_regret")
    )
    welfare = market.liquid_welfare
    summary = [
        ["revenue", amount(market.revenue), f"{share(market.revenue, budgets)} of all budgets"],
        ["value regret", amount(regret), f"{share(regret, best)} of the best fixed multipliers'"],
        ["liquid welfare", amount(welfare), f"at least {share(welfare, optimum.upper)} of the optimum"],
        ["optimum, at least", amount(optimum.lower), ""],
        ["optimum, at most", amount(optimum.upper), ""],
    ]
    table = plain_table(["market", "", ""], summary)
    table.columns[2].justify = "left"
    console.print("", table, "")
    _print_answers(result, console)
    if logged := (campaigns["algorithm"] == "logged").sum():
        console.print(
            f"{logged:,} of the campaigns kept their logged bids; see --algorithm and --min-auctions."
        )
    if market.outside_prices:
        console.print(
            "The optimum ignores this log's market prices and floors, so the paper's ½ is not promised."
        )
    seconds = result.seconds
    console.print(
        f"Read in {seconds.read:.2f} s, replayed in {seconds.replay:.2f} s, measured in {seconds.measure:.2f} s.",
        style="dim",
    )


def print_exchange(result: ExchangeResult, console: Console) -> None:
    hours = [
        [
            str(row["hour"]),
            f"{row['auctions']:,}",
            amount(row["spend"]),
            amount(row["planned"]),
            f"{row['multiplier']:.3f}",
        ]
        for row in result.hours.to_dicts()
    ]
    console.print(plain_table(["hour", "auctions", "spend", "planned", "multiplier"], hours), "")
    status = result.status
    console.print(
        f"Spent {amount(status.spent)}, {share(status.spent, result.budget)} of the budget, "
        f"and overspent {amount(status.overspend)}.\n"
        f"Won {amount(result.value)}, {share(result.value, result.best_value)} of the best fixed multiplier's value.\n"
        f"Stayed within {result.plan_distance:.1%} of the budget of its plan at every hour.\n"
        f"Booked {status.wins:,} bills, {status.late_bills:,} of them late, "
        f"and ignored {status.repeated_bills:,} repeats."
    )
