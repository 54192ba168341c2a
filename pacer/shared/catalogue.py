"""A store's list of recent changes, so that a fleet hears of a change without asking after every campaign.

It is kept like a campaign, under a name that no campaign can have.

    count       how many changes there have been
    change:N    JSON: the campaigns that change N made or touched
    secret      JSON: what `pacer serve` signs its notices with, unless it is given another
    identity    JSON: a random name, by which a move knows the store that it was for

A change and its entry are two writes. So where no report would bring the news, as of a new campaign, an entry is
written both before and after, and a follower looks again at a campaign that was not there yet. Then it misses nothing,
even if the writer dies between them.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pacer.errors import StoreError
from pacer.shared.records import Operation, Record, transact
from pacer.shared.stores.protocol import PartialListError, Store

CATALOGUE = "\x01catalogue"
SECRET, IDENTITY = "secret", "identity"
_KEPT = 1000  # a follower that is further behind reads the whole store


def campaigns_in(store: Store) -> list[str]:
    """Deleted ones included."""
    try:
        return sorted(name for name in store.campaigns() if name != CATALOGUE)
    except PartialListError as error:
        error.found = [name for name in error.found if name != CATALOGUE]
        raise


def keep_once(store: Store, field: str, text: str) -> str:
    """Returns what the store has there, which is this if it had nothing."""

    def keep(record: Record) -> Any:
        if record.get(field) is None:
            record.put_json(field, text)
        return record.get_json(field)

    return str(transact(store, CATALOGUE, Operation(keep, [field])))


def kept_secret(store: Store) -> str | None:
    found: str | None = transact(
        store, CATALOGUE, Operation(lambda record: record.get_json(SECRET), [SECRET])
    )
    return found


def announce(store: Store, campaigns: Sequence[str]) -> None:
    def add(record: Record) -> None:
        count = (record.get_json("count") or 0) + 1
        record.put_json("count", count)
        record.put_json(f"change:{count}", list(campaigns))
        record.put(f"change:{count - _KEPT}", None)

    if campaigns:
        transact(store, CATALOGUE, Operation(add, ["count"]))


def announce_if_possible(store: Store, campaigns: Sequence[str]) -> None:
    with suppress(StoreError):  # the change stands, and workers hear of it at their next report
        announce(store, campaigns)


@contextmanager
def announcing(store: Store, campaigns: Sequence[str]) -> Iterator[None]:
    announce(store, campaigns)
    yield
    announce(store, campaigns)


def changed_since(store: Store, seen: int | None) -> tuple[int, set[str] | None]:
    """The count of changes, and the campaigns of those after the `seen`th; None if those are not known."""

    def read(record: Record) -> tuple[int, set[str] | None]:
        count = record.get_json("count") or 0
        if seen is None or not 0 <= count - seen <= _KEPT:
            return count, None
        return count, {
            name for number in range(seen, count) for name in record.get_json(f"change:{number + 1}")
        }

    found: tuple[int, set[str] | None] = transact(store, CATALOGUE, Operation(read, ["count"]))
    return found
