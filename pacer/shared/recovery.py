"""What happens when the store has lost writes that it acknowledged. docs/protocol.md says why it is safe.

The first worker to notice halts the campaign and starts a roll call. Each worker puts its own lost writes back. The
campaign goes on by itself once all have answered, if the spend is then all that any of them saw.
"""

import json
import math
import sys
import time
from dataclasses import asdict, dataclass, field
from datetime import date, timedelta
from typing import Any

from pacer._agent.payments import day_number
from pacer.errors import AmountError, StoreError
from pacer.shared import history
from pacer.shared._books import DAMAGE, Books, unreadable
from pacer.shared._messages import Reply, Report
from pacer.shared._reporting import answer, book_totals, enter, match_ticks
from pacer.shared._session import Session
from pacer.shared._worker_record import WorkerRecord
from pacer.shared.journal import Journal
from pacer.shared.records import Record

FIELDS = ("recovery", "lumps")
_LEAST_LUMP = 1e-9  # less is what rounding has left
_KEPT_LUMPS = 100  # an earlier one stays on its day
SILENT_SECONDS = 120.0
MISSED_REPORTS = 2
_ROUNDING = 1e-12  # of a sum of money that is kept as a double


def silent_after(worker: WorkerRecord) -> float:
    return max(SILENT_SECONDS, MISSED_REPORTS * worker.next_within)


@dataclass
class RollCall:
    """Its fields are the keys of the stored field `recovery`."""

    awaited: list[int] = field(default_factory=list)
    remembered: float = 0.0
    """The most spend that any worker saw."""
    missing: list[float] = field(default_factory=list)
    """For books from a backup: the times of the backup and of the restore, between which they know no spend."""


def roll_call_of(books: Books) -> RollCall:
    try:
        return RollCall(**(books.record.get_json("recovery") or {})) if books.halted else RollCall()
    except DAMAGE as error:
        raise unreadable(books.record.campaign, error) from error


def halt_restored(books: Books, missing_from: float, least_spend: float = 0.0) -> None:
    call = roll_call_of(books)
    call.missing, call.remembered = (
        [min([missing_from, *call.missing]), time.time()],
        max(call.remembered, least_spend),
    )
    books.halted = books.needs_person = True
    books.record.put_json("recovery", asdict(call))


def _suspects(books: Books, before: float) -> list[int]:
    """Any worker may have made a lost write, but for those that had left or fallen silent before one could."""
    workers = books.workers()
    kept = max((worker.seen for worker in workers if worker.seen <= before), default=0.0)
    return [
        worker.number
        for worker in workers
        if not (worker.left or worker.outdated or kept - worker.seen > silent_after(worker))
    ]


def _has_lost(books: Books, worker: WorkerRecord | None, session: Session) -> bool:
    known, last = session.books, session.acknowledged
    if (
        last is None
    ):  # with nothing of its own in the books, it has no quarrel with any that show no less spend
        return books.epoch != known.epoch and books.planner.spent < known.planner.spent
    if last.wall_time < books.confirmed_time:  # a person has accounted for it
        return False
    if worker is None:  # one that was given up for dead long ago is forgotten
        return not (books.epoch == known.epoch and books.ever_had(session.worker))
    return worker.sequence < last.sequence


def _halt(books: Books, session: Session, report: Report, call: RollCall) -> None:
    """And take on what this worker knows of the campaign as a whole."""
    known = session.books
    if not books.halted:
        books.halted, call.awaited = True, _suspects(books, (session.acknowledged or report).wall_time)
    call.remembered = max(call.remembered, known.planner.spent)
    if books.epoch != known.epoch:  # nobody can say who else was there
        books.needs_person = True
        if known.planner.spent > books.planner.spent:
            books.take_planner(known.copy_of_planner())
        return
    books.needs_person |= known.corrections > books.corrections
    call.awaited += books.make_room(known.workers_made)
    if known.terms_time > books.terms_time:
        books.amend(dict(known.planner.config), known.planner.paused, None, known.retired)
        match_ticks(books, report)


def _put_back(books: Books, worker: WorkerRecord, session: Session, last: Report, counted: bool) -> None:
    """All that the worker was told was booked. If that is `counted` in the spend already, only its record lacks it."""
    journal, kept = session.journal or Journal(), worker.sequence
    match_ticks(books, last)
    books.pass_time(last.now)
    book_totals(books, worker, last, journal.billed(), journal.received(), counted, lost=True)
    if not counted:
        books.needs_person |= journal.forgotten > kept
        for notice in journal.forwarded_after(kept):
            books.forward(notice)


def apply(books: Books, worker: WorkerRecord | None, session: Session, report: Report) -> Reply | StoreError:
    """A report to books that are halted, or that do not bear out what the worker last heard."""
    was_halted, call, last = books.halted, roll_call_of(books), session.acknowledged
    if worker is not None and worker.name not in ("", report.name):
        if last is not None and last.wall_time > books.confirmed_time:
            books.halted = books.needs_person = True
            books.save()
        return StoreError(
            "The store lost this worker's record, and gave its number to another. Restart the worker."
        )

    if lost := _has_lost(books, worker, session):
        _halt(books, session, report, call)
    elif call.missing:  # it may have joined after the backup, and so seem only to have been forgotten
        call.remembered = max(call.remembered, session.books.planner.spent)
    number = report.worker or report.offered
    if books.epoch == session.books.epoch and not lost:
        books.make_room(session.books.workers_made)  # so that no number that it knows of is given out again
    worker = books.worker(number) or books.add_worker("", report.wall_time, number)
    worker.name = report.name
    if last is not None and worker.sequence < last.sequence:
        _put_back(books, worker, session, last, counted=not (lost and books.epoch == session.books.epoch))
    reply = enter(books, worker, report)

    if books.halted:
        call.awaited = [other for other in call.awaited if other != number]
        short = books.planner.spent < call.remembered * (1 - _ROUNDING)
        books.halted = bool(call.awaited or short or books.needs_person)
        books.record.put("recovery", json.dumps(asdict(call)).encode() if books.halted else None)
        if not books.halted:
            books.record.warn_once_written("lost_writes_restored", spent=books.planner.spent)
    reply.notable = books.halted != was_halted
    return answer(books, worker, report, reply)


def wake_up(books: Books) -> None:
    """Turn to the present day. Books do that only within their flight, and these may have slept through its end."""
    flight = books.planner._setting("flight")
    books.pass_time(min(time.time(), flight.end.timestamp() - 1 if flight and flight.end else math.inf))


def lumps_of(record: Record) -> list[list[Any]]:
    """What people have added to the spend, and no invoice has yet put on its days: each with the day that has it."""
    return record.get_json("lumps") or []


def keep_lumps(record: Record, lumps: list[list[Any]]) -> None:
    left = [lump for lump in lumps if lump[1] > _LEAST_LUMP][-_KEPT_LUMPS:]
    record.put("lumps", json.dumps(left).encode() if left else None)


def confirm(books: Books, spent: float) -> None:
    """A person gives the campaign's true total spend, which lets it lease again."""
    call, planner = roll_call_of(books), books.planner
    if not spent >= (booked := max(planner.spent, call.remembered)):
        raise AmountError(f"{booked} is already booked, and a bill is a fact. Give that or more.")
    changes: dict[str, tuple[object, object]] = {"spent": (planner.spent, spent)}
    history.note(books.record, "confirm", changes | ({"halted": (True, False)} if books.halted else {}))
    books.fit_tick(min(spent, sys.float_info.max))
    lump = spent - planner.spent
    if call.missing:
        wake_up(books)
    planner.add_spend(planner.ticks_of("spent", lump))
    if lump > 0:
        tomorrow = date.today() + timedelta(1)  # which no zone is past
        today = max(planner.spend_by_day(), default=tomorrow) if planner._setting("flight") else tomorrow
        keep_lumps(books.record, [*lumps_of(books.record), [day_number(today), lump]])
    books.pass_time()
    for worker in books.workers() if books.halted else ():
        if not worker.name:
            books.take_back(worker, time.time())
    books.halted = books.needs_person = False
    books.corrections, books.confirmed_time = books.corrections + 1, time.time()
    books.record.put("recovery", None)
