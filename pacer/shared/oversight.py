"""What an operator sees of a store. It writes nothing."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

from pacer._agent.restraints import with_groups
from pacer.config import BUDGETS, AgentConfig, has_plan
from pacer.errors import PacerError
from pacer.shared._books import Books
from pacer.shared._worker_record import WorkerRecord
from pacer.shared.catalogue import campaigns_in
from pacer.shared.migrations import VERSION
from pacer.shared.opening import FIELDS, NoCampaignError, open_books
from pacer.shared.processes import is_dead
from pacer.shared.records import Operation, Record, transact, transact_each
from pacer.shared.recovery import roll_call_of, silent_after
from pacer.shared.stores.protocol import OutageError, Store
from pacer.status import Status

_FIGURES = (
    "period_spent",
    "planned",
    "pending",
    "forecast",
    "reason",
    "overspend",
    "overspend_cause",
    "multiplier",
)
# Beyond the report that a worker has promised: a busy one's backlog, and a store's timeouts.
_GRACE_SECONDS = 10.0
_SETTINGS_AT_FAULT = ("unbilled", "holds", "max_multiplier")  # reasons that time will not mend


class _Seen(NamedTuple):
    row: dict[str, Any]
    status: Status
    divisor: float


class Overview(NamedTuple):
    rows: list[dict[str, Any]]
    unreadable: dict[str, PacerError]


def quiet_seconds(config: AgentConfig, worker: WorkerRecord) -> float:
    """After this long with no report, a worker may be dead, and has no hold that could still be billed in time."""
    return max(silent_after(worker), 2 * (worker.hold_seconds or config.hold_seconds))


def overview(store: Store, campaigns: Collection[str] | None = None) -> Overview:
    """Of these campaigns, or of all. One that cannot be read does not hide the others."""
    names, dead = campaigns_in(store) if campaigns is None else campaigns, cache(is_dead)
    seen, unreadable = {}, {}
    for name, found in transact_each(store, {name: _reading(store, name, dead) for name in names}):
        if isinstance(found, OutageError):
            raise found
        if not isinstance(found, PacerError):
            seen[name] = found
        elif not isinstance(found, NoCampaignError):
            unreadable[name] = found
    _doubt_processes(worker for found in seen.values() for worker in found.row["workers"])

    @cache
    def read(name: str) -> _Seen:
        found: _Seen = seen.get(name) or transact(store, name, _reading(store, name, dead))
        return found

    return Overview([_with_groups(name, read) for name in seen], unreadable)


def summary(store: Store, campaign: str) -> dict[str, Any]:
    """What `pacer status` shows of a campaign or a group."""
    return _with_groups(campaign, lambda name: transact(store, name, _reading(store, name, is_dead)))


def _doubt_processes(workers: Iterable[dict[str, Any]]) -> None:
    """A process that has broken one promise to report, and has said nothing since, is silent in all its campaigns."""
    by_process = defaultdict(list)
    for worker in workers:
        by_process[worker["process"]].append(worker)
    for own in by_process.values():
        overdue = [
            worker["seconds_overdue"] for worker in own if worker["state"] == "silent" and worker["leased"]
        ]
        if overdue and min(worker["seconds_since_report"] for worker in own) > min(overdue) + _GRACE_SECONDS:
            for worker in own:
                worker["state"] = "silent" if worker["state"] == "live" else worker["state"]


def _with_groups(campaign: str, read: Callable[[str], _Seen]) -> dict[str, Any]:
    seen, groups = read(campaign), dict[str, Status]()
    group = seen.row["group"]
    with suppress(PacerError):  # a group that cannot be read stops its campaigns, as a missing one does
        while group is not None and group not in groups:
            groups[group], group = (above := read(group)).status, above.row["group"]
    status = with_groups(seen.status, seen.divisor, list(groups.items()), awaited=group)
    row = seen.row | {"reason": status.reason, "held_back_by": status.held_back_by}
    return row | {"needs_person": _need_of(row, lacks_group=group is not None)}


def _need_of(row: dict[str, Any], lacks_group: bool) -> str | None:
    """The worst of what only a person can mend."""
    if row["state"] == "halted":
        return "lost_writes" if row["backup_time"] is None else "restored"
    if row["state"] == "retired":
        return None
    if row["reason"] == "overspent":
        return "overspent"
    if row["state"] == "ended":
        return None
    if row["reason"] in _SETTINGS_AT_FAULT:
        return str(row["reason"])
    if lacks_group:
        return "no_group"
    return "stranded" if any(worker["stranded"] for worker in row["workers"]) else None


def _workers_of(books: Books, numbers: list[int], dead: Callable[[str], bool]) -> list[dict[str, Any]]:
    now, config, scale = time.time(), books.planner.config, books.planner.ticks_per_unit
    expired = {number for due, number, _ in books.timers("departed") if due < now}
    lapsing = {number for _, number, _ in books.timers("lapsing")}
    upgraded = books.record.get_json("header")["version"] == VERSION
    rows = []
    for worker in filter(None, map(books.worker, numbers)):
        if worker.left and (worker.number in expired or not worker.lease):
            continue
        process, quiet = worker.name.rpartition("/")[0] or worker.name.rpartition(":")[0], now - worker.seen
        overdue = quiet - (
            worker.next_within + _GRACE_SECONDS if worker.next_within else silent_after(worker)
        )
        if worker.left:
            state = "left"
        elif worker.outdated and upgraded:
            state = "outdated"
        else:
            state = "silent" if overdue > 0 or not worker.name or dead(process) else "live"
        reclaimable = quiet >= quiet_seconds(config, worker)
        gone = state != "left" and (reclaimable or dead(process))
        rows.append(
            {
                "worker": worker.number,
                "name": worker.name,
                "process": process,
                "state": state,
                "exited": dead(process),
                "reclaimable": reclaimable,
                "stranded": gone and worker.lease > 0 and worker.number not in lapsing,
                "leased": worker.lease / scale,
                "spent": worker.spent / scale,
                "seconds_since_report": max(quiet, 0.0),
                "seconds_overdue": max(overdue, 0.0),
            }
        )
    return rows


def _reading(store: Store, campaign: str, dead: Callable[[str], bool]) -> Operation:
    names = store.fields(campaign, "worker:")
    numbers = sorted(int(name.removeprefix("worker:")) for name in names)
    return Operation(partial(_summarise, numbers, dead), [*FIELDS, "departed", "lapsing", *names])


def _summarise(numbers: list[int], dead: Callable[[str], bool], record: Record) -> _Seen:
    books = open_books(record)
    status, config, call = books.planner.status(time.time()), books.planner.config, roll_call_of(books)
    workers, end = _workers_of(books, numbers, dead), config.flight and config.flight.end
    planned = has_plan(config) and 0 < status.budget < math.inf
    row = {
        "campaign": record.campaign,
        "is_group": config.is_group,
        "group": config.group,
        "state": "retired" if books.retired else "halted" if books.halted else status.state,
        "algorithm": config.algorithm,
        "end": end and end.isoformat(),
        **{name: getattr(config, name) for name in BUDGETS},
        "leased": sum((worker["leased"] for worker in workers), 0.0),
        "spent": max(status.spent, call.remembered),
        **{name: getattr(status, name) for name in _FIGURES},
        "points_ahead": 100 * (status.period_spent - status.planned) / status.budget if planned else None,
        "workers": workers,
        "awaited_workers": call.awaited,
        "backup_time": call.missing[0] if call.missing else None,
    }
    return _Seen(row, status._replace(state="halted") if books.halted else status, books.planner.divisor)
