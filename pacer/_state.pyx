"""Reads an account out, for a status or a snapshot, and back in.

Making Python objects can let another thread run, so each reader copies what it needs before it makes any.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t
from libc.stdlib cimport malloc
from libc.string cimport memcpy, memset

from pacer._kernel.account cimport (
    Day, add_held, flight_end, held_for, move_clock, recount_held, refresh_account, spendable, unspent_ticks,
)
from pacer._kernel.clock cimport progress_at, span_at, traffic_in
from pacer._kernel.holds cimport Holds, Slot, billed_bytes_needed, resize_billed, resize_ring, slot_of
from pacer._kernel.ledger cimport Ledger, from_ticks
from pacer._kernel.rules cimport THROTTLE, Learner, greater, learn, lesser

from pacer.flight import local_date
from pacer.status import Status

cdef Py_ssize_t LEARNER_FIELDS = sizeof(Learner) // sizeof(double)
cdef tuple ID_FIELDS = ("next_id", "oldest", "remembered", "marked_id", "marked_time")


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


cdef Py_ssize_t array_bytes(const Holds* holds, Py_ssize_t past_days) noexcept nogil:
    return (holds.next_id - holds.oldest) * sizeof(Slot) + past_days * sizeof(Day) + billed_bytes_needed(holds)


cdef tuple export_state(const Account* live):
    """The scalars by name, and the arrays end to end: slots, past days, billed bits."""
    cdef Account account = live[0]
    cdef Holds* holds = &account.holds
    cdef bytes arrays = PyBytes_FromStringAndSize(NULL, array_bytes(holds, account.past_day_count))
    cdef char* cursor = PyBytes_AS_STRING(arrays)
    cdef int64_t id
    cdef Py_ssize_t index
    memset(cursor, 0, len(arrays))
    for id in range(holds.oldest, holds.next_id):
        memcpy(cursor, slot_of(holds, id), sizeof(Slot))
        cursor += sizeof(Slot)
    if account.past_day_count:
        memcpy(cursor, account.past_days, account.past_day_count * sizeof(Day))
        cursor += account.past_day_count * sizeof(Day)
    if holds.billed_bytes:
        memcpy(cursor, holds.billed, min(billed_bytes_needed(holds), holds.billed_bytes))
    state = {
        "learner": [(<double*>&account.pacer.learner)[index] for index in range(LEARNER_FIELDS)],
        "limit": account.pacer.limit,
        "ledger": account.pacer.ledger,
        "today": account.today,
        "counts": account.counts,
        "standing": account.run,
        "tempo": account.rounds,
        "holds": dict(zip(ID_FIELDS, [holds.next_id, holds.oldest, holds.remembered, holds.marked_id,
                                      holds.marked_time])),
        "past_days": account.past_day_count,
    }
    return state, arrays


cdef int require(bint condition, str what) except -1:
    if not condition:
        raise ValueError(f"its {what} cannot be right")
    return 0


cdef bint sound(const Ledger* ledger) noexcept:
    return (
        1e-100 <= ledger.ticks_per_unit <= 1e120
        and 0 <= ledger.budget_ticks <= 1.1e18
        and 0 <= ledger.spent_ticks <= 8e18
    )


cdef int import_state(Account* account, dict state, bytes arrays) except -1:
    """Fill a newly opened account. A checksum can be forged, so nothing that indexes memory is trusted."""
    cdef Py_ssize_t index
    require(len(state["learner"]) == LEARNER_FIELDS, "learner")
    for index in range(LEARNER_FIELDS):
        (<double*>&account.pacer.learner)[index] = state["learner"][index]
    account.pacer.limit, account.pacer.ledger, account.today = state["limit"], state["ledger"], state["today"]
    account.counts, account.run, account.rounds = state["counts"], state["standing"], state["tempo"]
    cdef Learner* learner = &account.pacer.learner
    require(0.0 <= learner.multiplier <= learner.max_multiplier <= 1e150 and learner.max_value > 0.0, "multiplier")
    require(learner.shading >= 1.0 and learner.least_shading >= 1.0, "shading")
    require(account.pacer.rule != THROTTLE or 0.0 <= learner.memory.coin < 1.0, "coin")
    require(sound(&account.pacer.ledger) and sound(&account.today), "money")
    require(account.today.ticks_per_unit == account.pacer.ledger.ticks_per_unit, "money")
    require(account.today.spent_ticks <= account.pacer.ledger.spent_ticks, "money")
    require(account.run.period >= 0 and all([0 <= n < 1 << 62 for n in state["counts"].values()]), "counts")

    cdef Holds ids
    ids.next_id, ids.oldest, ids.remembered, ids.marked_id, ids.marked_time = [
        state["holds"][name] for name in ID_FIELDS
    ]
    cdef Py_ssize_t days = state["past_days"]
    require(0 <= ids.remembered <= ids.marked_id <= ids.oldest <= ids.next_id < 1 << 56, "hold ids")
    require(ids.remembered % 8 == 0 and 0 <= days <= len(arrays) == array_bytes(&ids, days), "length")

    cdef Holds* holds = &account.holds
    cdef const char* cursor = PyBytes_AS_STRING(arrays)
    cdef int64_t capacity = 4, id
    cdef double held = 0.0, spent = account.today.spent_ticks
    while capacity < ids.next_id - ids.oldest:
        capacity *= 2
    account.past_days = <Day*>malloc(days * sizeof(Day) + 1)
    if not (account.past_days and resize_ring(holds, capacity) and resize_billed(holds, billed_bytes_needed(&ids))):
        raise MemoryError()
    holds.next_id, holds.oldest, holds.remembered = ids.next_id, ids.oldest, ids.remembered
    holds.marked_id, holds.marked_time = ids.marked_id, ids.marked_time
    for id in range(ids.oldest, ids.next_id):
        memcpy(slot_of(holds, id), cursor, sizeof(Slot))
        cursor += sizeof(Slot)
        held += slot_of(holds, id).price * account.hold_fraction * account.today.ticks_per_unit
        require(0.0 <= slot_of(holds, id).price * account.today.ticks_per_unit <= 1.1e18 and held <= 1.1e18, "holds")
        require(id > ids.oldest or slot_of(holds, id).price > 0.0, "holds")
    memcpy(account.past_days, cursor, days * sizeof(Day))
    account.past_day_count = days
    for index in range(days):
        spent += account.past_days[index].spent_ticks
        require(
            min(account.past_days[index].period, account.past_days[index].budget_ticks) >= 0
            and account.past_days[index].spent_ticks >= 0
            and spent <= account.pacer.ledger.spent_ticks * 1.000001 + days,
            "days",
        )
    memcpy(holds.billed, cursor + days * sizeof(Day), holds.billed_bytes)
    recount_held(account)
    return 0
