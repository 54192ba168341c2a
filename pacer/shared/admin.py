"""Joining a campaign, changing its terms, and what an operator sees and does."""

import time
from datetime import date
from typing import Any, NamedTuple

from pacer.config import AgentConfig
from pacer.errors import AmountError, UsageError
from pacer.shared._planner import Planner
from pacer.shared.books import FIELDS, WORKER_PREFIX, Books
from pacer.shared.records import Operation, Record, transact
from pacer.shared.stores.protocol import Store

SILENT_SECONDS = 120.0


class Welcome(NamedTuple):
    worker: int
    epoch: str
    name: str
    planner: bytes


def joining(config: AgentConfig | None, name: str | None) -> Operation:
    """Make the campaign if it is missing, and give a worker with a `name` its number."""

    def join(record: Record) -> Welcome:
        books = Books(record, None if config is None else Planner(config))
        number = 0 if name is None else books.add_worker(name, time.time())[0]
        return Welcome(number, books.header.epoch, name or "", books.save())

    return Operation(join, FIELDS)


def amend(
    store: Store,
    campaign: str,
    changes: dict[str, Any],
    paused: bool | None,
    now: float | None,
    spent: float | None = None,
) -> bool:
    """`spent` is the campaign's true total spend, which lets a halted one lease again. Returns whether
    anything changed."""

    def change(record: Record) -> bool:
        books = Books(record)
        if spent is not None:
            if not spent >= books.planner.spent:
                raise AmountError(
                    f"{books.planner.spent} is already booked, and a bill is a fact. Give that or more."
                )
            books.planner.correct(_ticks(books.planner, "spent", spent - books.planner.spent))
            books.header.halted = False
        changed = books.planner.amend(changes, None, now) or spent is not None
        if paused is not None:
            changed |= books.planner.amend({}, paused, now)
        books.pass_time(None)
        books.save()
        return changed

    return bool(transact(store, campaign, Operation(change, FIELDS)))


def refund(store: Store, campaign: str, amount: float, day: date | None, now: float | None) -> None:
    def give_back(record: Record) -> None:
        books = Books(record)
        books.planner.take_back(amount, day, now)
        books.pass_time(None)
        books.save()

    transact(store, campaign, Operation(give_back, FIELDS))


def _ticks(planner: Planner, name: str, amount: float) -> int:
    if not 0 <= amount * planner.ticks_per_unit <= 1e18:
        raise AmountError(f"{name} must be a number, 0 or more and in the budget's unit, but is {amount!r}.")
    return round(amount * planner.ticks_per_unit)


def reclaim(store: Store, campaign: str, number: int, spent: float, force: bool = False) -> float:
    """Book `spent` as what a dead worker never reported, and free the rest of its lease. Returns the lease."""

    def settle_up(record: Record) -> float:
        books = Books(record)
        worker, ticks = books.worker(number), _ticks(books.planner, "spent", spent)
        if worker is None or worker.finished:
            raise UsageError(f"Campaign {campaign!r} has no worker {number} with anything to account for.")
        quiet = max(SILENT_SECONDS, 2 * books.planner.config.hold_seconds)
        if time.time() - worker.seen < quiet and not force:
            raise UsageError(f"Worker {number} reported within the last {quiet:g} s. Wait, or pass --force.")
        lease = worker.lease / books.planner.ticks_per_unit
        day = worker.day_of(2**63)
        day[2] += ticks
        books.planner.book(day[0], ticks)
        books.set_lease(worker, 0, worker.day, 0)
        books.depart(number, worker, time.time())
        books.save()
        return lease

    return float(transact(store, campaign, Operation(settle_up, FIELDS)))


def summary(store: Store, campaign: str) -> dict[str, Any]:
    """What `pacer status` shows of a campaign. It writes nothing."""
    names = store.fields(campaign, WORKER_PREFIX)

    def summarise(record: Record) -> dict[str, Any]:
        books, now = Books(record), time.time()
        status, config, scale = (
            books.planner.status(now),
            books.planner.config,
            books.planner.ticks_per_unit,
        )
        upgraded = record.get_json("header")["version"] == books.header.version
        expired = {number for due, number in books.header.departed if due < now}
        workers = [
            {
                "worker": number,
                "name": worker.name,
                "state": "left"
                if worker.left
                else "outdated"
                if worker.outdated and upgraded
                else "silent"
                if now - worker.seen > SILENT_SECONDS
                else "live",
                "leased": worker.lease / scale,
                "spent": sum(spent for _, _, spent in worker.days) / scale,
                "seconds_since_report": max(now - worker.seen, 0.0),
            }
            for number in sorted(int(name.removeprefix(WORKER_PREFIX)) for name in names)
            if (worker := books.worker(number))
            and not (worker.left and (number in expired or not worker.lease))
        ]
        return {
            "campaign": campaign,
            "state": "halted" if books.header.halted else status.state,
            "budget": config.budget,
            "daily_budget": config.daily_budget,
            "daily_cap": config.daily_cap,
            "spent": status.spent,
            "period_spent": status.period_spent,
            "leased": sum((worker["leased"] for worker in workers), 0.0),
            "overspend": status.overspend,
            "multiplier": status.multiplier,
            "workers": workers,
        }

    found: dict[str, Any] = transact(store, campaign, Operation(summarise, [*FIELDS, *names]))
    return found
