"""The thread that carries a process's reports to the store, so that no bid waits for it."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from queue import Empty, SimpleQueue
from threading import Event, Lock, Thread, current_thread
from typing import Protocol, TypeVar

from pacer._support.events import emit
from pacer.errors import PacerError
from pacer.shared.records import BATCH

_LEAST_GAP_SECONDS = 0.005  # between trips that nobody waits for, so that wakes share one
_Result = TypeVar("_Result")


class Work(Protocol):
    sync_seconds: float
    down: bool

    def begin_round(self) -> Sequence[str]:
        """Returns the campaigns that are due."""

    def catch_up(self) -> bool:
        """A batch's worth of the store's changes. Returns whether there are more."""

    def report(self, campaigns: Sequence[str]) -> object: ...


def _take(woken: dict[str, None], due: dict[str, None]) -> list[str]:
    """A batch from the front of both, so that neither starves the other."""
    batch = dict.fromkeys(islice(woken, max(BATCH - len(due), BATCH // 2)))
    batch |= dict.fromkeys(islice(due, BATCH - len(batch)))
    for campaign in batch:
        woken.pop(campaign, None)
        due.pop(campaign, None)
    return list(batch)


class Reporter:
    """It does a batch at a time, so that a long backlog holds up neither a wake nor a change of terms."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._starting, self._stopping, self._hurrying = Lock(), Event(), Event()
        self._wakes: SimpleQueue[str | None] = SimpleQueue()
        self._thread: Thread | None = None

    def start(self) -> None:
        if self._thread is None and self._starting.acquire(blocking=False):
            thread = Thread(target=self._run, name="pacer-sync", daemon=True)
            thread.start()
            self._thread = thread

    def wake(self, campaign: str | None) -> None:
        self._wakes.put(campaign)
        self.start()

    def hurry(self) -> bool:
        """Someone is waiting. False if that is this thread itself, as from a log handler."""
        self._hurrying.set()
        self.wake(None)
        return self._thread is not current_thread()

    def stop(self) -> None:
        self._stopping.set()
        self._hurrying.set()
        self._wakes.put(None)

    def join(self, seconds: float) -> None:
        if self._thread is not None and self._thread.is_alive() and self._thread is not current_thread():
            self._thread.join(seconds)

    def _gather(self, woken: dict[str, None], until: float) -> None:
        with suppress(Empty):
            if until > time.monotonic():
                self._hurrying.wait(until - time.monotonic() if self._work.down else _LEAST_GAP_SECONDS)
            self._hurrying.clear()
            campaign = self._wakes.get(timeout=max(until - time.monotonic(), 0))
            while True:
                if campaign is not None:
                    woken[campaign] = None
                campaign = self._wakes.get_nowait()

    def _run(self) -> None:
        work, changes = self._work, False
        woken: dict[str, None] = {}
        due: dict[str, None] = {}
        next_round = time.monotonic() + work.sync_seconds
        while not self._stopping.is_set():
            self._gather(woken, 0.0 if (woken or due or changes) and not work.down else next_round)
            if time.monotonic() >= next_round:
                next_round, changes = time.monotonic() + work.sync_seconds, True
                due = dict.fromkeys(self._try(work.begin_round) or ())
                self._gather(woken, 0.0)  # or one that woke meanwhile would report twice
            self._try(partial(work.report, _take(woken, due)))
            changes = changes and bool(self._try(work.catch_up))

    def _try(self, step: Callable[[], _Result]) -> _Result | None:
        try:
            return None if self._stopping.is_set() else step()
        except PacerError:
            return None  # it has been logged, and the next round tries again
        except Exception:
            emit("exception", "sync_failed")
            return None
