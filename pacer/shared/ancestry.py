"""Who lies in which group, in a store."""

from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import UTC, tzinfo
from functools import cache

from pacer._agent.ancestry import Place, groups_above
from pacer.shared._books import Books
from pacer.shared.catalogue import campaigns_in
from pacer.shared.opening import FIELDS, find_books
from pacer.shared.records import Operation, results_of
from pacer.shared.stores.protocol import Store


def place_in(books: Books) -> Place:
    return Place(books.planner._setting("group"), books.planner._setting("is_group"))


def books_of(store: Store, names: Collection[str]) -> dict[str, Books]:
    """Of those that the store has."""
    found = results_of(store, dict.fromkeys(names, Operation(find_books, FIELDS)))
    return {name: books for name, books in found.items() if isinstance(books, Books)}


def chains(store: Store) -> Callable[[str | None], list[Books]]:
    """Gives a group's books and those of the groups above it."""

    @cache
    def chain(group: str | None) -> list[Books]:
        books = None if group is None else books_of(store, [group]).get(group)
        return [] if books is None else [books, *chain(place_in(books).group)]

    return chain


def zone_of(levels: Sequence[Books]) -> tzinfo:
    """A campaign with no flight has the days of its nearest group that has one."""
    flights = (books.planner._setting("flight") for books in levels)
    return next((flight.start.tzinfo for flight in flights if flight is not None), UTC)


def _places_of(store: Store, names: Collection[str]) -> dict[str, Place]:
    return {name: place_in(books) for name, books in books_of(store, names).items()}


def members_of(store: Store, group: str) -> list[str]:
    """It reads the whole store."""
    return [name for name, place in _places_of(store, campaigns_in(store)).items() if place.group == group]


def check(store: Store, wanted: Mapping[str, Place], moved: Collection[str]) -> dict[str, int]:
    """That the store would be sound with these places. Returns how many groups each lies in.

    Only if a group has `moved` does it read the whole store, for those that would then lie too deep.
    """
    places = dict(wanted)
    if any(wanted[name].is_group and wanted[name].group for name in moved):
        places = _places_of(store, campaigns_in(store)) | places

    @cache
    def place_of(name: str) -> Place | None:
        return places.get(name) or _places_of(store, [name]).get(name)

    return {name: len(groups_above(name, places[name].group, place_of)) for name in {**wanted, **places}}
