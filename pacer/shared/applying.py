"""Makes a store's campaigns match what is wanted of them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import groupby
from typing import Any, Literal, NamedTuple

from pacer._agent.ancestry import Place
from pacer.config import AgentConfig
from pacer.shared import ancestry, history
from pacer.shared._planner import Planner
from pacer.shared.catalogue import announcing
from pacer.shared.opening import FIELDS, NoCampaignError, open_books
from pacer.shared.records import Operation, Record, results_of
from pacer.shared.stores.protocol import Store

State = Literal["active", "paused", "retired"]
_LEAP = 10


class Wanted(NamedTuple):
    config: Callable[[AgentConfig | None], AgentConfig]
    """From the stored one, if there is any."""
    state: State | None
    """None leaves it as it is."""


class Change(NamedTuple):
    campaign: str
    action: Literal["make", "change"]
    settings: dict[str, tuple[Any, Any]]
    """Each that differs, `state` among them, before and after."""


def leap_in(name: str, before: float | None, after: float | None) -> str | None:
    """Words for a change of an amount that is so large that it may be a slip of the unit or the decimal mark."""
    if before is None or after is None or max(before, after) <= _LEAP * min(before, after):
        return None
    return f"{name} changes more than tenfold, from {before:,.15g} to {after:,.15g}"


def _match(wanted: Wanted, write: bool, places: dict[str, Place], record: Record) -> Change | None:
    before = None
    try:
        books = open_books(record)
        before = books.planner.config
    except NoCampaignError:
        books = open_books(record, or_make=lambda: Planner(wanted.config(None)))
    config = books.planner.config if before is None else wanted.config(before)
    places[record.campaign] = Place(config.group, config.is_group)
    old = (
        dict(before) if before else {name: field.default for name, field in AgentConfig.model_fields.items()}
    )
    differing = {name: (old[name], new) for name, new in config if new != old[name] and name != "campaign"}
    state, terms = history.state_of(books), history.terms_of(books) if write and before else None
    if before is not None:
        books.amend({name: new for name, (_, new) in differing.items()}, None, None)
    if wanted.state not in (None, state):
        differing["state"] = state, wanted.state
        books.amend({}, wanted.state != "active", None, retired=wanted.state == "retired")
    if differing and write:
        history.note_terms(books, terms)
        books.save()
    return Change(record.campaign, "change" if before else "make", differing) if differing else None


def apply(
    store: Store,
    wanted: Mapping[str, Wanted],
    dry_run: bool,
    review: Callable[[list[Change]], None] | None = None,
) -> list[Change]:
    """Every campaign is tried, and the changes go to `review`, before any is written. If the store fails part way,
    doing it again finishes it."""

    places: dict[str, Place] = {}

    def run(names: list[str], write: bool) -> list[Change]:
        fields = [*FIELDS, history.FIELD]
        operations = {name: Operation(partial(_match, wanted[name], write, places), fields) for name in names}
        return [change for change in results_of(store, operations).values() if change is not None]

    changes = run(list(wanted), write=False)
    moved = [
        change.campaign for change in changes if change.action == "change" and "group" in change.settings
    ]
    depths = ancestry.check(store, places, moved)
    if review is not None:
        review(changes)
    if dry_run:
        return changes

    def turn(name: str) -> float:
        """A group is written before what lies in it, so that no worker meets a missing one, or a circle."""
        return depths[name] if places[name].is_group else math.inf

    with announcing(store, names := [change.campaign for change in changes]):
        turns = [list(same) for _, same in groupby(sorted(names, key=turn), turn)]
        made = {change.campaign: change for same in turns for change in run(same, write=True)}
    return [made[name] for name in names if name in made]
