"""One report, as a change to its campaign's record."""

from functools import partial

from pacer.errors import StoreError
from pacer.shared import recovery
from pacer.shared._messages import Reply, Report
from pacer.shared._reporting import answer, enter, fields_for, match_ticks, record_of
from pacer.shared._session import Session
from pacer.shared.opening import open_books
from pacer.shared.records import Operation, Record


def reporting(session: Session, report: Report) -> Operation:
    return Operation(partial(_apply, session, report), fields_for(report, session.books))


def _apply(session: Session, report: Report, record: Record) -> Reply | StoreError:
    known, last = session.books, session.acknowledged
    books = open_books(record, known, known.copy_of_planner if report.worker else None)
    match_ticks(books, report)
    worker = record_of(books, report)
    if (
        worker is None
        or books.halted
        or books.epoch != known.epoch
        or worker.name != report.name
        or (last is not None and worker.sequence < last.sequence)
    ):
        return recovery.apply(books, worker, session, report)
    return answer(books, worker, report, enter(books, worker, report))
