"""The words that ad platforms' exports have for a campaign's settings."""

import polars as pl

from pacer._support.text import quote
from pacer.config import RENEWING
from replay.logs.cells.cell_reader import CellReader
from replay.logs.files.raw_table import column_key

UNTOLD = ("-", "--", "–", "—", "n/a", "using ad set budget", "using campaign budget")
"""What an export puts where it has nothing to say. That is no cell, and not an empty one."""
NO_END = ("ongoing", "no end", "no end date", "not set", "none")
NO_LIMIT = ("unlimited", "no limit")
_STATES = {
    **dict.fromkeys(["enabled", "eligible", "delivering", "running", "live"], "active"),
    **dict.fromkeys(
        ["inactive", "completed", "ended", "draft", "not_delivering", "not delivering"], "paused"
    ),
    **dict.fromkeys(["removed", "deleted", "archived"], "retired"),
}
_BUDGET_TYPES = {
    "daily_budget": r"daily|(?:^|[^a-z])day$",
    "weekly_budget": r"week",
    "monthly_budget": r"month",
    "budget": r"lifetime|total|^amount$",
}


def note_shared_budgets(reader: CellReader) -> None:
    """A platform lists a budget that several campaigns share under its name, and in full on each of their rows."""
    for at, label in enumerate(reader.column_map.header):
        if column_key(label) in ("budgetname", "sharedbudget", "sharedbudgetname"):
            names = reader.text_at(at).drop_nulls()
            if len(shared := names.filter(names.is_duplicated() & ~names.is_in(UNTOLD))):
                reader.findings.note(
                    f"several campaigns share the budget {quote(shared[0])}, and each gets all of it. "
                    "To share it here, put them in a group."
                )


def read_states(reader: CellReader) -> pl.Series:
    return reader.text("state").str.to_lowercase().replace(_STATES)


def sort_budgets(reader: CellReader, cells: dict[str, pl.Series], absent: dict[str, pl.Series]) -> None:
    """Move each row's budget to the setting that its `budget_type` names. The row then says nothing of the others."""
    words = reader.text("budget_type").str.to_lowercase()
    is_type = {name: words.str.contains(pattern).fill_null(False) for name, pattern in _BUDGET_TYPES.items()}
    unclear = sum(own.cast(pl.Int8) for own in is_type.values()) != 1
    problem = (
        "is not daily, weekly, monthly or lifetime. To do without this column, pass --column budget_type="
    )
    if "budget" not in cells:
        others = pl.select(
            pl.any_horizontal(False, *(cells[name].is_not_null() for name in RENEWING if name in cells))
        )
        for name, typed in is_type.items():
            lacking = cells[name].is_null() if name in cells else True
            reader.reject(
                "budget_type",
                typed & lacking & others.to_series(),
                "is not the kind of budget that its row has",
            )
        return
    amounts, nothing = cells["budget"], cells["budget"].clear(len(reader))
    reader.reject("budget_type", amounts.is_not_null() & unclear, problem)
    cells["budget"], absent["budget"] = nothing, nothing.is_null()
    for name, typed in is_type.items():
        own, moved = cells.get(name, nothing), typed & amounts.is_not_null()
        reader.reject("budget", moved & (own != amounts), f"is not the row's {name}, as its type says")
        if moved.any():
            cells[name], absent[name] = amounts.zip_with(moved, own), absent.get(name, nothing.is_null())
