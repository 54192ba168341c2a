"""Making, changing, retiring and deleting a campaign. `known` is a worker's last sight of it, if a worker asks."""

import math
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

from pacer._agent.ancestry import Place
from pacer._agent.corrections import Correction, for_own_books
from pacer.config import AgentConfig
from pacer.errors import StoreError, UsageError
from pacer.shared import ancestry, credits, history, payments, recovery
from pacer.shared._books import Books
from pacer.shared._credits import Credit, credits_for
from pacer.shared._messages import Notice
from pacer.shared._planner import Planner
from pacer.shared.catalogue import announce_if_possible, announcing
from pacer.shared.opening import FIELDS, NoCampaignError, bury, open_books
from pacer.shared.records import Operation, Record, transact
from pacer.shared.stores.protocol import Store
from pacer.status import Settlement

_NOTED = (*FIELDS, history.FIELD)


def find_or_make(store: Store, campaign: str, config: AgentConfig | None) -> Books:
    """It writes only if it makes the campaign."""

    def find(record: Record) -> tuple[Books, bool]:
        try:
            return open_books(record), False
        except NoCampaignError:
            if config is None:
                raise
        ancestry.check(store, {campaign: Place(config.group, config.is_group)}, moved=[])
        (books := open_books(record, or_make=partial(Planner, config))).save()
        history.note_terms(books, None)
        # Before the write too. A follower has no report that would tell it, if this worker died just after.
        announce_if_possible(store, [campaign])
        return books, True

    found: tuple[Books, bool] = transact(store, campaign, Operation(find, _NOTED))
    if found[1]:
        announce_if_possible(store, [campaign])
    return found[0]


def amend(
    store: Store,
    campaign: str,
    changes: dict[str, Any],
    paused: bool | None,
    now: float | None,
    spent: float | None = None,
    known: Books | None = None,
) -> bool:
    """`spent` is the campaign's true total spend. Returns whether anything changed."""

    def change(record: Record) -> bool:
        books = open_books(record, known)
        if paused is False and books.retired:
            raise UsageError(
                f"Campaign {campaign!r} is retired. To bring it back, apply a table with its state active."
            )
        if spent is not None:
            recovery.confirm(books, spent)
        before = history.terms_of(books)
        if changed := books.amend(changes, paused, now) or spent is not None:
            if (place := ancestry.place_in(books)).group != before["group"]:
                ancestry.check(store, {campaign: place}, moved=[campaign])
            history.note_terms(books, before)
            books.save()
        return changed

    if changed := bool(transact(store, campaign, Operation(change, _NOTED))):
        announce_if_possible(store, [campaign])
    return changed


def correct(
    store: Store, campaign: str, correction: Correction, now: float | None, known: Books
) -> list[str]:
    """A refund then goes to the groups that paid, which it returns."""

    def change(record: Record) -> dict[Any, dict[int, float]]:
        books = open_books(record, known)
        own, must_fit = for_own_books(correction, books.planner.config.flight is not None)
        _take(books, [own], now)
        return payments.take_refund(record, own.refund, correction.day, must_fit) if own.refund else {}

    def pass_on(generation: int, parts: dict[int, float], record: Record) -> None:
        if (books := open_books(record)).generation <= generation:  # else a later group has taken the name
            _take(books, [Correction(refund=part, group_day=day) for day, part in parts.items()], now)

    owed = transact(store, campaign, Operation(change, [*_NOTED, *payments.FIELDS]))
    if correction.refund is not None:
        announce_if_possible(store, [campaign])
    for done, ((group, generation), parts) in enumerate(owed.items()):
        try:
            with suppress(NoCampaignError):
                transact(store, group, Operation(partial(pass_on, generation, parts), _NOTED))
                announce_if_possible(store, [group])
        except StoreError as error:
            left = ", ".join(
                f"{name!r} {sum(own.values())!r}" for (name, _), own in list(owed.items())[done:]
            )
            raise type(error)(
                f"{campaign!r} has its refund, but these of its groups may not: {left}. Refund each by itself. {error}"
            ) from error
    return [group for group, _ in owed]


def _take(books: Books, corrections: list[Correction], now: float | None) -> None:
    """Only a refund is money, whose loss by the store would need a person. A retracted value is too common to note."""
    before = books.planner.spent
    for correction in corrections:
        books.planner.take_correction(correction, now)
    if corrections[0].refund is not None:
        history.note(books.record, "refund", {"spent": (before, books.planner.spent)})
    elif (stretch := corrections[0].disregarded) is not None:
        times = [datetime.fromtimestamp(max(moment, 0), UTC).isoformat(" ", "seconds") for moment in stretch]
        history.note(books.record, "disregard", {"time": (None, " to ".join(times))})
    books.pass_time()
    books.corrections += corrections[0].refund is not None
    books.save()


def retire(store: Store, campaign: str) -> None:
    """A retired campaign makes no bids, and followers drop it. Its bills are still booked."""

    def change(record: Record) -> None:
        before = history.terms_of(books := open_books(record))
        books.amend({}, True, None, retired=True)
        history.note_terms(books, before)
        books.save()

    transact(store, campaign, Operation(open_books, FIELDS))  # so that a wrong name announces nothing
    with announcing(store, [campaign]):
        transact(store, campaign, Operation(change, _NOTED))


def delete(store: Store, campaign: str, force: bool = False) -> None:
    def remove(record: Record) -> None:
        books = open_books(record)
        books.sweep(time.time(), math.inf)
        if not books.retired:
            raise UsageError(
                f"Campaign {campaign!r} is not retired. Retire it first, and let its last bills come."
            )
        if books.leased and not force:
            raise UsageError(
                f"Campaign {campaign!r} still has leases, so bills may come. Wait, or pass --force."
            )
        if ancestry.place_in(books).is_group and (members := ancestry.members_of(store, campaign)):
            raise UsageError(
                f"The group {campaign!r} still has members, such as {members[0]!r}. Move or delete them."
            )
        history.note(record, "delete", {"spent": (books.planner.spent, None)})
        bury(books)

    transact(store, campaign, Operation(remove, _NOTED))
    announce_if_possible(store, [campaign])


def book_directly(
    store: Store, campaign: str, notice: Notice, known: Books | None = None
) -> Settlement | None:
    """A bill or a loss from one that is not the campaign's worker. None for an id that nobody gave out."""

    def book(record: Record) -> tuple[Settlement | None, list[Credit]]:
        books = open_books(record, known)
        if ancestry.place_in(books).is_group:
            raise UsageError(f"{campaign!r} is a group. Its campaigns make the bids, and take the bills.")
        outcome = books.forward(notice)
        books.corrections += outcome not in (None, Settlement.PENDING, Settlement.REPEATED)
        books.save()
        return outcome, [] if outcome is None else credits_for(
            books, notice, outcome is not Settlement.REPEATED
        )

    booked: tuple[Settlement | None, list[Credit]] = transact(store, campaign, Operation(book, FIELDS))
    credits.deliver_now(store, booked[1])
    return booked[0]
