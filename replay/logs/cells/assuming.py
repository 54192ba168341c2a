"""Fills in the `--column` and `--unit` options that a header makes plain, and says what it assumed."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from pacer._support.text import quote
from replay.errors import LogError
from replay.logs.cells.names import Aliases, guesses, stem_and_unit, which
from replay.logs.files.raw_table import column_key
from replay.logs.options import MONEY, ReadOptions


def assume(
    name: str, header: Sequence[str], aliases: Aliases, required: Collection[str], options: ReadOptions
) -> tuple[ReadOptions, list[str]]:
    """The options to read this file by, and warnings. What the user gave always stands."""
    keys, columns, units = set(map(column_key, header)), dict(options.columns), dict(options.units)
    taken = {column_key(part) for theirs in columns.values() for part in (theirs, *theirs.split(","))}
    unnamed = [ours for ours in aliases if ours not in columns and column_key(ours) not in keys]
    found = {ours: guesses(header, ours, aliases, taken) for ours in unnamed}
    if any(found.get(ours) == [] for ours in required):
        return options, []
    assumed, doubts = [], []
    for ours, fitting in found.items():
        if len(fitting) > 1 and found.keys() & set(required):
            raise LogError(f"{name}: {which(ours, fitting)}")
        if len(fitting) > 1:  # the file can be read as it stands, so this stops nothing
            doubts.append(f"{which(ours, fitting)} Until then, none is read.")
        elif fitting:
            columns[ours], unit = fitting[0]
            units |= {ours: unit} if unit and ours not in units else {}
            assumed.append(f"{quote(columns[ours])} as {ours}" + f" in {units.get(ours)}" * (ours in units))
    spelled = {
        ours: stem_and_unit(ours, columns.get(ours, ours))[1]
        for ours in MONEY
        if ours in aliases and column_key(columns.get(ours, ours)) in keys
    }
    # Amounts that the user named, and that all spell one unit, may go with budgets in that unit too.
    agree = len(set(spelled.values())) == 1 and not units.keys() & spelled.keys()
    for ours, unit in spelled.items():
        if unit and ours not in units and agree:
            doubts.append(
                f"{quote(columns[ours])} is taken as it stands, so budgets must be in {unit} too. "
                f"To convert it, pass --unit {ours}={unit}."
            )
        elif unit and ours not in units:
            units[ours] = unit
            assumed.append(f"{quote(columns[ours])} in {unit}")
    said = [f"reading {', '.join(assumed)}. To change that, see --column and --unit."] * bool(assumed)
    return replace(options, columns=columns, units=units), said + doubts
