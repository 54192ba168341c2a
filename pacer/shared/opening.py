"""Finds a campaign's books in its record: as they are, from an older version, or made anew."""

from collections.abc import Callable

from pacer.errors import StoreError
from pacer.shared import history
from pacer.shared._books import DAMAGE, Books, unreadable
from pacer.shared._planner import Planner
from pacer.shared.migrations import VERSION, current_header, refuse_newer
from pacer.shared.records import Record
from pacer.shared.stores.protocol import REVISION

FIELDS = ("header", "terms", "books", "forecasts")
"""All that opening reads."""

_UPGRADED = "Workers of an older release now use up their leases and stop."


class NoCampaignError(StoreError):
    """The store does not have the campaign, or it has been deleted."""


class MovedError(StoreError):
    """The campaign's books are in another store now. Its bills must be sent again, to a worker of that one."""


def _stored(record: Record, known: Books | None) -> Books | int:
    """The books or, if there are none, the generation that new ones would have."""
    if (content := record.get("books")) is not None:
        return Books.load(record, content, known)
    if (stored := record.get_json("header")) is None:
        return 0
    refuse_newer(record.campaign, stored["version"])
    if "moving_to" in stored:
        raise MovedError(
            f"The campaign {record.campaign!r} has been moved to another store. Use that store's URL."
        )
    header = current_header(stored)
    if header["deleted"]:
        return int(header["generation"])
    record.warn_once_written("store_upgraded", version=VERSION, was=stored["version"], effect=_UPGRADED)
    return Books.upgrade(record, header, Planner.restore(record.get("planner") or b""))


def find_books(record: Record, known: Books | None = None) -> Books | int:
    """`known` only saves reading the terms again."""
    try:
        return _stored(record, known)
    except DAMAGE as error:
        raise unreadable(record.campaign, error) from error


def open_books(
    record: Record, known: Books | None = None, or_make: Callable[[], Planner] | None = None
) -> Books:
    """With `known`, they must be of the same campaign, and not of a later one that has taken its name."""
    found = find_books(record, known)
    generation = found if isinstance(found, int) else found.generation
    if known is not None and known.generation < generation:
        raise NoCampaignError(f"The campaign {record.campaign!r} that this worker joined has been deleted.")
    if not isinstance(found, int):
        return found
    if or_make is None:
        raise NoCampaignError(
            f"The store has no campaign {record.campaign!r}. Make it with `pacer apply`, or from a worker."
        )
    return Books.make(record, or_make(), generation if known is None else known.generation)


def bury(books: Books) -> None:
    """Its history is left, and a header, so that no worker makes the campaign again, or takes a later one for it."""
    kept = (REVISION, history.FIELD)
    books.record.put_all(dict.fromkeys(name for name in books.record.names("") if not name.startswith(kept)))
    books.record.put_json("header", {"version": VERSION, "deleted": True, "generation": books.generation + 1})
