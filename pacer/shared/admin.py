"""Making, joining, changing, retiring and deleting a campaign."""

import time
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

from pacer.config import AgentConfig
from pacer.errors import AmountError, StoreError, UsageError
from pacer.shared._planner import Planner
from pacer.shared.books import FIELDS, WORKER_PREFIX, Books
from pacer.shared.catalogue import announce, announcing
from pacer.shared.records import Operation, Record, transact
from pacer.shared.reporting import forward
from pacer.shared.stores.protocol import Store
from pacer.status import Settlement


class Welcome(NamedTuple):
    worker: int
    epoch: str
    name: str
    planner: bytes
    made: bool = False
    retired: bool = False


def joining(config: AgentConfig | None, name: str | None) -> Operation:
    """Make the campaign if it is missing, and give a worker with a `name` its number."""

    def join(record: Record) -> Welcome:
        books = Books(record, None if config is None else Planner(config))
        number = 0 if name is None else books.add_worker(name, time.time())[0]
        return Welcome(
            number, books.header.epoch, name or "", books.save(), books.is_new, books.header.retired
        )

    return Operation(join, FIELDS)


def amend(
    store: Store,
    campaign: str,
    changes: dict[str, Any],
    paused: bool | None,
    now: float | None,
    spent: float | None = None,
) -> bool:
    """`spent` is the campaign's true total spend, which lets a halted one lease again. Returns whether
    anything changed."""

    def change(record: Record) -> bool:
        books = Books(record)
        if spent is not None:
            if not spent >= books.planner.spent:
                raise AmountError(
                    f"{books.planner.spent} is already booked, and a bill is a fact. Give that or more."
                )
            books.planner.correct(ticks_of(books.planner, "spent", spent - books.planner.spent))
            books.header.halted = False
        changed = books.planner.amend(changes, None, now) or spent is not None
        if paused is False and books.header.retired:
            raise UsageError(
                f"Campaign {campaign!r} is retired. To bring it back, apply a table with its state active."
            )
        if paused is not None:
            changed |= books.planner.amend({}, paused, now)
        books.pass_time(None)
        books.save()
        return changed

    if changed := bool(transact(store, campaign, Operation(change, FIELDS))):
        with suppress(StoreError):  # the change stands, and idle workers hear of it at their next report
            announce(store, [campaign])
    return changed


def refund(store: Store, campaign: str, amount: float, day: date | None, now: float | None) -> None:
    def give_back(record: Record) -> None:
        books = Books(record)
        books.planner.take_back(amount, day, now)
        books.pass_time(None)
        books.save()

    transact(store, campaign, Operation(give_back, FIELDS))


def ticks_of(planner: Planner, name: str, amount: float) -> int:
    if not 0 <= amount * planner.ticks_per_unit <= 1e18:
        raise AmountError(f"{name} must be a number, 0 or more and in the budget's unit, but is {amount!r}.")
    return round(amount * planner.ticks_per_unit)


def set_retired(books: Books, retired: bool, paused: bool = False) -> None:
    """A retired campaign makes no bids, and followers drop it. Its bills are still booked."""
    books.header.retired = retired
    books.planner.amend({}, retired or paused, None)


def retire(store: Store, campaign: str) -> None:
    def change(record: Record) -> None:
        set_retired(books := Books(record), True)
        books.pass_time(None)
        books.save()

    transact(store, campaign, Operation(Books, FIELDS))  # so that a wrong name announces nothing
    with announcing(store, [campaign]):
        transact(store, campaign, Operation(change, FIELDS))


def delete(store: Store, campaign: str, force: bool = False) -> None:
    fields = [field for prefix in (WORKER_PREFIX, "billed:") for field in store.fields(campaign, prefix)]

    def bury(record: Record) -> None:
        books = Books(record)
        books.sweep(time.time())
        if not books.header.retired:
            raise UsageError(
                f"Campaign {campaign!r} is not retired. Retire it first, and let its last bills come."
            )
        if books.header.leased and not force:
            raise UsageError(
                f"Campaign {campaign!r} still has leases, so bills may come. Wait, or pass --force."
            )
        books.header.deleted, books.header.departed, books.header.lapsing = True, [], {}
        books.save()
        for field in {"planner", *fields}:
            record.put(field, None)

    transact(store, campaign, Operation(bury, FIELDS))


def book_directly(
    store: Store, campaign: str, hold_id: int, spend: float | None, value: float, min_to_win: float
) -> Settlement | None:
    """A bill, or with None a loss, from one that is not the campaign's worker. None for an id that nobody gave out."""

    def book(record: Record) -> Settlement | None:
        books = Books(record)
        outcome = forward(
            books,
            hold_id,
            None if spend is None else ticks_of(books.planner, "spend", spend),
            value,
            min_to_win,
        )
        books.save()
        return outcome

    outcome: Settlement | None = transact(store, campaign, Operation(book, FIELDS))
    return outcome
