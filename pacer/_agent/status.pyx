"""Reads an account's figures out.

Making Python objects can let another thread run, so each reader copies what it needs before it makes any.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t

from pacer._kernel.account cimport move_clock
from pacer._kernel.calendar cimport (
    DAILY, NEVER, Days, days_sharing, hour_at, paced_end, period_at, period_start, progress_at, weight_of,
)
from pacer._kernel.campaign cimport (
    CAUSES, CORRECTED, CUT, HIGH_BILL, LATE_BILL, UNBILLED, Day, add_held, biddable, by_week, flight_end, held_for,
    held_money, money_left, paced_ledger, refresh_account, remaining_money, spendable, unspent, unspent_ticks,
)
from pacer._kernel.days cimport limit_of_today
from pacer._kernel.forecast.costs cimport cost_at
from pacer._kernel.forecast.state cimport Forecast
from pacer._kernel.forecast.tuning cimport CHOKED_SHARE
from pacer._kernel.holds cimport slot_of
from pacer._kernel.ledger cimport Ledger, from_ticks, ticks_within
from pacer._kernel.rules cimport Learner, greater, learn, lesser

from pacer._agent.payments import date_of
from pacer.status import OFF_PLAN_SHARE, Status

cdef double OFF_PLAN = OFF_PLAN_SHARE
cdef dict CAUSE_NAMES = {
    CUT: "budget_cut", CORRECTED: "correction", LATE_BILL: "late_bills", HIGH_BILL: "over_bid_bills"
}


cdef struct Outlook:
    double budget
    double spent
    double planned
    double pending
    double final    # the spend forecast
    bint silent     # auctions have stopped coming


cdef Learner next_learner(const Account* account) noexcept nogil:
    """That of the next bid, which on a horizon first learns from the bills since the last."""
    cdef Learner learner = account.pacer.learner
    if account.run.round_open:
        learn(account.pacer.rule, &learner, account.run.unlearned)
    return learner


cdef Outlook counted_outlook(const Account* account, Outlook outlook, double horizon) noexcept nogil:
    cdef double auctions = account.counts.auctions
    outlook.planned = plan_at(account, outlook.budget, share_done(account, auctions, horizon))
    outlook.final = outlook.budget
    if auctions >= horizon:
        outlook.final = outlook.spent
    elif auctions > 0.0 and (limited(account) or at_full_value(account)):
        outlook.final = lesser(outlook.spent * horizon / auctions, outlook.budget)
    return outlook


cdef Outlook timed_outlook(const Account* account, Outlook outlook, double now, int64_t period) noexcept nogil:
    cdef const Forecast* forecast = account.forecast
    cdef Days days = days_sharing(&account.table, account.renewal, period)
    cdef double start = period_start(&account.table, days.first), end = period_start(&account.table, days.last + 1)
    cdef double goal = paced_end(&account.table, start, end, account.pace, start)
    if progress_at(&account.table, goal) <= account.run.plan_progress:
        goal = end
    cdef double done = share_done(account, progress_at(&account.table, now), progress_at(&account.table, goal))
    # The forecast is as of the last round, and the auctions that have not come since are not to come.
    cdef double idle = greater(now + account.run.setback - forecast.round_began - forecast.round_seconds, 0.0)
    cdef double to_come = forecast.to_come * greater(end - now, 0.0) / (greater(end - now, 0.0) + idle + 1e-9)
    cdef bint current = forecast.started and days.first <= account.run.period
    if account.table.learned and current and (now < goal or goal == end):
        done = forecast.plan_auctions / (forecast.plan_auctions + to_come + 1e-9)
    outlook.planned = outlook.spent if account.pace == INFINITY else plan_at(account, outlook.budget, done)
    if now + 1.0 < end:  # the forecast reaches only to the present plan's end
        to_come *= (end - now) / (paced_end(&account.table, start, end, account.pace, now) - now)
    outlook.silent = not forecast.cohort_count or idle > OFF_PLAN * (end - start)
    outlook.final = outlook.budget if now < end else outlook.spent
    if current:
        outlook.pending = forecast.pending.today if account.renewal == DAILY else forecast.pending.all
        outlook.pending *= greater(1.0 - idle / (forecast.delays.longest + 1e-9), 0.0)
        most = cost_at(&forecast.costs, log(account.pacer.learner.limit_divisor)) * to_come
        most *= 1.0 - forecast.choked
        if account.daily and account.renewal != DAILY:
            most = lesser(most, unspent(account) + (days.last - period) * account.day_limit)
        committed = outlook.spent + outlook.pending
        outlook.final = committed + lesser(most, greater(outlook.budget - committed, 0.0))
    return outlook


cdef double share_done(const Account* account, double progress, double final) noexcept nogil:
    return greater(lesser((progress - account.run.plan_progress) / (final - account.run.plan_progress), 1.0), 0.0)


cdef double plan_at(const Account* account, double budget, double done) noexcept nogil:
    return account.run.plan_spent + greater(budget - account.run.plan_spent, 0.0) * done


cdef bint limited(const Account* account) noexcept nogil:
    return account.pacer.learner.limit_divisor > 1.0 + account.pacer.learner.multiplier


cdef bint at_full_value(const Account* account) noexcept nogil:
    """Within 5%, which is as near as a rule that steps comes."""
    return account.counts.auctions > 0 and account.pacer.learner.multiplier < 0.05


cdef str reason_for(const Account* account, const Outlook* outlook):
    cdef const Learner* learner = &account.pacer.learner
    cdef double behind = outlook.planned - outlook.spent, tolerance = OFF_PLAN * outlook.budget
    if account.run.alerts & UNBILLED:
        return "unbilled"
    if unspent_ticks(account) < 0:
        return "overspent"
    if not account.planned:
        return "holds" if account.pacer.ledger.held_ticks > 0 == biddable(account) else None
    if behind < -tolerance:
        return "max_multiplier" if learner.multiplier >= learner.max_multiplier else None
    if account.run.paused or (behind <= tolerance and outlook.final >= outlook.budget - tolerance):
        return None
    if behind - outlook.pending <= greater(tolerance, outlook.pending) and outlook.final >= outlook.budget - tolerance:
        return "bills"
    if account.forecast.choked > CHOKED_SHARE if account.timed else (
        account.pacer.ledger.held_ticks > 0 == spendable(account)
    ):
        return "holds"
    if outlook.silent:
        return "supply"
    if limited(account):
        return "limit"
    if at_full_value(account) and account.counts.outranked > account.counts.bids:
        return "outranked"
    if at_full_value(account):  # winning most of its auctions, it lacks auctions; losing most, it lacks value
        return "supply" if 2 * account.counts.wins >= account.counts.bids else "outbid"
    return None


cdef str cause_of_overspend(const Account* account):
    """Where no one event was to blame, it goes by what could have done it."""
    cdef int64_t late = account.counts.late_bills, over_bid = account.counts.over_bid_bills
    if unspent_ticks(account) >= 0:
        return None
    if account.run.alerts & CAUSES:
        return CAUSE_NAMES.get(account.run.alerts & CAUSES)
    if account.automatic_holds or account.hold_fraction < 1.0:
        return "partial_holds"
    return "over_bid_bills" if over_bid > late else "late_bills" if late else None


cdef void look_at_day(Account* account, Ledger* paced, int64_t period) noexcept:
    """Make a copy, and its `paced` ledger, read as they would on a later day."""
    cdef int64_t first = days_sharing(&account.table, account.renewal, period).first
    account.week_ticks -= account.today.spent_ticks
    account.today.spent_ticks = account.today.held_ticks = 0
    account.round.withheld_today = 0.0
    if first > account.run.period:
        account.run.plan_progress = progress_at(&account.table, period_start(&account.table, first))
        account.run.plan_spent, paced.spent_ticks = 0.0, 0
        account.week_ticks = ticks_within(paced, account.paced_budget)


cdef double budget_of(const Account* account, const Ledger* paced) noexcept:
    """Of the period that is paced, so far as the lifetime cap allows."""
    cdef double spent = from_ticks(paced, paced.spent_ticks)
    if account.renewal == NEVER and account.daily:
        return account.paced_budget
    if by_week(account):
        return lesser(account.paced_budget, greater(spent + money_left(account, False), 0.0))
    if account.outgrown:
        return spent + unspent(account)
    return greater(from_ticks(paced, paced.spent_ticks + unspent_ticks(account)), 0.0)


cdef object status_of(const Account* live, double horizon, double now):
    """As of `now`, but changing nothing."""
    cdef Account account = live[0]
    cdef Forecast forecast
    cdef Ledger* ledger = &account.pacer.ledger
    cdef int64_t id, days_over = max(account.today.spent_ticks - limit_of_today(live), 0) * account.daily
    cdef Ledger paced = paced_ledger(live)
    cdef int64_t index, period = 0
    cdef bint waiting = False
    now = move_clock(&account.run, now)
    for id in range(account.holds.oldest, account.holds.next_id):
        if account.leased or now + account.run.setback <= slot_of(&account.holds, id).time + account.hold_seconds:
            break
        add_held(&account, id, -held_for(&account, slot_of(&account.holds, id)))
    days_over += account.run.dropped_overspend_ticks
    for index in range(account.past_day_count):
        days_over += max(account.past_days[index].spent_ticks - account.past_days[index].budget_ticks, 0)
    days_over = max(days_over, paced.spent_ticks - paced.budget_ticks)
    if account.timed:
        forecast, account.forecast = live.forecast[0], &forecast
        period = period_at(&account.table, now)
        if period > account.run.period:
            look_at_day(&account, &paced, period)
        waiting = now < account.table.start or weight_of(&account.table, hour_at(&account.table, now)) == 0.0
        if now + account.run.setback > forecast.round_began + forecast.round_seconds + greater(
            account.hold_seconds, forecast.delays.longest
        ) and not account.leased:
            account.round.withheld = account.round.withheld_today = 0.0
    refresh_account(&account)
    cdef Outlook outlook = Outlook(
        budget_of(&account, &paced), from_ticks(ledger, paced.spent_ticks), 0.0, 0.0, 0.0, False
    )
    if not account.planned:
        outlook.planned = outlook.final = outlook.spent
    elif account.timed:
        outlook = timed_outlook(&account, outlook, now, period)
    else:
        outlook = counted_outlook(&account, outlook, horizon)

    return Status(
        "ended" if now >= flight_end(&account) else "paused" if account.run.paused or account.run.stopped
        else "waiting" if waiting else "exhausted" if unspent_ticks(&account) <= 0 else "running",
        None if account.renewal == NEVER
        else date_of(account.table.first_day + days_sharing(&account.table, account.renewal, period).first),
        outlook.budget,
        outlook.spent,
        outlook.planned,
        from_ticks(ledger, ledger.spent_ticks),
        held_money(&account),
        0.0,
        remaining_money(&account),
        from_ticks(ledger, max(ledger.spent_ticks - ledger.budget_ticks, days_over)),
        next_learner(&account).multiplier,
        account.counts.auctions,
        account.counts.bids,
        account.counts.wins,
        account.counts.late_bills,
        account.counts.repeated_bills,
        account.counts.over_bid_bills,
        reason_for(&account, &outlook),
        outlook.pending,
        forecast.delay if account.timed else 0.0,
        outlook.final,
        None,
        cause_of_overspend(&account),
    )


cdef dict spend_by_day(const Account* account):
    cdef Py_ssize_t count = account.past_day_count + 1, index
    cdef bytes memory = PyBytes_FromStringAndSize(NULL, 2 * count * sizeof(double))
    cdef double* days = <double*>PyBytes_AS_STRING(memory)
    cdef Day day
    cdef int64_t first_day = account.table.first_day
    for index in range(count):
        day = Day(account.run.period, 0, 0, account.today.spent_ticks)
        if index < account.past_day_count:
            day = account.past_days[index]
        days[2 * index] = min(day.period, account.table.last_period)
        days[2 * index + 1] = from_ticks(&account.pacer.ledger, day.spent_ticks)
    spend = {}
    for index in range(count):
        if days[2 * index + 1]:
            when = date_of(first_day + <int64_t>days[2 * index])
            spend[when] = spend.get(when, 0.0) + days[2 * index + 1]
    return spend
