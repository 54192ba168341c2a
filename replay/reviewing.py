"""Points out the changes from a table that are most likely slips, before any is made."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

import polars as pl

from pacer import Flight
from pacer._support.text import counted, quote, some_of
from pacer.config import BUDGETS
from pacer.shared.applying import Change, leap_in
from replay.errors import warn
from replay.logs.campaigns import CampaignTable
from replay.logs.cells.totals import sounds_like_totals

_LIMITS = (
    *BUDGETS,
    "max_bid",
    "max_value",
    "min_return_on_spend",
    "max_cost_per_action",
    "group",
    "stop_without_bills",
)
_LISTED = 10  # changes of one kind; the rest are counted
_KEEP = "To leave such settings as they are, pass --skip-empty-cells."


def _lifted(change: Change, cells: dict[str, object], columns: set[str]) -> Iterator[str]:
    """What its empty cells do."""
    for name, (before, after) in change.settings.items():
        if name == "flight":
            if "end" in columns - cells.keys() and before and before.end and not (after and after.end):
                yield "removes the end of"
        elif name in columns - cells.keys():
            if name == "state":
                yield "restarts"
            elif name in _LIMITS and not after:
                yield f"removes the {name} of"


def _oddities(change: Change, cells: dict[str, object]) -> Iterator[str]:
    for name in (*BUDGETS, "max_bid"):
        if leap := leap_in(name, *change.settings.get(name, (None, None))):
            yield leap
    before, after = change.settings.get("flight", (None, None))
    now = datetime.now(UTC).timestamp()
    if _end_of(after) <= now < _end_of(before):
        yield f"its end, {after.end:%Y-%m-%d %H:%M}, has passed, so it will not bid"
    budgets = {name: cells[name] for name in BUDGETS if name in cells}
    if any(budgets.values()) and (
        zero := [name for name in budgets if not budgets[name] and name in change.settings]
    ):
        yield f"its {zero[0]} is 0, so it will not bid. For no limit, empty that cell"


def _end_of(flight: Flight | None) -> float:
    return flight.end.timestamp() if flight and flight.end else math.inf


def review(table: CampaignTable, store_has_others: bool, changes: Sequence[Change]) -> None:
    lifted, odd = defaultdict(list), []
    for change in changes:
        cells = table.settings[change.campaign]
        for what in (
            _lifted(change, cells, table.columns_of(change.campaign)) if change.action == "change" else ()
        ):
            lifted[what].append(change.campaign)
        odd += [f"{quote(change.campaign)}: {oddity}." for oddity in _oddities(change, cells)]
    made = pl.Series([change.campaign for change in changes if change.action == "make"], dtype=pl.String)
    odd += [
        f"{quote(name)}: it is made, though its name is like a total's."
        for name in made.filter(sounds_like_totals(made))
    ]
    for what, names in lifted.items():
        warn(f"{table.name}: an empty cell {what} {some_of(names, _LISTED)}. {_KEEP}")
    for text in odd[:_LISTED]:
        warn(f"{table.name}, campaign {text}")
    if odd[_LISTED:]:
        warn(f"{table.name}: and {counted(len(odd) - _LISTED, 'more change')} of that kind.")
    if table.key_guessed and store_has_others and len(made) == len(table.cells):
        warn(
            f"{table.name}: every row is a new campaign. "
            "If the store has them by another column, pass --column campaign=NAME."
        )
