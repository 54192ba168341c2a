"""Finds the rows of a table that are no campaigns: totals and footers."""

import math
from collections.abc import Collection, Sequence

import polars as pl

from pacer._support.text import some_of
from replay.logs.cells import numerals
from replay.logs.cells.cell_reader import TOTALS_LEFT_OUT, CellReader

_WORD = r"(?:total[set]?|totaal|total g[eé]n[eé]ral|sum|summe|gesamt|gesamtergebnis|итого|合計|合计|总计)"
_BARE = rf"(?i)^{_WORD}\s*:?$"
_SURE = (
    rf"(?i)^(?:(?:grand|sub-?|account|campaigns?|overall|report) ?totals?\s*:?"
    rf"|(?:grand |sub-? ?)?{_WORD}\s*(?::\s*\S.*|\(.*\))"
    r"|totals? (?:of|for) (?:all|\d+)\b.*|(?:total )?results from \d+ .*|all campaigns|©.*)$"
)
_POSSIBLE = rf"(?i)^{_WORD}\W|\W{_WORD}$"  # as in a spreadsheet's "Shoes Total"
_NO_NAME = r"^[-–—]*$"
ROUNDING = 1e-3
"""The share by which a total may miss the sum of its parts."""


def sounds_like_totals(names: pl.Series) -> pl.Series:
    return names.str.contains(f"{_BARE}|{_SURE}")


def marked_rows(marks: Sequence[pl.Series]) -> pl.Series:
    """The rows that any column marks. A word that every row has, such as a segment called All, marks none."""
    marks = [rows.fill_null(False) for rows in marks]
    return pl.select(pl.any_horizontal(rows & (not rows.all()) for rows in marks)).to_series()


def _adds_up(amounts: Sequence[float | None], row: int, suspects: Collection[int], fewest: int) -> bool:
    """Whether it is the sum of all the other rows, or of the run of them just above or below it."""
    above = max((other for other in suspects if other < row), default=-1)
    below = min((other for other in suspects if other > row), default=len(amounts))
    own = amounts[row]
    return own is not None and any(
        math.isclose(
            own, sum(amounts[other] or 0.0 for other in rows if other not in suspects), rel_tol=ROUNDING
        )
        for rows in (range(len(amounts)), range(above + 1, row), range(row + 1, below))
        if sum(other not in suspects for other in rows) >= fewest
    )


def drop_totals(
    reader: CellReader, amounts: Sequence[str], traits: Sequence[str], known: Collection[str], strict: bool
) -> None:
    """A row is a campaign if its name is `known`, or it has any of the `traits` that no total has, such as a date.

    One that is called Total and does not add up stops a `strict` reading, and is otherwise a campaign.
    """
    names = reader.text("campaign").fill_null("")
    suspect = names.str.contains(f"{_BARE}|{_SURE}|{_POSSIBLE}|{_NO_NAME}") & ~names.is_in(list(known))
    if len(reader) < 2 or not suspect.any():
        return
    positions = range(len(reader.column_map.header)) if strict else reader.column_map.positions.values()
    labelled = {row for at in positions for row in sounds_like_totals(reader.text_at(at)).arg_true()}
    for trait in filter(reader.__contains__, traits):
        suspect &= reader.text(trait).str.contains(f"^0$|{_NO_NAME}|{_BARE}|{_SURE}").fill_null(True)
    suspects = set(suspect.arg_true())
    mark = reader.column_map.decimal_mark or "."
    figures = [
        numerals.parse(numerals.tidy(reader.text(name)), mark).to_list() for name in amounts if name in reader
    ]
    kinds = {kind: names.str.contains(kind) for kind in (_SURE, _BARE, _NO_NAME)}
    dropped = []
    for row in sorted(suspects):
        sure, bare, empty = kinds[_SURE][row], kinds[_BARE][row], not any(own[row] for own in figures)
        if kinds[_NO_NAME][row]:
            evident = row in labelled or (strict and empty and row in (0, len(reader) - 1) and bool(figures))
        else:
            evident = (sure and (strict or empty)) or (bare and empty and strict)
        fewest = 1 if sure or bare else 2  # Total Wine may have its neighbour's budget
        if evident or any(_adds_up(own, row, suspects, fewest) for own in figures):
            dropped.append(row)
        elif strict and bare:
            problem = "looks like a total, but does not add up. Remove its row, or give a campaign a state"
            reader.stop("campaign", pl.int_range(len(reader), eager=True) == row, problem)
    said = f"{TOTALS_LEFT_OUT.removesuffix('.')}: {some_of([names[row] for row in dropped])}."
    reader.drop(
        said if any(names[row] for row in dropped) else TOTALS_LEFT_OUT,
        pl.int_range(len(reader), eager=True).is_in(dropped),
    )
