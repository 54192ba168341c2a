# What a report takes from a worker's account, and what a reply gives to it. None of these runs Python or makes a
# container, so a bid in another thread meets the account either before or after.

from cpython.bytearray cimport PyByteArray_FromStringAndSize
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from pacer._agent.membership cimport Stint
from pacer._core cimport catch_up, release_hold, settle_hold
from pacer._kernel.account cimport bill
from pacer._kernel.calendar cimport period_start
from pacer._kernel.campaign cimport Account, refresh_account
from pacer._kernel.holds cimport Holds
from pacer._kernel.ledger cimport Ledger, from_ticks, to_ticks
from pacer._kernel.rules cimport THROTTLE, set_divisor, seed_coin
from pacer.shared._books cimport Books
from pacer.shared._messages cimport CHUNK_BITS, ID_BITS, Activity, DaySpend, Position, Reply, Report, rows_of
from pacer.shared._planner cimport turn_day
from pacer.shared._worker cimport WorkerAgent


cdef inline bytes billed_bits(const Holds* holds, int64_t chunk):
    cdef int64_t size = 1 << (CHUNK_BITS - 3), offset = chunk * size - (holds.remembered >> 3), index
    cdef bytes bits = PyBytes_FromStringAndSize(NULL, size)
    cdef char* cursor = PyBytes_AS_STRING(bits)
    for index in range(size):
        cursor[index] = holds.billed[offset + index] if 0 <= offset + index < holds.billed_bytes else 0
    return bits


cdef inline bytes spends_of(list stints):
    cdef bytes spends = PyBytes_FromStringAndSize(NULL, len(stints) * sizeof(double))
    cdef Py_ssize_t index
    for index in range(len(stints)):
        (<double*>PyBytes_AS_STRING(spends))[index] = (<Stint>stints[index]).chain.spent
    return spends


cdef inline int copy_totals(WorkerAgent agent, Report report, list stints) except -1:
    """The totals, the ids and the spends of these stints are of one instant."""
    cdef const Account* account = &agent.account
    cdef const Ledger* ledger = &account.pacer.ledger
    cdef Activity* activity = &report.activity
    cdef int64_t open_bid = to_ticks(ledger, agent.open_bid), index, days = account.past_day_count
    report.position = Position(
        ledger.ticks_per_unit, ledger.spent_ticks, ledger.held_ticks + open_bid, ledger.budget_ticks,
        account.run.period, account.today.spent_ticks, account.today.held_ticks + open_bid,
        account.today.budget_ticks, account.holds.remembered,
    )
    report.days = PyByteArray_FromStringAndSize(NULL, (days + 1) * sizeof(DaySpend))
    for index in range(days):
        day = account.past_days[index]
        rows_of(report.days)[index] = DaySpend(day.period, day.first_id, day.spent_ticks)
    rows_of(report.days)[days] = DaySpend(account.run.period, account.run.day_first_id, account.today.spent_ticks)
    report.stint_spends = spends_of(stints)
    report.billed, agent.billed, agent.last_billed = agent.billed, report.billed, -1
    for chunk in report.billed:
        report.billed[chunk] = billed_bits(&account.holds, chunk)

    agent.count_levels()
    activity.auctions, activity.levels = account.counts.auctions, agent.levels
    activity.outranked, activity.over_bid_bills = account.counts.outranked, account.counts.over_bid_bills
    activity.late_bills = account.counts.late_bills
    activity.sample, activity.payments = account.round.sample, account.round.payments
    activity.funded, activity.unfunded = account.round.funded, account.round.unfunded
    activity.bids, activity.values, activity.prices = account.round.holds, account.round.values, account.round.prices
    activity.likely_cost, activity.unbilled = agent.tally.likely_cost, account.run.unbilled
    memcpy(activity.bins, agent.tally.bins, sizeof(activity.bins))
    if account.pacer.limit != NULL:
        activity.outcomes = account.pacer.limit.totals
    report.first_auction, report.bills_origin = agent.tally.first_auction, agent.tally.origin - account.run.setback
    return 0


cdef inline void take_number(WorkerAgent agent, int64_t worker) noexcept:
    cdef Account* account = &agent.account
    cdef Holds* holds = &account.holds
    agent.worker = worker
    holds.next_id = holds.oldest = holds.remembered = holds.marked_id = worker << ID_BITS
    account.run.day_first_id = account.run.unbilled_id = holds.next_id
    if account.timed:
        account.forecast.cohort_count = 0
    if account.pacer.rule == THROTTLE:  # workers must not toss the same coins
        seed_coin(&account.pacer.learner, worker)


cdef inline int64_t take_notices(WorkerAgent agent, Reply reply) except -1:
    """Those for its holds that came to other workers. Returns the ticks that they add to its spend."""
    cdef Account* account = &agent.account
    cdef Ledger* ledger = &account.pacer.ledger
    cdef int64_t id, ticks, before = ledger.spent_ticks
    for id, ticks, won, least in reply.bills:
        agent.note_billed(id)
        if id < account.holds.next_id:
            settle_hold(agent, id, from_ticks(ledger, ticks), won, least, account.run.clock)
        else:  # a made-up id, which the books had no way to doubt
            bill(account, id, from_ticks(ledger, ticks), 0.0, account.run.clock, 0.0)
    for id, least in reply.losses:
        if id < account.holds.next_id:
            release_hold(agent, id, least)
    return ledger.spent_ticks - before


cdef inline void follow(WorkerAgent agent, Books books) noexcept:
    """The books now withhold for the bids that have been reported, so it does so only for later ones."""
    cdef Account* account = &agent.account
    cdef const Account* whole = &books.planner.account
    catch_up(agent)
    agent.count_levels()
    account.run.first_day = account.table.first_day = whole.table.first_day
    account.table.last_period = whole.table.last_period
    account.round.withheld = account.round.withheld_today = 0.0
    account.round.hold_ratio, account.round.large_bid = whole.round.hold_ratio, whole.round.large_bid
    account.round.most_value, account.round.most_bid = whole.round.most_value, whole.round.most_bid
    account.round.most_taught, account.round.risky_bid = whole.round.most_taught, whole.round.risky_bid
    account.run.stopped = whole.run.stopped
    # Halted, it would otherwise bid with what its expired holds free.
    account.run.paused = whole.run.paused or books.halted or agent.closed
    account.pacer.learner.multiplier = whole.pacer.learner.multiplier
    account.pacer.learner.limit_divisor = whole.pacer.learner.limit_divisor
    set_divisor(account.pacer.rule, &account.pacer.learner)
    refresh_account(account)


cdef inline void join_day(WorkerAgent agent, Books books) noexcept:
    cdef Account* account = &agent.account
    cdef int64_t day = books.planner.account.run.period
    if account.timed and account.run.period < day <= account.table.last_period:
        turn_day(agent, period_start(&account.table, day))
