"""What an operator sees of a store, and how dead workers' leases come back."""

import time
from collections import defaultdict
from contextlib import suppress
from typing import Any

from pacer.errors import UsageError
from pacer.shared.admin import ticks_of
from pacer.shared.books import FIELDS, WORKER_PREFIX, Books, NoCampaignError, Worker
from pacer.shared.catalogue import campaigns_in
from pacer.shared.records import Operation, Record, transact
from pacer.shared.stores.protocol import Store

SILENT_SECONDS = 120.0
_MISSED_REPORTS = 3
_FIGURES = ("spent", "period_spent", "planned", "pending", "forecast", "reason", "overspend", "multiplier")


def _quiet_seconds(books: Books, worker: Worker) -> float:
    """After this long with no report, a worker may be dead, and has no hold that could still be billed in time."""
    return max(SILENT_SECONDS, 2 * books.planner.config.hold_seconds, _MISSED_REPORTS * worker.next_within)


def reclaim(store: Store, campaign: str, number: int, spent: float, force: bool = False) -> float:
    """Book `spent` as what a dead worker never reported, and free the rest of its lease. Returns the lease."""

    def settle_up(record: Record) -> float:
        books = Books(record)
        worker, ticks = books.worker(number), ticks_of(books.planner, "spent", spent)
        if worker is None or worker.finished:
            raise UsageError(f"Campaign {campaign!r} has no worker {number} with anything to account for.")
        if time.time() - worker.seen < (quiet := _quiet_seconds(books, worker)) and not force:
            raise UsageError(f"Worker {number} reported within the last {quiet:g} s. Wait, or pass --force.")
        lease, day = worker.lease, worker.day_of(2**63)
        day[2] += ticks
        books.planner.book(day[0], ticks)
        books.take_back(number, worker, time.time())
        books.save()
        return lease / books.planner.ticks_per_unit

    return float(transact(store, campaign, Operation(settle_up, FIELDS)))


def reclaim_dead(
    store: Store, process: str | None = None, force: bool = False
) -> dict[str, tuple[int, float]]:
    """Free every lease of the processes that are silent in all their campaigns, or of the one named. Their bills
    must have been durable. Returns each process's count of leases and their sum."""
    by_process = defaultdict(list)
    for campaign in summaries(store):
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


def summaries(store: Store) -> list[dict[str, Any]]:
    found = []
    for campaign in campaigns_in(store):
        with suppress(NoCampaignError):
            found.append(summary(store, campaign))
    return found


def summary(store: Store, campaign: str) -> dict[str, Any]:
    """What `pacer status` shows of a campaign. It writes nothing."""
    names = store.fields(campaign, WORKER_PREFIX)

    def summarise(record: Record) -> dict[str, Any]:
        books, now = Books(record), time.time()
        status, config, scale = books.planner.status(now), books.planner.config, books.planner.ticks_per_unit
        expired = {number for due, number in books.header.departed if due < now}
        upgraded = record.get_json("header")["version"] == books.header.version

        def state_of(worker: Worker) -> str:
            if worker.left:
                return "left"
            if worker.outdated and upgraded:
                return "outdated"
            return (
                "silent"
                if now - worker.seen > max(SILENT_SECONDS, _MISSED_REPORTS * worker.next_within)
                else "live"
            )

        workers: list[dict[str, Any]] = [
            {
                "worker": number,
                "name": worker.name,
                "process": worker.name.rpartition("/")[0] or worker.name.rpartition(":")[0],
                "state": state_of(worker),
                "reclaimable": now - worker.seen >= _quiet_seconds(books, worker),
                "leased": worker.lease / scale,
                "spent": sum(spent for _, _, spent in worker.days) / scale,
                "seconds_since_report": max(now - worker.seen, 0.0),
            }
            for number in sorted(int(name.removeprefix(WORKER_PREFIX)) for name in names)
            if (worker := books.worker(number))
            and not (worker.left and (number in expired or not worker.lease))
        ]
        end = config.flight and config.flight.end
        return {
            "campaign": campaign,
            "state": "retired" if books.header.retired else "halted" if books.header.halted else status.state,
            "algorithm": config.algorithm,
            "end": end and end.isoformat(),
            "budget": config.budget,
            "daily_budget": config.daily_budget,
            "daily_cap": config.daily_cap,
            "leased": sum((worker["leased"] for worker in workers), 0.0),
            **{name: getattr(status, name) for name in _FIGURES},
            "workers": workers,
        }

    found: dict[str, Any] = transact(store, campaign, Operation(summarise, [*FIELDS, *names]))
    return found
