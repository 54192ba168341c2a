"""How dead workers' leases come back."""

import time
from collections import defaultdict

from pacer.errors import UsageError
from pacer.shared import credits, history
from pacer.shared._credits import Credit, credits_of
from pacer.shared.opening import FIELDS, open_books
from pacer.shared.oversight import overview, quiet_seconds
from pacer.shared.records import Operation, Record, transact
from pacer.shared.stores.protocol import Store


def reclaim(store: Store, campaign: str, number: int, spent: float, force: bool = False) -> float:
    """Book `spent` as what a dead worker never reported, and free the rest of its lease. Returns the lease."""

    def settle_up(record: Record) -> tuple[float, list[Credit]]:
        books = open_books(record)
        worker = books.worker(number) if 0 < number < 2**63 else None
        ticks = books.planner.ticks_of("spent", spent)
        if worker is None or worker.finished:
            raise UsageError(f"Campaign {campaign!r} has no worker {number} with anything to account for.")
        if time.time() - worker.seen < (quiet := quiet_seconds(books.planner.config, worker)) and not force:
            raise UsageError(f"Worker {number} reported within the last {quiet:g} s. Wait, or pass --force.")
        lease, before = worker.lease, books.planner.spent
        books.take_back(worker, time.time(), ticks)
        changes = {f"lease of worker {number}": (lease / books.planner.ticks_per_unit, 0.0)}
        history.note(record, "reclaim", changes | ({"spent": (before, books.planner.spent)} if ticks else {}))
        books.corrections += bool(ticks)
        books.save()
        return lease / books.planner.ticks_per_unit, credits_of(worker)

    lease, owed = transact(store, campaign, Operation(settle_up, [*FIELDS, history.FIELD]))
    credits.deliver_now(store, owed)
    return float(lease)


def reclaim_dead(
    store: Store, process: str | None = None, force: bool = False
) -> dict[str, tuple[int, float]]:
    """Free every lease of the processes that are silent in all their campaigns, or of the one named. Their bills
    must have been durable. Returns each process's count of leases and their sum."""
    by_process = defaultdict(list)
    for campaign in overview(store).rows:
        for worker in campaign["workers"]:
            if worker["state"] != "left" and process in (None, worker["process"]):
                by_process[worker["process"]].append((campaign["campaign"], worker))
    freed = {}
    for name, workers in by_process.items():
        if force or all(worker["reclaimable"] for _, worker in workers):
            leases = [reclaim(store, campaign, worker["worker"], 0.0, force) for campaign, worker in workers]
            freed[name] = len(leases), sum(leases)
    if process is not None and not freed:
        raise UsageError(
            f"The process {process!r} reported recently. Wait, or pass --force."
            if by_process
            else f"The store has no process {process!r} with a lease. `pacer status` lists them."
        )
    return freed
