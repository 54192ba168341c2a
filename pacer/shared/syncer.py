"""Carries reports to the store from a thread, so that no bid waits for it."""

import atexit
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from queue import Empty, SimpleQueue
from threading import Event, Lock, RLock, Thread, current_thread

from pacer._events import emit
from pacer.config import AgentConfig
from pacer.errors import PacerError, StoreError, UsageError
from pacer.shared._worker import Lessee
from pacer.shared.admin import Welcome, joining
from pacer.shared.books import NoCampaignError
from pacer.shared.catalogue import announce
from pacer.shared.records import transact, transact_all
from pacer.shared.reporting import reporting
from pacer.shared.session import Session, worker_name
from pacer.shared.stores import open_store
from pacer.shared.stores.protocol import Store

_BATCH = 200
_LEAST_GAP_SECONDS = 0.005
_IDLE_SYNCS, _RESTING_SYNCS = 30, 900
_open: list["Syncer"] = []


@dataclass
class Member:
    session: Session
    """A fork replaces it."""
    may_rest: bool
    quiet_syncs: int
    """Intervals since it last had news. In a fleet, an idle campaign reports rarely, and at last rests."""


class Syncer:
    def __init__(
        self,
        url: str,
        sync_seconds: float,
        timeout_seconds: float,
        background: bool,
        lease_seconds: float | None = None,
    ) -> None:
        if not (0 < sync_seconds < math.inf and 0 < timeout_seconds < math.inf):
            raise ValueError("sync_seconds and timeout_seconds must be finite numbers above 0.")
        if lease_seconds is not None and not 3 * sync_seconds <= lease_seconds < math.inf:
            raise ValueError(
                "lease_seconds must be finite, and three times sync_seconds or more, to outlast a late report."
            )
        self._lease_seconds = math.inf if lease_seconds is None else lease_seconds
        self.each_round: Callable[[], None] = lambda: None
        self._store = open_store(url, timeout_seconds)
        self._sync_seconds, self._timeout_seconds = sync_seconds, timeout_seconds
        self.background = background
        self._members: dict[str, Member] = {}
        self._closed = False
        self._start_afresh()
        _open.append(self)

    def _start_afresh(self) -> None:
        self._lock, self._starting, self._stopping, self._hurrying = RLock(), Lock(), Event(), Event()
        self._woken: SimpleQueue[str | None] = SimpleQueue()
        self._thread: Thread | None = None
        self._down = False

    @contextmanager
    def store(self) -> Iterator[Store]:
        if self._closed:
            raise UsageError("This shared agent is closed.")
        _close_at_process_exit(os.getpid())
        if not self._lock.acquire(timeout=2 * self._timeout_seconds):
            raise StoreError("The store is not answering.")
        try:
            yield self._store
        finally:
            self._lock.release()

    def add(self, agent: Lessee, campaign: str, config: AgentConfig | None, may_rest: bool) -> Member:
        with self.store() as store:
            if campaign in self._members:
                raise UsageError(f"The fleet already has a campaign {campaign!r}.")
            welcome = transact(store, campaign, joining(config, None if may_rest else worker_name()))
            session = Session(
                agent, welcome, self._sync_seconds, partial(self.wake, campaign), self._lease_seconds
            )
            member = self._members[campaign] = Member(session, may_rest, _RESTING_SYNCS * may_rest + 1)
            if welcome.made:
                announce(store, [campaign])
        if config is not None and config != (stored := session.planner.config):
            differing = [name for name, setting in config if setting != getattr(stored, name)]
            emit("warning", "stored_settings_kept", campaign=campaign, differing=differing)
        return member

    def wake(self, campaign: str) -> None:
        if self.background:
            self._woken.put(campaign)
            self.start()

    def start(self) -> None:
        if self.background and self._thread is None and self._starting.acquire(blocking=False):
            _close_at_process_exit(os.getpid())
            self._thread = Thread(target=self._run, name="pacer-sync", daemon=True)
            self._thread.start()

    def _run(self) -> None:
        next_round = time.monotonic() + self._sync_seconds
        while not self._stopping.wait(self._sync_seconds if self._down else 0):
            self._hurrying.wait(_LEAST_GAP_SECONDS)
            self._hurrying.clear()
            woken = set()
            with suppress(Empty):
                woken.add(self._woken.get(timeout=max(next_round - time.monotonic(), 0)))
                while True:
                    woken.add(self._woken.get_nowait())
            if time.monotonic() >= next_round:
                next_round = time.monotonic() + self._sync_seconds
                self._try(self.each_round)
                woken.update(self._due())
            self._try(partial(self.sync, [campaign for campaign in woken if campaign is not None]))

    def _try(self, work: Callable[[], None]) -> None:
        try:
            if not self._stopping.is_set():
                work()
        except PacerError:
            pass  # `sync` says so, and the next round tries again
        except Exception:
            emit("exception", "sync_failed")

    def _due(self) -> Iterator[str]:
        for campaign, member in self._members.copy().items():
            busy = not member.may_rest or member.session.has_news or member.session.offline
            member.quiet_syncs = 0 if busy else member.quiet_syncs + 1
            if member.quiet_syncs % _IDLE_SYNCS == 0 and member.quiet_syncs <= _RESTING_SYNCS:
                yield campaign

    def sync(self, campaigns: Sequence[str] | None = None, leaving: bool = False) -> None:
        """Report and take the replies. If any campaign fails, the rest still go, and its error is raised."""
        names = list(self._members if campaigns is None else campaigns)
        errors: dict[str, PacerError] = {}
        for start in range(0, len(names), _BATCH):
            with self.store() as store:
                batch = {
                    name: self._members[name]
                    for name in names[start : start + _BATCH]
                    if name in self._members
                }
                try:
                    errors |= self._exchange(store, batch, leaving)
                except StoreError as error:
                    for name in self._members.keys() & names[start:]:
                        self._members[name].session.offline = True
                    if not self._down:
                        emit("warning", "store_down", reason=str(error))
                    self._down = True
                    raise
                if self._down:
                    emit("info", "store_recovered")
                self._down = False
                for name, member in batch.items():
                    if name in errors and not member.session.offline:
                        emit("warning", "report_failed", campaign=name, reason=str(errors[name]))
                    member.session.offline = name in errors
        if errors:
            raise min(errors.values(), key=lambda error: isinstance(error, NoCampaignError))

    def _exchange(self, store: Store, batch: dict[str, Member], leaving: bool) -> dict[str, PacerError]:
        for member in batch.values():
            if member.session.has_news:
                member.quiet_syncs = 0
        unnumbered = [name for name, member in batch.items() if not member.session.worker]
        # One that has never had an auction or a notice has nothing to say, and needs no lease.
        newcomers = [
            name
            for name in unnumbered
            if batch[name].session.has_news or not (batch[name].may_rest or leaving)
        ]
        results = transact_all(store, {name: joining(None, worker_name()) for name in newcomers})
        for name, welcome in results.items():
            if isinstance(welcome, Welcome):
                batch[name].session.take_number(welcome)
        reports = {
            name: member.session.report(
                member.quiet_syncs >= _RESTING_SYNCS,
                leaving,
                self._sync_seconds * (_IDLE_SYNCS if member.may_rest else 1),
            )
            for name, member in batch.items()
            if member.session.worker
        }
        replies = transact_all(store, {name: reporting(report) for name, report in reports.items()})
        for name, reply in replies.items():
            if not isinstance(reply, PacerError):
                batch[name].session.accept(reports[name], reply)
        return {name: error for name, error in (results | replies).items() if isinstance(error, PacerError)}

    def remove(self, campaigns: Sequence[str] | None = None) -> None:
        """Report for the last time. If the store is down, the campaigns stay, with no money, to try again."""
        with self.store():
            names = [
                name for name in (self._members if campaigns is None else campaigns) if name in self._members
            ]
            sessions = [self._members[name].session for name in names]
            for session in sessions:
                session.agent._stop_bidding()
                session.refuse_bills(True)
            try:
                while waiting := [name for name in names if self._members[name].session.has_notices]:
                    self.sync(waiting)
                self.sync(names, leaving=True)
            except NoCampaignError:
                pass  # it has been deleted, so there is nothing left to report to
            except BaseException:
                for session in sessions:
                    session.refuse_bills(False)
                raise
            for name in names:
                del self._members[name]

    def close(self) -> None:
        with suppress(UsageError):  # another thread has closed it
            self.remove()
        self.abandon()

    def refresh(self, campaigns: Sequence[str]) -> None:
        """Fetch their terms. One that has never had an auction here needs no number for that."""
        with self.store() as store:
            idle = [
                name for name in campaigns if name in self._members and not self._members[name].session.worker
            ]
            for name, welcome in transact_all(store, {name: joining(None, None) for name in idle}).items():
                if isinstance(welcome, Welcome) and not self._members[name].session.has_news:
                    self._restart(name, welcome)
            self.sync(campaigns)

    def _restart(self, campaign: str, welcome: Welcome) -> None:
        member = self._members[campaign]
        wake = partial(self.wake, campaign)
        member.session = Session(member.session.agent, welcome, self._sync_seconds, wake, self._lease_seconds)

    def hurry(self, campaign: str) -> None:
        self._hurrying.set()
        self.wake(campaign)

    def abandon(self) -> None:
        self._stopping.set()
        self._woken.put(None)
        with self._lock:
            self._closed = True
            self._store.close()
        if self._thread is not None and self._thread.is_alive() and self._thread is not current_thread():
            self._thread.join(self._timeout_seconds)
        with suppress(ValueError):
            _open.remove(self)

    def _before_fork(self) -> None:
        # SQLite must not carry an open connection into a child, and a socket must not be shared with one.
        self._lock.acquire()
        self._store.close()

    def _in_child(self) -> None:
        """The lease and the holds are the parent's. The child becomes a worker of its own at its first call."""
        self._start_afresh()
        for campaign, member in self._members.items():
            self._restart(campaign, member.session.welcome_for_child())


_forking: list[Syncer] = []
_fork_lock = Lock()


def _before_fork() -> None:
    _fork_lock.acquire()
    _forking[:] = _open
    for syncer in _forking:
        syncer._before_fork()


def _in_parent() -> None:
    for syncer in _forking:
        syncer._lock.release()
    _fork_lock.release()


def _in_child() -> None:
    for syncer in _forking:
        syncer._in_child()
    _fork_lock.release()


@atexit.register
def _close_all() -> None:
    for syncer in _open.copy():
        with suppress(PacerError):  # `sync` has logged it
            syncer.close()
        syncer.abandon()


@cache
def _close_at_process_exit(_pid: int) -> None:
    """A child of `multiprocessing` skips atexit, and drops the finalizers that it had before it began its work."""
    if (util := sys.modules.get("multiprocessing.util")) is not None:
        util.Finalize(None, _close_all, exitpriority=0)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_in_parent, after_in_child=_in_child)
