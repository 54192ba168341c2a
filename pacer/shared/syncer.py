"""One connection to the store, and the exchange of reports and replies for all the campaigns on it."""

import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from threading import RLock
from typing import Protocol

from pacer._core import membership_of
from pacer._support.events import emit
from pacer._support.yielding import in_turns
from pacer.errors import PacerError, StoreError, UsageError
from pacer.shared import processes
from pacer.shared._books import Books
from pacer.shared._messages import Reply
from pacer.shared._session import Session, find_due
from pacer.shared._worker import WorkerAgent
from pacer.shared.catalogue import announce_if_possible
from pacer.shared.credits import Outbox
from pacer.shared.linking import Linker
from pacer.shared.opening import NoCampaignError
from pacer.shared.records import BATCH, transact_all
from pacer.shared.reporter import Reporter
from pacer.shared.reporting import reporting
from pacer.shared.stores import open_store
from pacer.shared.stores.protocol import OutageError, Store

Ticket = Future[PacerError | None]
"""Done once a report has been tried that was made after it was taken."""

_ROUND_REPORTS = 40  # a round that needs fewer fills up with others, to keep a small fleet's books fresh
_SCAN = 1000  # campaigns that are looked over before the GIL is offered to the bids
_TRIP_TIMEOUTS = 2  # a read and a write
_CLOSED = "This shared agent is closed."


class Watcher(Protocol):
    follows: bool

    def poll(self) -> None: ...
    def look(self) -> bool: ...


class Syncer:
    def __init__(
        self,
        url: str,
        sync_seconds: float,
        timeout_seconds: float,
        background: bool,
        lease_seconds: float | None,
        new_agent: Callable[["Syncer"], WorkerAgent],
    ) -> None:
        """`new_agent` makes one that is not set up yet, for a group."""
        if not (0 < sync_seconds < math.inf and 0 < timeout_seconds < math.inf):
            raise ValueError("sync_seconds and timeout_seconds must be finite numbers above 0.")
        if lease_seconds is not None and not 3 * sync_seconds <= lease_seconds < math.inf:
            raise ValueError(
                "lease_seconds must be finite, and three times sync_seconds or more, to outlast a late report."
            )
        self._lease_seconds = math.inf if lease_seconds is None else lease_seconds
        self.watcher: Watcher | None = None
        """A fleet's. Without one, the one campaign reports in every round."""
        self._store = open_store(url, timeout_seconds)
        self.sync_seconds, self._timeout_seconds, self.background = sync_seconds, timeout_seconds, background
        self.ticket_seconds = 2 * _TRIP_TIMEOUTS * timeout_seconds
        """The longest to wait for one: the trip that is under way, and then its own."""
        self.sessions: dict[str, Session] = {}
        self.linker = Linker(self.sessions, lambda books: self.add(new_agent(self), books), self._forget)
        self._in_turn: list[Session] = []
        """The same, once a round has needed them as a list."""
        self._closed, self._wake = False, self.wake  # one object for all campaigns
        self._failovers = self._turn = 0
        self._start_afresh()
        processes.residents.append(self)

    def _start_afresh(self) -> None:
        self._lock, self._reporter = RLock(), Reporter(self)
        self._tickets: dict[str, Ticket] = {}
        self._cut_off: set[str] = set()
        self.moved: set[str] = set()
        """The campaigns that its watcher has found to be in another store now."""
        self.outbox = Outbox()
        self.down = False

    def store(self) -> AbstractContextManager[Store]:
        """The connection, which one thread has at a time."""
        return self

    def __enter__(self) -> Store:
        if not self._lock.acquire(timeout=_TRIP_TIMEOUTS * self._timeout_seconds):
            raise StoreError("The store is not answering.")
        if self._closed:
            self._lock.release()
            raise UsageError(_CLOSED)
        return self._store

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def add(self, agent: WorkerAgent, books: Books) -> None:
        """The caller has the store."""
        session = Session(
            agent,
            books,
            processes.worker_name(),
            self.sync_seconds,
            self._lease_seconds,
            self.watcher is not None,
            self.background,
            self._wake,
            self.linker.unlinked,
        )
        self.sessions[session.campaign], self._in_turn = session, []
        if session.is_group:
            self.linker.groups[session.campaign] = agent

    def _forget(self, session: Session) -> None:
        del self.sessions[session.campaign]
        self._in_turn = []
        if (membership := session.agent._membership) is not None:
            membership.removed = True

    # The reporting thread

    def start(self) -> None:
        if self.background:
            self._reporter.start()

    def wake(self, campaign: str) -> None:
        if self.background:
            self._reporter.wake(campaign)

    def begin_round(self) -> list[str]:
        if self.watcher is not None:
            with suppress(StoreError):  # the catalogue may be on a shard of its own
                self.watcher.poll()
        with self.store():
            sessions = self._in_turn = self._in_turn or list(self.sessions.values())
        if self._failovers != self._store.failovers:  # only a report finds out whether writes were lost
            self._failovers = self._store.failovers
            for session in sessions:
                session.make_due()
        due: list[str] = []
        others: list[int] = []
        places = range(self._turn, self._turn + len(sessions))
        for start in in_turns(range(0, len(sessions), _SCAN)):
            find_due(sessions, places[start : start + _SCAN], time.monotonic(), due, others, _ROUND_REPORTS)
        if others := others[: max(_ROUND_REPORTS - len(due), 0)]:
            self._turn = others[-1] + 1
        return due + [sessions[index].campaign for index in others]

    def catch_up(self) -> bool:
        return self.watcher is not None and self.watcher.look()

    # Reports

    def ticket(self, campaign: str) -> Ticket:
        """All that wait at one time share a trip to the store. With no thread to make it, this call does."""
        new = Ticket()
        new.set_running_or_notify_cancel()  # so that one waiter cannot cancel it for the others
        ticket = self._tickets.setdefault(campaign, new)
        if self._closed:
            raise UsageError(_CLOSED)
        if not (self.background and self._reporter.hurry()):
            with self.store(), suppress(OutageError):
                if not ticket.done():
                    self.report([])
        return ticket

    def await_report(self, campaign: str) -> None:
        if not self.background and self._lock.acquire(blocking=False):  # there is nobody to share a trip with
            try:
                return self.sync([campaign])
            finally:
                self._lock.release()
        try:
            error = self.ticket(campaign).result(self.ticket_seconds)
        except TimeoutError:
            raise StoreError("The store is not answering.") from None
        if error is not None:
            raise type(error)(*error.args)
        return None

    def sync(self, campaigns: Sequence[str] | None = None) -> None:
        """Report and take the replies. If any campaign fails, the rest still go, and its error is raised."""
        everything = (
            sorted(self.sessions.copy(), key=self.linker.groups.__contains__) if campaigns is None else []
        )
        if errors := self.report(campaigns or everything, with_groups=campaigns is not None):
            raise min(errors.values(), key=lambda error: isinstance(error, NoCampaignError))

    def report(
        self, campaigns: Sequence[str], leaving: bool = False, with_groups: bool = False
    ) -> dict[str, PacerError]:
        """Returns the errors of those that failed. It raises only if the whole store does."""
        errors: dict[str, PacerError] = {}
        processes.close_at_exit()
        for start in range(0, max(len(campaigns), bool(self._tickets or self.outbox)), BATCH):
            with self.store() as store:
                batch = dict.fromkeys(campaigns[start : start + BATCH], leaving)
                try:
                    failed = self._trip(store, batch, with_groups)
                    errors |= {name: error for name, error in failed.items() if name in batch}
                except OutageError as error:
                    self._note_failures(dict.fromkeys(campaigns[start + BATCH :], error))
                    raise
        return errors

    def _trip(self, store: Store, batch: dict[str, bool], with_groups: bool) -> dict[str, PacerError]:
        """`batch` says which are leaving. Every campaign that has a ticket goes too. One that a caller waits for has
        failed if any of its groups has."""
        tickets = dict(self._tickets.popitem() for _ in range(len(self._tickets)))
        awaited = dict.fromkeys(tickets, False) | dict.fromkeys(batch if with_groups else (), True)
        batch = dict.fromkeys(tickets, False) | batch
        errors: dict[str, PacerError] = dict.fromkeys(batch, StoreError("The report was interrupted."))
        failed = errors
        try:
            errors, of_groups = self._exchange_in_turn(store, batch, awaited)
            failed = of_groups | errors
        except OutageError as error:
            failed = errors = dict.fromkeys(batch, error)
            self.down = True
            raise
        finally:
            self._note_failures(errors)
            for name, ticket in tickets.items():
                ticket.set_result(failed.get(name))
        return failed

    def _exchange_in_turn(
        self, store: Store, batch: dict[str, bool], awaited: Mapping[str, bool]
    ) -> tuple[dict[str, PacerError], dict[str, PacerError]]:
        """Campaigns go before groups, so that a group's report has the bills that their replies bring. It adds the
        groups that report to `batch`. Returns each one's own error, and each campaign's from its groups."""
        linker, errors = self.linker, dict[str, PacerError]()
        campaigns = {name: leaving for name, leaving in batch.items() if name not in linker.groups}
        for last_try in (False, True):  # a reply may say that a campaign has moved, which it must then report
            linker.link(store, retry=() if last_try else campaigns)
            if last_try:
                campaigns = {name: False for name in linker.unconfirmed(campaigns) if name not in errors}
            if newcomers := dict.fromkeys(linker.unnumbered_groups(campaigns), False):
                batch |= {name: False for name in newcomers if name not in batch}
                errors |= self._exchange(store, newcomers, needed=True)
            linker.place(campaigns)
            if campaigns:
                errors |= self._exchange(store, campaigns)
        needed = {name: linker.groups_to_report(name, every) for name, every in awaited.items()}
        batch |= {group: False for groups in needed.values() for group in groups if group not in batch}
        if groups := {name: batch[name] for name in batch if name in linker.groups and name not in errors}:
            errors |= self._exchange(store, groups)
            linker.link(store)
        of_groups = {
            name: errors[group] for name, groups in needed.items() for group in groups if group in errors
        }
        return errors, of_groups | self.outbox.deliver(store)

    def _exchange(self, store: Store, batch: dict[str, bool], needed: bool = False) -> dict[str, PacerError]:
        operations = {
            name: reporting(session, report)
            for name, leaving in in_turns(batch.items())
            if (session := self.sessions.get(name)) and (report := session.report(leaving, needed))
        }
        errors, notable = {}, []
        for name, reply in in_turns(transact_all(store, operations).items()):
            if isinstance(reply, Reply):
                self.outbox.add(name, reply.credits)
                self.sessions[name].accept(reply)
                notable += [name] * reply.notable
            else:
                errors[name] = reply
        self.down = False
        if self._cut_off and not self._cut_off.isdisjoint(operations.keys() - errors.keys()):
            emit("info", "store_recovered")
            for name in self._cut_off & self.sessions.keys() - operations.keys():
                self.sessions[name].make_due()
            self._cut_off.clear()
        if notable:
            announce_if_possible(store, notable)
        return errors

    def _note_failures(self, errors: dict[str, PacerError]) -> None:
        for name, error in errors.items():
            if (session := self.sessions.get(name)) is None:
                continue
            if isinstance(error, OutageError):
                if not self._cut_off:
                    emit("warning", "store_down", reason=str(error))
                self._cut_off.add(name)
            elif not session.offline:
                emit("warning", "report_failed", campaign=name, reason=str(error))
            session.fail(isinstance(error, NoCampaignError))
            if session.gone and session.is_group and membership_of(session.agent).holders:
                self.linker.drop(session)

    # Leaving

    def remove(self, campaigns: Sequence[str] | None = None) -> None:
        """Report for the last time. Those whose report fails stay, with no money, to try again."""
        with self.store() as store:
            self._remove(self.sessions.keys() - self.linker.groups.keys() if campaigns is None else campaigns)
            if campaigns is None:
                for error in self.outbox.deliver(store).values():
                    raise error
                self._remove(list(self.linker.groups))

    def _remove(self, campaigns: Collection[str]) -> None:
        """The caller has the store."""
        staying = {name: self.sessions[name] for name in sorted(self.sessions.keys() & campaigns)}
        errors: dict[str, PacerError] = {}
        for session in staying.values():
            session.stop(closed=True)
        try:
            while waiting := [name for name in staying.keys() - errors.keys() if staying[name].last_notice]:
                errors |= self.report(waiting)
            errors |= self.report([name for name in staying if name not in errors], leaving=True)
            # One that has been deleted has nothing left to report to.
            errors = {name: error for name, error in errors.items() if not isinstance(error, NoCampaignError)}
            for name in staying.keys() - errors.keys():
                if (session := staying.pop(name)) is self.sessions.get(name):
                    self._forget(session)
        finally:
            for session in staying.values():
                session.stop(closed=False)
        if errors:
            raise next(iter(errors.values()))

    def close(self) -> None:
        with suppress(UsageError), self.store():  # another thread has closed it
            self.remove()
            self._closed = True
        self.abandon()

    def abandon(self) -> None:
        self._reporter.stop()
        with self._lock:
            self._closed = True
            self._store.close()
            while self._tickets:
                self._tickets.popitem()[1].set_result(UsageError(_CLOSED))
        self._reporter.join(self._timeout_seconds)
        with suppress(ValueError):
            processes.residents.remove(self)

    def before_fork(self) -> None:
        # SQLite must not carry an open connection into a child, and a socket must not be shared with one.
        self._lock.acquire()
        self._store.close()

    def after_fork(self, in_child: bool) -> None:
        """The leases and the holds are the parent's. A child becomes a worker of its own at its first auction."""
        if not in_child:
            self._lock.release()
            return
        self._start_afresh()
        for session in list(self.sessions.values()):
            self.add(session.agent, session.books)
        self.linker.link(None)
        if self.watcher is not None and self.watcher.follows:
            self.start()
