"""An account's state as a snapshot stores it. Only `each_field`, `each_slot` and `each_day` know the format.

A stored key never changes with the field behind it. To add, drop or redefine one, add a step to `_migrations.py`.
What follows from the settings or from other fields, such as the money held, is not stored.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t
from libc.stdlib cimport malloc
from libc.string cimport memcpy, memset

from pacer._kernel.account cimport Day, recount_held
from pacer._kernel.holds cimport Holds, Slot, billed_bytes_needed, resize_billed, resize_ring, slot_of
from pacer._kernel.ledger cimport Ledger
from pacer._kernel.rules cimport THROTTLE, Learner, Memory, reshade

cdef enum:
    SLOT_BYTES = 24
    DAY_BYTES = 32


@cython.final
cdef class Fields:
    """Copies numbers from an account to `stored` or, if `loading`, back."""

    cdef dict stored
    cdef bint loading

    cdef int real(self, str key, double* field) except -1:
        if self.loading:
            field[0] = self.stored[key]
        else:
            self.stored[key] = field[0]
        return 0

    cdef int whole(self, str key, int64_t* field) except -1:
        if self.loading:
            field[0] = self.stored[key]
            return require(0 <= field[0] <= 8e18, key)
        self.stored[key] = field[0]
        return 0

    cdef int flag(self, str key, bint* field) except -1:
        if self.loading:
            field[0] = bool(self.stored[key])
        else:
            self.stored[key] = field[0]
        return 0


cdef int each_field(Fields fields, Account* account, Holds* holds, tuple memory) except -1:
    cdef Learner* learner = &account.pacer.learner
    cdef size_t index
    fields.real("multiplier", &learner.multiplier)
    fields.real("least_shading", &learner.least_shading)
    fields.real("target_spend", &learner.target_spend)
    fields.real("step_size", &learner.step_size)
    fields.real("max_multiplier", &learner.max_multiplier)
    for index in range(min(<size_t>len(memory), sizeof(Memory) // sizeof(double))):
        fields.real("rule." + memory[index], <double*>&learner.memory + index)
    fields.real("limit.slack", &account.pacer.limit.slack)
    fields.real("limit.square_sum", &account.pacer.limit.square_sum)

    fields.real("ticks_per_unit", &account.pacer.ledger.ticks_per_unit)
    fields.flag("tick_pinned", &account.run.tick_pinned)
    fields.whole("budget_ticks", &account.pacer.ledger.budget_ticks)
    fields.whole("spent_ticks", &account.pacer.ledger.spent_ticks)
    fields.whole("today.budget_ticks", &account.today.budget_ticks)
    fields.whole("today.spent_ticks", &account.today.spent_ticks)
    fields.whole("past_days", &account.past_day_count)

    fields.whole("auctions", &account.counts.auctions)
    fields.whole("bids", &account.counts.bids)
    fields.whole("wins", &account.counts.wins)
    fields.whole("late_bills", &account.counts.late_bills)
    fields.whole("repeated_bills", &account.counts.repeated_bills)
    fields.whole("over_bid_bills", &account.counts.over_bid_bills)

    fields.flag("paused", &account.run.paused)
    fields.flag("round_open", &account.run.round_open)
    fields.flag("hour_open", &account.run.hour_open)
    fields.real("unlearned", &account.run.unlearned)
    fields.real("clock", &account.run.clock)
    fields.real("setback", &account.run.setback)
    fields.whole("period", &account.run.period)
    fields.whole("day_first_id", &account.run.day_first_id)
    fields.real("plan_progress", &account.run.plan_progress)
    fields.real("plan_spent", &account.run.plan_spent)

    fields.real("round.next_round", &account.rounds.next_round)
    fields.real("round.round_time", &account.rounds.round_time)
    fields.real("round.round_progress", &account.rounds.round_progress)
    fields.flag("round.restart", &account.rounds.restart)
    fields.whole("round.funded", &account.rounds.funded)
    fields.whole("round.unfunded", &account.rounds.unfunded)
    fields.real("round.alarm", &account.rounds.alarm)
    fields.real("round.largest_hold", &account.rounds.largest_hold)
    fields.real("round.whole_bid", &account.rounds.whole_bid)
    fields.real("round.calm_multiplier", &account.rounds.calm_multiplier)
    fields.real("round.usual_gap", &account.rounds.usual_gap)
    fields.real("round.counted", &account.rounds.counted)
    fields.real("round.skipped", &account.rounds.skipped)
    fields.real("round.longest_skip", &account.rounds.longest_skip)
    fields.real("round.headroom", &account.rounds.headroom)
    fields.real("round.bills", &account.rounds.bills)
    fields.real("round.bill_sum", &account.rounds.bill_sum)
    fields.real("round.bill_square_sum", &account.rounds.bill_square_sum)
    fields.real("round.delay_sum", &account.rounds.delay_sum)
    fields.real("round.all_bill_squares", &account.rounds.all_bill_squares)

    fields.whole("holds.next_id", &holds.next_id)
    fields.whole("holds.oldest", &holds.oldest)
    fields.whole("holds.remembered", &holds.remembered)
    fields.whole("holds.marked_id", &holds.marked_id)
    return fields.real("holds.marked_time", &holds.marked_time)


cdef inline char* word(char* cursor, void* field, bint loading) noexcept nogil:
    memcpy(field if loading else <void*>cursor, <void*>cursor if loading else field, 8)
    return cursor + 8


cdef char* each_slot(char* cursor, const Holds* holds, bint loading) noexcept nogil:
    cdef int64_t id
    for id in range(holds.oldest, holds.next_id):
        cursor = word(cursor, &slot_of(holds, id).price, loading)
        cursor = word(cursor, &slot_of(holds, id).value, loading)
        cursor = word(cursor, &slot_of(holds, id).time, loading)
    return cursor


cdef char* each_day(char* cursor, Day* days, int64_t count, bint loading) noexcept nogil:
    cdef int64_t index
    for index in range(count):
        cursor = word(cursor, &days[index].period, loading)
        cursor = word(cursor, &days[index].first_id, loading)
        cursor = word(cursor, &days[index].budget_ticks, loading)
        cursor = word(cursor, &days[index].spent_ticks, loading)
    return cursor


cdef int64_t array_bytes(const Holds* holds, int64_t past_days) noexcept nogil:
    return (holds.next_id - holds.oldest) * SLOT_BYTES + past_days * DAY_BYTES + billed_bytes_needed(holds)


cdef tuple export_state(const Account* live, tuple memory):
    """The numbers by key, and the arrays end to end: slots, past days, billed bits.

    Making other Python objects can let another thread run, so the arrays are copied first.
    """
    cdef Account account = live[0]
    cdef Holds* holds = &account.holds
    cdef bytes arrays = PyBytes_FromStringAndSize(NULL, array_bytes(holds, account.past_day_count))
    cdef char* cursor = PyBytes_AS_STRING(arrays)
    memset(cursor, 0, len(arrays))
    cursor = each_day(each_slot(cursor, holds, False), account.past_days, account.past_day_count, False)
    if holds.billed_bytes:
        memcpy(cursor, holds.billed, min(billed_bytes_needed(holds), holds.billed_bytes))
    cdef Fields fields = Fields()
    fields.stored = {}
    each_field(fields, &account, holds, memory)
    return fields.stored, arrays


cdef int require(bint condition, str what) except -1:
    if not condition:
        raise ValueError(f"its {what} cannot be right")
    return 0


cdef int import_state(Account* account, tuple memory, dict state, bytes arrays) except -1:
    """Fill a newly opened account. A checksum can be forged, so nothing that indexes memory is trusted."""
    cdef Fields fields = Fields()
    cdef Holds ids
    fields.stored, fields.loading = state, True
    each_field(fields, account, &ids, memory)
    cdef Learner* learner = &account.pacer.learner
    cdef Ledger* ledger = &account.pacer.ledger
    cdef int64_t days = account.past_day_count, capacity = 4, id, index
    require(0.0 <= learner.multiplier <= learner.max_multiplier <= 1e150, "multiplier")
    require(learner.least_shading >= 1.0, "shading")
    require(account.pacer.rule != THROTTLE or 0.0 <= learner.memory.coin < 1.0, "coin")
    reshade(account.pacer.rule, learner)
    account.today.ticks_per_unit = ledger.ticks_per_unit
    require(1e-100 <= ledger.ticks_per_unit <= 1e120, "money")
    require(max(ledger.budget_ticks, account.today.budget_ticks) <= 1.1e18, "money")
    require(account.today.spent_ticks <= ledger.spent_ticks, "money")
    require(ids.remembered <= ids.marked_id <= ids.oldest <= ids.next_id < 1 << 56, "hold ids")
    require(ids.remembered % 8 == 0 and days <= len(arrays) == array_bytes(&ids, days), "length")

    cdef Holds* holds = &account.holds
    cdef double held = 0.0, spent = account.today.spent_ticks
    while capacity < ids.next_id - ids.oldest:
        capacity *= 2
    account.past_days = <Day*>malloc(days * sizeof(Day) + 1)
    if not (account.past_days and resize_ring(holds, capacity) and resize_billed(holds, billed_bytes_needed(&ids))):
        raise MemoryError()
    holds.next_id, holds.oldest, holds.remembered = ids.next_id, ids.oldest, ids.remembered
    holds.marked_id, holds.marked_time = ids.marked_id, ids.marked_time
    cdef char* cursor = each_day(each_slot(PyBytes_AS_STRING(arrays), holds, True), account.past_days, days, True)
    memcpy(holds.billed, cursor, holds.billed_bytes)
    cdef Slot* slot
    for id in range(ids.oldest, ids.next_id):
        slot = slot_of(holds, id)
        held += slot.price * account.hold_fraction * ledger.ticks_per_unit
        require(0.0 <= slot.price * ledger.ticks_per_unit <= 1.1e18 and held <= 1.1e18, "holds")
        require((id > ids.oldest or slot.price > 0.0) and slot.value >= 0.0 and slot.time == slot.time, "holds")
    for index in range(days):
        spent += account.past_days[index].spent_ticks
        require(
            min(account.past_days[index].period, account.past_days[index].budget_ticks) >= 0
            and account.past_days[index].spent_ticks >= 0
            and spent <= ledger.spent_ticks * 1.000001 + days,
            "days",
        )
    recount_held(account)
    return 0
