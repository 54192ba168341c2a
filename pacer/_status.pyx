"""Reads an account's figures out.

Making Python objects can let another thread run, so each reader copies what it needs before it makes any.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t

from pacer._kernel.account cimport (
    Day, add_held, flight_end, held_for, move_clock, refresh_account, spendable, unspent_ticks,
)
from pacer._kernel.clock cimport progress_at, span_at, traffic_in
from pacer._kernel.holds cimport slot_of
from pacer._kernel.ledger cimport Ledger, from_ticks
from pacer._kernel.rules cimport Learner, greater, learn, lesser

from pacer.flight import local_date
from pacer.status import Status


cdef double next_multiplier(const Account* account) noexcept nogil:
    """The μ of the next bid, which on a horizon first learns from the bills since the last."""
    cdef Learner learner = account.pacer.learner
    if account.run.round_open:
        learn(account.pacer.rule, &learner, account.run.unlearned)
    return learner.multiplier


cdef object status_of(const Account* live, object flight, double horizon, double now):
    """As of `now`, but changing nothing."""
    cdef Account account = live[0]
    cdef Ledger* ledger = &account.pacer.ledger
    cdef int64_t id, days_over = max(account.today.spent_ticks - account.today.budget_ticks, 0) * account.daily
    cdef Py_ssize_t index, period
    cdef double progress = account.counts.auctions, final = horizon, period_start = 0.0
    cdef bint waiting = False
    now = move_clock(&account.run, now)
    for id in range(account.holds.oldest, account.holds.next_id):
        if account.leased or now + account.run.setback <= slot_of(&account.holds, id).time + account.hold_seconds:
            break
        add_held(&account, id, -held_for(&account, slot_of(&account.holds, id).price))
    for index in range(account.past_day_count):
        days_over += max(account.past_days[index].spent_ticks - account.past_days[index].budget_ticks, 0)
    if account.timed:
        period = span_at(account.table.period_starts, account.table.periods, now)
        period_start = account.table.period_starts[period]
        if period > account.run.period:
            account.today.spent_ticks = account.today.held_ticks = 0
            account.run.plan_progress = progress_at(&account.table, period_start)
            account.run.plan_spent = 0.0
        progress = progress_at(&account.table, now)
        final = progress_at(&account.table, account.table.period_starts[period + 1])
        index = span_at(account.table.times, account.table.knots - 1, now)
        waiting = now < account.table.times[0] or traffic_in(&account.table, index) == 0.0
    cdef bint ended = now >= flight_end(&account)
    refresh_account(&account)
    cdef double budget = from_ticks(ledger, account.today.spent_ticks + unspent_ticks(&account))
    cdef double done = lesser((progress - account.run.plan_progress) / (final - account.run.plan_progress), 1)

    return Status(
        "ended" if ended else "paused" if account.run.paused else "waiting" if waiting
        else "exhausted" if unspent_ticks(&account) <= 0 else "running",
        local_date(flight, period_start) if account.daily else None,
        greater(budget, 0.0),
        from_ticks(ledger, account.today.spent_ticks),
        account.run.plan_spent + greater(budget - account.run.plan_spent, 0.0) * greater(done, 0.0),
        from_ticks(ledger, ledger.spent_ticks),
        from_ticks(ledger, ledger.held_ticks),
        0.0,
        spendable(&account),
        from_ticks(ledger, max(ledger.spent_ticks - ledger.budget_ticks, days_over)),
        next_multiplier(&account),
        account.counts.auctions,
        account.counts.bids,
        account.counts.wins,
        account.counts.late_bills,
        account.counts.repeated_bills,
        account.counts.over_bid_bills,
    )


cdef dict spend_by_day(const Account* account, object flight):
    cdef Py_ssize_t count = account.past_day_count + 1, index
    cdef bytes memory = PyBytes_FromStringAndSize(NULL, 2 * count * sizeof(double))
    cdef double* days = <double*>PyBytes_AS_STRING(memory)
    cdef Day day
    for index in range(count):
        day = Day(account.run.period, 0, 0, account.today.spent_ticks)
        if index < account.past_day_count:
            day = account.past_days[index]
        days[2 * index] = account.table.period_starts[min(day.period, account.table.periods - 1)]
        days[2 * index + 1] = from_ticks(&account.pacer.ledger, day.spent_ticks)
    return {local_date(flight, days[2 * index]): days[2 * index + 1] for index in range(count) if days[2 * index + 1]}
