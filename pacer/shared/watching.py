"""Keeps a fleet up with the store's changes, which it learns from the catalogue and not from reports."""

from contextlib import suppress
from functools import partial
from itertools import islice

from pacer._support.events import emit
from pacer._support.yielding import in_turns
from pacer.errors import PacerError, StoreError
from pacer.fleet import Fleet
from pacer.shared._books import Books
from pacer.shared.ancestry import place_in
from pacer.shared.catalogue import campaigns_in, changed_since
from pacer.shared.opening import FIELDS, MovedError, find_books
from pacer.shared.records import BATCH, Operation, transact_all
from pacer.shared.stores.protocol import OutageError, PartialListError, Store
from pacer.shared.syncer import Syncer

_LOOKS = 30  # at a campaign that was announced, in case its writer was slow or died half way
_RESCAN_ROUNDS = 30  # between readings of the whole store, while a shard or the catalogue is out of reach


class Watcher:
    """One that `follows` also adds and removes campaigns."""

    def __init__(self, fleet: Fleet, syncer: Syncer, follows: bool) -> None:
        self._fleet, self._syncer, self.follows = fleet, syncer, follows
        self._changes_seen: int | None = None
        self._rounds_to_rescan = 0
        self._now: dict[str, int] = {}
        """The campaigns to look at in this round, each with the looks that it has left."""
        self._next: dict[str, int] = {}
        self.found: dict[str, Books] = {}
        """The books of the campaign that it is adding."""

    def begin(self, store: Store) -> None:
        """Before a fleet reads its first campaign: only later changes matter."""
        if self._changes_seen is None and not (self.follows or self._syncer.sessions):
            with suppress(OutageError):
                self._changes_seen = changed_since(store, None)[0]

    def poll(self) -> None:
        if not (self.follows or self._syncer.sessions):
            return
        with self._syncer.store() as store:
            count, changed = None, None
            try:
                count, changed = changed_since(store, self._changes_seen)
            except OutageError:
                if self._changes_seen is not None:
                    raise
            self._now, self._next = self._next | self._now, {}
            if changed is not None:
                wanted = changed if self.follows else changed & self._syncer.sessions.keys()
                self._now |= dict.fromkeys(sorted(wanted), _LOOKS)
                self._changes_seen = count
            elif self._rounds_to_rescan:
                self._rounds_to_rescan -= 1
            else:
                self._changes_seen = count if self._list_all(store) else None
                self._rounds_to_rescan = _RESCAN_ROUNDS * (self._changes_seen is None)

    def _list_all(self, store: Store) -> bool:
        """False if a shard was left out."""
        try:
            names, whole = campaigns_in(store) if self.follows else [], True
        except PartialListError as error:
            if not error.found:
                raise
            names, whole = list(error.found), False
            emit("warning", "follow_failed", reason=str(error))
        self._now = dict.fromkeys(sorted({*names, *self._syncer.sessions}), 0) | self._now
        return whole

    def look(self) -> bool:
        """At one batch. Returns whether there are more."""
        if not self._now:
            return False
        with self._syncer.store() as store:
            sessions, stale = self._syncer.sessions, []
            operations = {
                name: Operation(
                    partial(find_books, known=sessions[name].books if name in sessions else None), FIELDS
                )
                for name in islice(self._now, BATCH)
            }
            for name, found in in_turns(transact_all(store, operations).items()):
                looks = self._now.pop(name)
                (self._syncer.moved.add if isinstance(found, MovedError) else self._syncer.moved.discard)(
                    name
                )
                if looks > 1 and (looks == _LOOKS or not isinstance(found, Books)):
                    self._next[name] = looks - 1
                try:
                    stale += [name] * (not self._take(name, found))
                except StoreError as error:
                    if self.follows and looks in (0, _LOOKS) and not isinstance(error, OutageError):
                        emit("warning", "follow_failed", campaign=name, reason=str(error))
                    self._next[name] = _LOOKS - 1
            self._syncer.linker.link(store)
            self._syncer.report(stale)
        return bool(self._now)

    def _take(self, campaign: str, found: Books | int | PacerError) -> bool:
        """False if the campaign must report."""
        if isinstance(found, PacerError):
            raise found
        session = self._syncer.sessions.get(campaign)
        books = found if isinstance(found, Books) else None
        if session is not None and session.is_group:
            if books is not None and books.generation <= session.books.generation:
                return session.look(books)
            self._syncer.linker.drop(session)
            session = None
        # A retired group stays, to take the late bills of its campaigns.
        if books is not None and self.follows and books.retired and not place_in(books).is_group:
            books = None
        # A campaign that came back before its last report got through needs a new agent.
        kept = None if session is None or (self.follows and session.leaving) else session
        if kept is not None and books is not None and books.generation <= kept.books.generation:
            return kept.look(books)
        if not self.follows:
            return session is None or not session.worker
        if campaign in self._fleet and campaign not in self._syncer.linker.groups:
            self._fleet.remove(campaign)
        if books is not None and place_in(books).is_group:
            self._syncer.linker.join(books)
        elif books is not None:
            self.found = {campaign: books}
            try:
                self._fleet.add(campaign)
            finally:
                self.found = {}
        return True
