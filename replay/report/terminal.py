"""A replay's results as text. Ids go in as `Text`, so that nothing in them is read as markup."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from replay.errors import printable
from replay.results import ReplayResult
from replay.studies.exchange import ExchangeResult

Row = dict[str, Any]

_SIDE_BY_SIDE = 3  # up to this many campaigns get a column each


def amount(number: float) -> str:
    """Two decimals, unless they would hide a small amount."""
    return f"{number:,.2f}" if number == 0 or 0.1 <= abs(number) < 1e15 else f"{number:.3g}"


def share(part: float, whole: float) -> str:
    return f"{part / whole:.1%}" if whole else "-"


class _Field(NamedTuple):
    label: str
    show: Callable[[Row], str]
    rank: int
    """On a narrow terminal, the highest ranks are left out first."""


def _fields(result: ReplayResult) -> list[_Field]:
    def ran_out(row: Row) -> str:
        return "-" if row["ran_out_at"] is None else f"at {share(row['ran_out_at'], result.market.auctions)}"

    clicks = _Field("clicks", lambda row: f"{row['clicks']:,}", 9)
    return [
        _Field("rule", lambda row: row["algorithm"], 7),
        _Field("budget", lambda row: amount(row["budget"]), 0),
        _Field("spend", lambda row: amount(row["spend"]), 0),
        _Field("ran out", ran_out, 5),
        _Field("wins", lambda row: f"{row['wins']:,}", 6),
        *([clicks] if result.campaigns["clicks"].sum() else []),
        _Field("value", lambda row: amount(row["value"]), 0),
        _Field("best value", lambda row: amount(row["best_value"]), 3),
        _Field("of best", lambda row: share(row["value"], row["best_value"]), 1),
        _Field("value regret", lambda row: amount(row["value_regret"]), 0),
        _Field("utility regret", lambda row: amount(row["utility_regret"]), 4),
        _Field("multiplier", lambda row: f"{row['multiplier']:.3f}", 8),
        _Field("best multiplier", lambda row: f"{row['best_multiplier']:.3f}", 10),
    ]


def plain_table(header: list[str], rows: list[list[str]]) -> Table:
    """Labels on the left and figures on the right. Cells fold, since a cut figure would mislead."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for position, label in enumerate(header):
        table.add_column(Text(printable(label)), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def _campaign_table(rows: list[Row], fields: list[_Field], width: int) -> Table:
    names = [row["campaign"] for row in rows]
    cells = {field: [field.show(row) for row in rows] for field in fields}
    if len(rows) <= _SIDE_BY_SIDE:
        return plain_table(["campaign", *names], [[field.label, *cells[field]] for field in fields])

    def needs(label: str, column: list[str]) -> int:
        return max(map(cell_len, [label, *column])) + 2

    room = width - min(needs("campaign", names), 26)
    for field in sorted(fields, key=lambda field: field.rank):
        room -= needs(field.label, cells[field])
        if room < 0 and field.rank:
            del cells[field]
    body = [list(row) for row in zip(names, *cells.values(), strict=True)]
    return plain_table(["campaign", *(field.label for field in cells)], body)


def print_replay(result: ReplayResult, console: Console, top: int) -> None:
    """`top` campaigns with the most spend, or all of them for 0, and then the market."""
    market, campaigns = result.market, result.campaigns
    count = len(campaigns)
    console.print(
        f"{market.auctions:,} {market.auction} auctions, {market.bids:,} bids, "
        f"{count:,} campaign{'s' * (count != 1)}\n",
        style="bold",
    )
    shown = campaigns.sort("spend", descending=True, maintain_order=True).head(top or count)
    console.print(_campaign_table(shown.to_dicts(), _fields(result), console.width))
    if len(shown) < count:
        console.print(
            f"and {count - len(shown):,} more; --top 0 lists all, --json gives every column", style="dim"
        )

    optimum = market.optimal_welfare
    budgets, best, regret = (
        float(campaigns[name].sum()) for name in ("budget", "best_value", "value_regret")
    )
    welfare = market.liquid_welfare
    summary = [
        ["revenue", amount(market.revenue), f"{share(market.revenue, budgets)} of all budgets"],
        ["value regret", amount(regret), f"{share(regret, best)} of the best fixed multipliers' value"],
        ["liquid welfare", amount(welfare), f"at least {share(welfare, optimum.upper)} of the optimum"],
        ["optimum, at least", amount(optimum.lower), ""],
        ["optimum, at most", amount(optimum.upper), ""],
    ]
    table = plain_table(["market", "", ""], summary)
    table.columns[2].justify = "left"
    console.print("", table, "")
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
