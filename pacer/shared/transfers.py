"""Takes what an invoice changed in campaigns on to their groups, once. docs/protocol.md says how.

reconciled       JSON, in a campaign: each day's invoice that was booked, and the transfers still to be made
adjusted:NAME    JSON, in a group: the ids of that campaign's latest transfers
"""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from pacer._agent.corrections import Correction
from pacer._agent.payments import ROUNDING, day_number
from pacer.shared import history, payments, recovery
from pacer.shared._books import Books
from pacer.shared.opening import FIELDS, NoCampaignError, open_books
from pacer.shared.records import Operation, Record, results_of
from pacer.shared.stores.protocol import Store

FIELD = "reconciled"
READ = [*FIELDS, *payments.FIELDS, FIELD, history.FIELD, *recovery.FIELDS]
_KEPT_TRANSFERS = 8  # a transfer is sent again only by a run that overlaps the one that made it
_SURE_DAYS = 90  # that both a group and its campaigns still keep
_DAY_SECONDS = 86_400


class Dues(NamedTuple):
    """What one record says of groups."""

    owed: list[Any]
    """Each transfer is its id, a group, its generation, and amounts by day. For an amount of None, the group is to
    catch up with its campaigns from that day on."""
    paid: list[tuple[str, int, float]]
    """By group and day."""
    behind_from: int | None
    """For a group that a restore has halted, the first day on which it may lack spend."""


def dues_of(books: Books) -> Dues:
    missing = recovery.roll_call_of(books).missing if books.planner._setting("is_group") else None
    return Dues(
        (books.record.get_json(FIELD) or {}).get("owed", []),
        payments.by_group(books.record),
        int(missing[0] // _DAY_SECONDS) - 1 if missing else None,  # in any zone
    )


def add_spend(books: Books, amount: float, day: int | None) -> None:
    recovery.wake_up(books)
    books.fit_tick(amount)
    books.planner.add_spend(books.planner.ticks_of("An invoice's amount", amount), day)


def save(books: Books) -> None:
    books.pass_time()
    books.corrections += 1
    books.save()


def _catch_up(books: Books, paid: Mapping[int, float], first: int) -> None:
    """Book what its campaigns have spent from that day on, and it lacks. It may have some of that on another day."""
    first = max(first, int(time.time() // _DAY_SECONDS) - _SURE_DAYS)
    own = {day_number(day): spent for day, spent in books.planner.spend_by_day().items()}
    lacking = sum(paid.get(day, 0.0) - own.get(day, 0.0) for day in {*paid, *own} if day >= first)
    for day in sorted(day for day in paid if day >= first):
        if (amount := min(paid[day] - own.get(day, 0.0), lacking)) > ROUNDING * paid[day]:
            add_spend(books, amount, day)
            lacking -= amount


def _take(
    transfers: Sequence[tuple[str, list[Any]]],
    paid: Mapping[int, float],
    behind_from: int | None,
    record: Record,
) -> None:
    with suppress(NoCampaignError):
        books = open_books(record)
        before, behind, taking = books.planner.spent, [] if behind_from is None else [behind_from], False
        for campaign, (name, _, generation, parts) in transfers:
            taken = record.get_json(f"adjusted:{campaign}") or []
            if name in taken or generation < books.generation:  # a later group may have taken the name
                continue
            for day, amount in parts:
                if amount is None:
                    behind.append(day)
                elif amount > 0:
                    add_spend(books, amount, day)
                else:
                    books.planner.take_correction(Correction(refund=-amount, group_day=day), None)
            record.put_json(f"adjusted:{campaign}", [*taken, name][-_KEPT_TRANSFERS:])
            taking = True
        if behind:
            _catch_up(books, paid, min(behind))
        if changed := books.planner.spent != before:
            history.note(record, "reconcile", {"spent": (before, books.planner.spent)})
        if changed or taking:
            save(books)


def _clear(names: set[str], record: Record) -> None:
    if stored := record.get_json(FIELD):
        record.put_json(FIELD, stored | {"owed": [owed for owed in stored["owed"] if owed[0] not in names]})


def deliver(store: Store, dues: Mapping[str, Dues]) -> list[str]:
    """`dues` has every campaign and group of the store. Returns the groups that may have changed."""
    owed = defaultdict(list)
    paid = defaultdict[str, dict[int, float]](lambda: defaultdict(float))
    for campaign, own in dues.items():
        for transfer in own.owed:
            owed[transfer[1]].append((campaign, transfer))
        for group, day, amount in own.paid:
            paid[group][day] += amount
    behind = {name: own.behind_from for name, own in dues.items() if own.behind_from is not None}
    groups = sorted({*owed, *behind})
    results_of(
        store,
        {
            name: Operation(partial(_take, owed[name], dict(paid[name]), behind.get(name)), READ)
            for name in groups
        },
    )
    made = {name: {transfer[0] for transfer in own.owed} for name, own in dues.items() if own.owed}
    results_of(store, {name: Operation(partial(_clear, ids), [FIELD]) for name, ids in made.items()})
    return groups
