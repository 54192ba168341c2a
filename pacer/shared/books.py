"""A campaign's books in the store.

    header           JSON: the format's version, and the sum of all leases
    planner          the snapshot of an agent that never bids: the terms, all spend, and the multiplier
    worker:N         JSON: one worker's lease, its running totals, and its inbox
    billed:CHUNK     one bit for each of 4,096 hold ids

The fields of `Header` and `Worker` are the stored keys. To change one, add a step to `migrations.py`.

Invariant: the header's leases are the sums of the workers', and a lease is raised only while spend plus leases
stays within the budget. A worker's lease covers all that it could spend without the books hearing of it.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

from pacer.errors import SnapshotError, StoreError
from pacer.shared._planner import Planner
from pacer.shared.messages import CHUNK_BITS, ID_BITS
from pacer.shared.migrations import VERSION, current_header, current_worker
from pacer.shared.records import Record

FIELDS = ("header", "planner")
WORKER_PREFIX = "worker:"

_UPGRADED = "Workers of an older release now use up their leases and stop."
_WORKER_NUMBERS = 2 ** (63 - ID_BITS) - 1


@dataclass
class Header:
    epoch: str
    """Random, so that books made anew are never taken for the old ones. So is the first worker's number."""
    first_worker: int
    workers_made: int = 0
    leased: int = 0
    leaseholders: int = 0
    day: int = 0
    day_leased: int = 0
    halted: bool = False
    departed: list[tuple[float, int]] = field(default_factory=list)
    """When to free the last holds of a worker that has left, or to forget it; soonest first."""
    lapsing: dict[str, float] = field(default_factory=dict)
    """By worker number, when a lease that has not been renewed comes back by itself."""
    retired: bool = False
    deleted: bool = False
    """Only this header is left, so that a worker that still has the campaign does not make it again."""
    buried_epoch: str | None = None
    """That of the deleted campaign whose name this one took."""
    version: int = VERSION


@dataclass
class Worker:
    name: str
    seen: float
    sequence: int = 0
    forwarded: int = 0
    lease: int = 0
    day: int = 0
    day_lease: int = 0
    days: list[list[int]] = field(default_factory=list)
    """Rows of period, first hold id, and spend booked."""
    activity: list[Any] = field(default_factory=list)
    inbox: list[tuple[int, int, float, float]] = field(default_factory=list)
    """Bills booked through other workers, until this one's totals include them."""
    losses: list[tuple[int, float]] = field(default_factory=list)
    remembered: int = 0
    chunks: list[list[int]] = field(default_factory=list)
    """The first and last of each run of chunks that may have bits stored."""
    left: bool = False
    finished: bool = False
    """It has left, and none of its holds is still open."""
    closed: bool = False
    """It left by its own word. One whose lease was taken back may only be frozen, so its inbox is kept."""
    next_within: float = 0.0
    outdated: bool = False
    """It runs an older release, so it can no longer report."""
    version: int = VERSION

    def day_of(self, hold_id: int) -> list[int]:
        if not self.days:
            self.days.append([self.day, 0, 0])
        return next((row for row in reversed(self.days) if row[1] <= hold_id), self.days[0])


def billed_field(chunk: int) -> str:
    return f"billed:{chunk}"


def has_bit(bits: bytes | None, hold_id: int) -> bool:
    return bits is not None and bool(bits[hold_id % 2**CHUNK_BITS // 8] >> hold_id % 8 & 1)


class NoCampaignError(StoreError):
    """The store does not have the campaign, or it has been deleted."""


class Books:
    def __init__(self, record: Record, planner: Planner | None = None) -> None:
        """If the campaign is not in the store, it is made with `planner`."""
        self._record = record
        self._workers: dict[int, Worker | None] = {}
        with self._reading():
            stored = record.get_json("header")
            if stored is not None and not 0 < stored["version"] <= VERSION:
                raise StoreError(
                    f"Campaign {record.campaign!r} is stored in format version {stored['version']}, "
                    f"and this release reads up to {VERSION}. Upgrade budget-pacer here."
                )
            buried = stored["epoch"] if stored and stored.get("deleted") else None
            self.is_new = stored is None or buried is not None
            if not self.is_new:
                self.header = Header(**current_header(stored))
                self.planner = Planner.restore(record.get("planner") or b"")
                if stored["version"] < VERSION:
                    record.warn_once_written(
                        "store_upgraded", version=VERSION, was=stored["version"], effect=_UPGRADED
                    )
            elif planner is not None:
                self.header = Header(os.urandom(8).hex(), int.from_bytes(os.urandom(4)) % _WORKER_NUMBERS)
                self.header.buried_epoch, self.planner = buried, planner
            else:
                raise NoCampaignError(
                    f"The store has no campaign {record.campaign!r}. Make it with `pacer apply`, or from a worker."
                )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (SnapshotError, ValueError, TypeError, KeyError) as error:
            raise StoreError(
                f"The store's record of {self._record.campaign!r} cannot be read: {error}"
            ) from error

    def worker(self, number: int) -> Worker | None:
        if number not in self._workers:
            with self._reading():
                stored = self._record.get_json(f"{WORKER_PREFIX}{number}")
                self._workers[number] = stored and Worker(**current_worker(stored))
        return self._workers[number]

    def add_worker(self, name: str, seen: float, number: int | None = None) -> tuple[int, Worker]:
        if number is None:
            number = 1 + (self.header.first_worker + self.header.workers_made) % _WORKER_NUMBERS
            self.header.workers_made += 1
        worker = self._workers[number] = Worker(name, seen)
        return number, worker

    def ever_had(self, number: int) -> bool:
        return (
            number > 0
            and (number - 1 - self.header.first_worker) % _WORKER_NUMBERS < self.header.workers_made
        )

    def set_lease(self, worker: Worker, lease: int, day: int, day_lease: int) -> None:
        header, lease, day_lease = self.header, max(lease, 0), max(day_lease, 0)
        header.leased += lease - worker.lease
        header.leaseholders += (lease > 0) - (worker.lease > 0)
        header.day_leased += day_lease * (day == header.day) - worker.day_lease * (worker.day == header.day)
        worker.lease, worker.day, worker.day_lease = lease, day, day_lease

    def pass_time(self, now: float | None) -> None:
        day = self.planner.turn_day(now)
        if day > self.header.day:
            self.header.day, self.header.day_leased = day, 0

    def mark_chunk(self, worker: Worker, chunk: int, bits: int) -> bool:
        """Set these bits. False if they were all set already."""
        before = int.from_bytes(self._record.get(billed_field(chunk)) or b"", "little")
        if run := next((run for run in worker.chunks if run[0] - 64 <= chunk <= run[1] + 64), None):
            run[:] = min(run[0], chunk), max(run[1], chunk)
        else:
            worker.chunks.append([chunk, chunk])
        self._record.put(billed_field(chunk), (before | bits).to_bytes(2**CHUNK_BITS // 8, "little"))
        return before | bits != before

    def forget_below(self, worker: Worker, hold_id: int) -> None:
        worker.remembered = max(worker.remembered, hold_id)
        kept = worker.remembered >> CHUNK_BITS
        for first, last in worker.chunks:
            for chunk in range(first, min(last + 1, kept)):
                self._record.put(billed_field(chunk), None)
        worker.chunks = [[max(first, kept), last] for first, last in worker.chunks if last >= kept]

    def depart(self, number: int, worker: Worker, now: float) -> None:
        worker.left, worker.finished, worker.losses = True, not worker.lease, []
        if worker.closed:
            worker.inbox = []
        self.header.lapsing.pop(str(number), None)
        config = self.planner.config
        due = now + (config.memory_seconds if worker.finished else config.hold_seconds)
        others = [(when, other) for when, other in self.header.departed if other != number]
        self.header.departed = sorted([*others, (due, number)])

    def take_back(self, number: int, worker: Worker, now: float) -> None:
        self.set_lease(worker, 0, worker.day, 0)
        self.depart(number, worker, now)

    def sweep(self, now: float) -> None:
        """A worker that left keeps a lease for its open holds until they expire, and its bits for a while more."""
        for name in [name for name, due in self.header.lapsing.items() if due < now]:
            if worker := self.worker(int(name)):
                self.take_back(int(name), worker, now)
            self.header.lapsing.pop(name, None)
        while self.header.departed and self.header.departed[0][0] < now:
            _, number = self.header.departed.pop(0)
            if (worker := self.worker(number)) is None or not worker.left:
                continue
            if not worker.finished:
                self.take_back(number, worker, now)
            else:
                self.forget_below(worker, 2**63)
                self._workers[number] = None
                self._record.put(f"{WORKER_PREFIX}{number}", None)

    def save(self) -> bytes:
        """Returns the planner's snapshot."""
        snapshot = self.planner.snapshot()
        self._record.put("planner", snapshot)
        contents: dict[str, Any] = {
            f"{WORKER_PREFIX}{number}": row for number, row in self._workers.items() if row
        }
        for name, content in (contents | {"header": self.header}).items():
            self._record.put_json(name, {key.name: getattr(content, key.name) for key in fields(content)})
        return snapshot
