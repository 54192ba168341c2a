"""What the books do with a worker's report. Any report may be lost, repeated or overtaken by a later one."""

import math
from functools import partial

from pacer.errors import StoreError
from pacer.shared._planner import Planner
from pacer.shared.books import FIELDS, WORKER_PREFIX, Books, NoCampaignError, Worker, billed_field, has_bit
from pacer.shared.messages import CHUNK_BITS, ID_BITS, Activity, Reply, Report
from pacer.shared.records import Operation, Record
from pacer.status import Settlement

_MOST_LOSSES = 10_000  # beyond this a loss is dropped, and its hold expires instead


def reporting(report: Report) -> Operation:
    ids = [hold_id for hold_id, *_ in report.forwarded]
    workers = {
        f"{WORKER_PREFIX}{number}" for number in [report.worker, *(hold_id >> ID_BITS for hold_id in ids)]
    }
    chunks = {*report.position.billed, *(hold_id >> CHUNK_BITS for hold_id in ids)}
    return Operation(partial(_apply, report), [*FIELDS, *workers, *map(billed_field, chunks)])


def _apply(report: Report, record: Record) -> Reply | StoreError | None:
    books = Books(record, None if record.get("header") else Planner.restore(report.witness.planner))
    if books.header.buried_epoch == report.witness.epoch:
        return NoCampaignError(f"The campaign {record.campaign!r} that this worker joined has been deleted.")
    worker = books.worker(report.worker)
    if (worker and worker.name != report.name) or report.ticks_per_unit != books.planner.ticks_per_unit:
        books.header.halted = True
        books.save()
        return StoreError("The store lost this worker's record, and cannot take it back. Restart the worker.")
    if (
        worker is None
        or books.header.epoch != report.witness.epoch
        or worker.sequence < report.witness.sequence
    ):
        worker = _recover(books, report)
    if report.sequence <= worker.sequence:
        return None
    worker.sequence, worker.seen = report.sequence, report.wall_time
    worker.left = worker.finished = False
    worker.closed, worker.next_within = report.leaving, report.next_within
    if report.lease_seconds < math.inf:
        # It stops at the lease's end. Then its last holds run out, and as long again allows for clocks that differ.
        grace = books.planner.config.hold_seconds + report.lease_seconds
        books.header.lapsing[str(report.worker)] = report.lease_end + grace
    books.pass_time(report.now)
    _book_totals(books, worker, report)
    outcomes = [
        forward(books, *notice) if index >= worker.forwarded else Settlement.REPEATED
        for index, notice in enumerate(report.forwarded, report.forwarded_before)
    ]
    worker.forwarded = max(worker.forwarded, report.forwarded_before + len(report.forwarded))
    activity = report.position.activity
    books.planner.learn_from(activity.since(Activity(*worker.activity)), report.sync_seconds, report.now)
    worker.activity = list(activity)

    if report.now is not None:
        books.sweep(report.now)
    free = _grant(books, worker, report)
    bills, losses, worker.losses = worker.inbox, worker.losses, []
    if report.leaving:
        books.depart(report.worker, worker, report.wall_time if report.now is None else report.now)
    return Reply(books.header.epoch, books.save(), books.header.halted, free, bills, losses, outcomes)


def _recover(books: Books, report: Report) -> Worker:
    """The store has lost writes that it acknowledged, perhaps other workers' too. So nothing more is leased
    until someone says what was really spent; meanwhile the books show the most that any worker remembers."""
    witnessed = Planner.restore(report.witness.planner)
    worker = books.worker(report.worker)
    reclaimed_long_ago = (
        worker is None and books.header.epoch == report.witness.epoch and books.ever_had(report.worker)
    )
    worker = worker or books.add_worker(report.name, report.wall_time, report.worker)[1]
    if not reclaimed_long_ago:
        books.header.halted = True
        if witnessed.spent > books.planner.spent:
            books.planner = witnessed
            books.pass_time(None)
    worker.activity = worker.activity or list(report.position.activity)
    booked = {period: spent for period, _, spent in worker.days}
    worker.days = [
        [day, first, max(spent, booked.get(day, 0))] for day, (first, spent) in report.witness.days.items()
    ]
    return worker


def _book_totals(books: Books, worker: Worker, report: Report) -> None:
    position = report.position
    for chunk, bits in position.billed.items():
        books.mark_chunk(worker, chunk, int.from_bytes(bits, "little"))
    books.forget_below(worker, position.remembered)
    worker.inbox = [
        bill
        for bill in worker.inbox
        if bill[0] not in report.received and not has_bit(position.billed.get(bill[0] >> CHUNK_BITS), bill[0])
    ]
    booked = {period: spent for period, _, spent in worker.days}
    worker.days = [[period, first_id, spent] for period, (first_id, spent) in position.days.items()]
    for hold_id, ticks, *_ in worker.inbox:
        worker.day_of(hold_id)[2] += ticks
    for row in worker.days:
        period, _, spent = row
        if spent > booked.get(period, 0):
            books.planner.book(period, spent - booked.get(period, 0))
        row[2] = max(spent, booked.get(period, 0))


def forward(
    books: Books, hold_id: int, ticks: int | None, value: float, min_to_win: float
) -> Settlement | None:
    owner = books.worker(hold_id >> ID_BITS)
    if owner is None and not books.ever_had(hold_id >> ID_BITS) and not books.header.halted:
        return None
    if ticks is None:
        if owner is not None and not owner.left and len(owner.losses) < _MOST_LOSSES:
            owner.losses.append((hold_id, min_to_win))
        return Settlement.PENDING
    if owner is None or hold_id < owner.remembered:
        books.planner.book(books.header.day, ticks)
        return Settlement.FORGOTTEN
    if not books.mark_chunk(owner, hold_id >> CHUNK_BITS, 1 << hold_id % 2**CHUNK_BITS):
        return Settlement.REPEATED
    day = owner.day_of(hold_id)
    day[2] += ticks
    books.planner.book(day[0], ticks)
    books.set_lease(owner, owner.lease - ticks, owner.day, owner.day_lease - ticks * (day[0] == owner.day))
    if not owner.closed:
        owner.inbox.append((hold_id, ticks, value, min_to_win))
    return Settlement.LATE if owner.finished else Settlement.BOOKED


def _grant(books: Books, worker: Worker, report: Report) -> int:
    """An even share, at most, of what nobody else has a claim on. So leases shrink as the budget runs out."""
    position, header = report.position, books.header
    books.set_lease(worker, 0, position.day, 0)
    unspent, day_unspent = books.planner.unspent()
    room = unspent - header.leased - position.held
    if day_unspent is not None:
        room = (
            min(room, day_unspent - header.day_leased - position.day_held)
            if position.day == header.day
            else 0
        )
    free = (
        0
        if header.halted or header.retired
        else max(min(report.wanted, room // (header.leaseholders + 1)), 0)
    )

    # The reply may never arrive, so the limits that the worker reported stand if they are the higher.
    pending = sum(ticks for _, ticks, *_ in worker.inbox)
    day_pending = sum(
        ticks for hold_id, ticks, *_ in worker.inbox if worker.day_of(hold_id)[0] == position.day
    )
    lease = max(position.limit - position.spent, position.held + free) - pending
    day_lease = (
        max(position.day_limit - position.days[position.day][1], position.day_held + free) - day_pending
    )
    # A worker whose clock is ahead has turned the books' day already, so position.day is never a later one.
    books.set_lease(worker, lease, position.day, day_lease)
    return free
