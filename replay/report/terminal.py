"""A replay's results as text. Ids go in as `Text`, so that nothing in them is read as markup."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rich.console import Console
from rich.table import Table
from rich.text import Text

from pacer._support.tables import fitted_table, plain_table
from pacer._support.text import amount, counted, printable, share
from replay.measures.diagnosis import REASONS, TROUBLES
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
from replay.studies.exchange import ExchangeResult

Row = dict[str, Any]

HALF_NOT_PROMISED = (
    "The optimum ignores this log's market prices and floors, so the paper's ½ is not promised."
)

_SIDE_BY_SIDE = 3  # up to this many campaigns get a column each
_NAMED = 3  # of the overfunded campaigns, which is as many as fit on a line
_OF_BEST = "of best"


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
        _Field(_OF_BEST, lambda row: TIE_MARK * row["tied"] + share(row["value"], row["best_value"]), 1),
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


def _print_campaigns(result: ReplayResult, console: Console, top: int) -> None:
    count, fields = len(result.campaigns), _fields(result)
    rows = result.campaigns.sort("spend", descending=True, maintain_order=True).head(top or count).to_dicts()
    names = [row["campaign"] for row in rows]
    cells = {field.label: [field.show(row) for row in rows] for field in fields}
    if len(rows) <= _SIDE_BY_SIDE:
        table = plain_table(["campaign", *names], [[label, *column] for label, column in cells.items()])
        shown = set(cells)
    else:
        spare = [field.label for field in sorted(fields, key=lambda field: -field.rank) if field.rank]
        table = fitted_table({"campaign": names, **cells}, spare, console.width)
        shown = headers(table)
    console.print(table)
    if len(rows) < count:
        console.print(
            f"and {count - len(rows):,} more; --top 0 lists all, --json gives every column", style="dim"
        )
    if _OF_BEST in shown and any(row["tied"] for row in rows):
        console.print(TIES)


def as_columns(header: list[str], rows: list[list[str]]) -> dict[str, list[str]]:
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def headers(table: Table) -> set[str]:
    """The columns that a fitted table kept. A note on any other would refer to nothing."""
    return {str(column.header) for column in table.columns}


def _print_troubles(result: ReplayResult, console: Console, top: int) -> None:
    troubled = result.troubled
    if troubled.is_empty():
        return console.print(f"{ALL_ON_PLAN}\n")
    rows = troubled.head(top or len(troubled)).to_dicts()
    counts = troubled.group_by("trouble").len().sort("len", "trouble", descending=True).rows()
    kinds = ", ".join(f"{count:,} {TROUBLES[kind]}" for kind, count in counts)
    console.print(f"Badly paced: {kinds}", style="bold")
    console.print(f"They have {about_troubled(result)}.")
    columns = {
        "campaign": [row["campaign"] for row in rows],
        "trouble": [TROUBLES[row["trouble"]] for row in rows],
        "budget": [amount(row["budget"]) for row in rows],
        "spent": [share(row["spend"], row["budget"]) for row in rows],
        "wins": [f"{row['wins']:,}" for row in rows],
        "from": [since(row, result.market.auctions) for row in rows],
        "why": [row["reason"] for row in rows],
    }
    console.print(fitted_table(columns, ["wins", "budget", "from"], console.width))
    if len(rows) < len(troubled):
        console.print(f"and {len(troubled) - len(rows):,} more; --top 0 lists all", style="dim")
    return console.print(
        "", *(f"{reason}: {REASONS[reason]}" for reason in dict.fromkeys(columns["why"])), "", sep="\n"
    )


def _print_overfunded(result: ReplayResult, console: Console, top: int) -> None:
    overfunded = result.overfunded
    if overfunded.is_empty():
        return
    console.print(f"{OVERFUNDED_TITLE}: {len(overfunded):,} of {len(result.campaigns):,}", style="bold")
    console.print(about_overfunded(result))
    for (reason,), rows in overfunded.group_by("reason", maintain_order=True):
        names = [printable(name) for name in rows["campaign"].head(min(top, _NAMED) or len(rows))]
        more = f" and {len(rows) - len(names):,} more" * (len(names) < len(rows))
        console.print(Text(f"{reason} ({', '.join(names)}{more}): {REASONS[reason]}"))
    console.print()


def _print_market(result: ReplayResult, console: Console, unpaced: ReplayResult | None) -> None:
    market, spent = result.market, result.spent_share
    optimum, welfares = market.optimal_welfare, {"liquid welfare": market.liquid_welfare}
    if unpaced is not None:
        welfares["the same, unpaced"] = unpaced.market.liquid_welfare
    best, regret = (float(result.campaigns[name].sum()) for name in ("best_value", "value_regret"))
    summary = [
        ["revenue", amount(market.revenue), ""],
        *([["spent", share(spent, 1), f"of {usable_budgets(result)}"]] if spent is not None else []),
        ["value regret", amount(regret), f"{share(regret, best)} of the best fixed multipliers'"],
        *(
            [label, amount(won), f"at least {share(won, optimum.upper)} of the optimum"]
            for label, won in welfares.items()
        ),
        ["optimum, at least", amount(optimum.lower), ""],
        ["optimum, at most", amount(optimum.upper), ""],
    ]
    table = plain_table(["market", "", ""], summary)
    labels, figures, remarks = table.columns
    labels.no_wrap = figures.no_wrap = True
    remarks.justify = "left"
    console.print("", table, "")


def _print_answers(result: ReplayResult, console: Console) -> None:
    if (gains := result.against_logged) is not None:
        console.print(
            f"Against the logged bids: value {gain(gains['value'])}, {gains_beside_value(gains)}".rstrip(", ")
        )
    if estimates := about_estimates(result):
        console.print(estimates)
    console.print(f"20% more budget could buy {gain(more_budget(result))} value, if rivals bid as they did.")


def print_replay(result: ReplayResult, console: Console, top: int) -> None:
    print_size(result, console)
    print_findings(result, console, top)


def print_size(result: ReplayResult, console: Console) -> None:
    market, count = result.market, len(result.campaigns)
    console.print(
        f"{market.auctions:,} {market.auction} auctions, {market.bids:,} bids, "
        f"{counted(count, 'campaign')}{' in one fleet' * market.fleet}\n",
        style="bold",
    )


def print_findings(
    result: ReplayResult, console: Console, top: int, unpaced: ReplayResult | None = None
) -> None:
    """The `top` worst paced campaigns and the `top` spenders, or all of them for 0, and then the market.
    The welfare of an `unpaced` replay of the same market is shown under this one's."""
    market, campaigns = result.market, result.campaigns
    _print_troubles(result, console, top)
    _print_overfunded(result, console, top)
    _print_campaigns(result, console, top)
    if len(result.groups):
        columns = as_columns(GROUP_HEADER, group_rows(result))
        console.print("", fitted_table(columns, ["wins", "in"], console.width))
    _print_market(result, console, unpaced)
    _print_answers(result, console)
    if logged := (campaigns["algorithm"] == "logged").sum():
        console.print(
            f"{logged:,} of the campaigns kept their logged bids; see --algorithm and --min-auctions."
        )
    if market.outside_prices:
        console.print(HALF_NOT_PROMISED)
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
