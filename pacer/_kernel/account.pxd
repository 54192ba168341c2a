# One live campaign: its rule, its money, its holds and its clock. Nothing here calls Python, so under the GIL
# each function is atomic, and the replay can run them all without it.

from libc.float cimport DBL_MAX
from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memset

from pacer._kernel.clock cimport (
    ClockRounds, Timetable, learn_round, note_bill, progress_at, round_seconds, span_at, traffic_in,
)
from pacer._kernel.holds cimport Holds, Slot, forget, is_open, mark_billed, skip_closed, slot_of, was_billed
from pacer._kernel.ledger cimport Ledger, from_ticks, refresh, to_ticks
from pacer._kernel.rules cimport (
    OFTRL, OMD, THROTTLE, Learner, ReturnLimit, Rule, greater, learn, lesser, note_win, paced_bid, project, reshade,
    toss,
)


cdef enum:
    JITTER_SECONDS = 60  # a smaller step back is taken for calls out of order, and time stands still for it


cdef enum Settled:  # in the order of pacer.status.Settlement
    BOOKED
    REPEATED
    LATE
    OVER_BID
    FORGOTTEN


cdef struct Pacer:
    Learner learner  # with the ledger's first field, all that a losing bid needs
    Ledger ledger
    Rule rule
    ReturnLimit limit


cdef struct Counts:
    int64_t auctions
    int64_t bids
    int64_t wins
    int64_t late_bills
    int64_t repeated_bills
    int64_t over_bid_bills


cdef struct Day:
    int64_t period
    int64_t first_id  # of the holds made on it
    int64_t budget_ticks
    int64_t spent_ticks


cdef struct RunState:
    bint paused
    bint tick_pinned     # others count in the same ticks
    bint round_open      # on a horizon: the last auction has not been learned from yet
    bint hour_open       # on a flight: this hour expects traffic
    double unlearned     # spend billed since the last step
    double clock         # the latest time seen, since the caller's clock was last set back
    double setback       # by how much it was; holds go by clock + setback, which never falls
    int64_t period
    int64_t day_first_id
    double plan_progress  # the plan runs from this point, by traffic or by auctions, and this spend
    double plan_spent


cdef struct Account:
    Pacer pacer
    Counts counts
    RunState run
    bint timed
    bint daily
    bint leased  # a store sets the multiplier and says when holds may expire
    double step_scale  # 0 where the caller gave the step itself
    double hold_seconds
    double hold_fraction
    double memory_seconds
    Holds holds
    Ledger today
    ClockRounds rounds
    Timetable table
    Day* past_days
    int64_t past_day_count


cdef inline void close_account(Account* account) noexcept nogil:
    free(account.holds.slots)
    free(account.holds.billed)
    free(account.past_days)
    memset(account, 0, sizeof(Account))


cdef inline double spendable(const Account* account) noexcept nogil:
    if account.daily:
        return lesser(account.pacer.ledger.remaining, account.today.remaining)
    return account.pacer.ledger.remaining


cdef inline double biddable(const Account* account) noexcept nogil:
    """Where holds choke a campaign, money comes free in slivers. Bids cut to those would lose, and hold it
    again, so it waits for enough to make a whole bid."""
    cdef double remaining = spendable(account)
    cdef const Ledger* ledger = &account.today if account.daily else &account.pacer.ledger
    if remaining < account.rounds.whole_bid and 8.0 * remaining < from_ticks(ledger, ledger.held_ticks):
        return 0.0
    return remaining


cdef inline int64_t unspent_ticks(const Account* account) noexcept nogil:
    """What the present period may still be billed, holds apart."""
    cdef int64_t ticks = account.pacer.ledger.budget_ticks - account.pacer.ledger.spent_ticks
    return min(ticks, account.today.budget_ticks - account.today.spent_ticks) if account.daily else ticks


cdef inline int64_t held_for(const Account* account, double price) noexcept nogil:
    return to_ticks(&account.pacer.ledger, price * account.hold_fraction)


cdef inline void refresh_account(Account* account) noexcept nogil:
    refresh(&account.pacer.ledger)
    if account.daily:
        refresh(&account.today)


cdef inline void add_held(Account* account, int64_t id, int64_t ticks) noexcept nogil:
    account.pacer.ledger.held_ticks += ticks
    if account.daily and id >= account.run.day_first_id:
        account.today.held_ticks += ticks


cdef inline void recount_held(Account* account) noexcept nogil:
    cdef int64_t id
    account.pacer.ledger.held_ticks = account.today.held_ticks = 0
    for id in range(account.holds.oldest, account.holds.next_id):
        add_held(account, id, held_for(account, slot_of(&account.holds, id).price))
    refresh_account(account)


cdef inline void close_hold(Account* account, int64_t id) noexcept nogil:
    """The hold must be open, and the caller refreshes the account."""
    cdef Slot* slot = slot_of(&account.holds, id)
    add_held(account, id, -held_for(account, slot.price))
    slot.price = 0.0
    if id == account.holds.oldest:
        skip_closed(&account.holds)


cdef inline double next_expiry(const Account* account) noexcept nogil:
    if account.holds.oldest == account.holds.next_id:
        return INFINITY
    return slot_of(&account.holds, account.holds.oldest).time + account.hold_seconds - account.run.setback


cdef inline void expire(Account* account, double now) noexcept nogil:
    if now > next_expiry(account):
        while now > next_expiry(account):
            close_hold(account, account.holds.oldest)
        refresh_account(account)
    if now + account.run.setback > account.holds.marked_time + account.memory_seconds:
        forget(&account.holds, now + account.run.setback)


cdef inline double flight_end(const Account* account) noexcept nogil:
    return account.table.times[account.table.knots - 1] if account.timed else DBL_MAX


cdef inline double move_clock(RunState* run, double now) noexcept nogil:
    """Returns the time, which only `follow_clock_back` lets fall."""
    if now > run.clock:
        if now - run.clock > <double>JITTER_SECONDS:  # it may be the clock's return, so holds do not age
            run.setback = greater(run.setback - (now - run.clock), 0.0)
        run.clock = now
    return run.clock


cdef inline double pass_time(Account* account, double now) noexcept nogil:
    """Expire holds, and return the time."""
    now = move_clock(&account.run, now)
    if not account.leased:
        expire(account, now)
    return now


cdef inline void follow_clock_back(Account* account, double now, double tolerance) noexcept nogil:
    """Standing still until a clock that was set back, or read wildly once, had caught up would halt spending."""
    cdef RunState* run = &account.run
    if now < run.clock and (now < run.clock - tolerance or now < flight_end(account) <= run.clock):
        run.setback += run.clock - now
        run.clock = now
        account.rounds.restart, account.rounds.next_round = True, -INFINITY


cdef inline double auction_time(Account* account, double now) noexcept nogil:
    """Only an auction can set the clock back, since a notice may carry the time of its bid."""
    follow_clock_back(account, now, JITTER_SECONDS)
    return pass_time(account, now)


cdef inline bint renew(Account* account, int64_t period) noexcept nogil:
    """Close the day's books and open those of `period`. False if memory has run out."""
    cdef Day* days = <Day*>realloc(account.past_days, (account.past_day_count + 1) * sizeof(Day))
    if days == NULL:
        return False
    days[account.past_day_count] = Day(
        account.run.period, account.run.day_first_id, account.today.budget_ticks, account.today.spent_ticks
    )
    account.past_days = days
    account.past_day_count += 1
    account.run.period, account.run.day_first_id = period, account.holds.next_id
    account.run.plan_progress = progress_at(&account.table, account.table.period_starts[period])
    account.run.plan_spent = 0.0
    account.today.spent_ticks = account.today.held_ticks = 0
    if account.leased:
        account.today.budget_ticks = 0
    refresh(&account.today)
    account.rounds.counted = account.rounds.skipped = account.rounds.longest_skip = 0.0
    account.rounds.restart = True
    # As a day ends its holds choke it, and μ falls to spend the rest. The new day would start with a burst.
    cdef Learner* learner = &account.pacer.learner
    if account.rounds.calm_multiplier > learner.multiplier:
        learner.multiplier = project(learner, account.rounds.calm_multiplier)
        if account.pacer.rule == OMD or account.pacer.rule == OFTRL:
            learner.memory.anchor = learner.multiplier
        reshade(account.pacer.rule, learner)
    return True


cdef inline void end_round(Account* account, double now) noexcept nogil:
    cdef ClockRounds* rounds = &account.rounds
    cdef RunState* run = &account.run
    cdef const Timetable* table = &account.table
    now = greater(now, table.period_starts[min(run.period, table.periods - 1)])  # a day's books never reopen
    cdef Py_ssize_t period = span_at(table.period_starts, table.periods, now)
    cdef Py_ssize_t knot = span_at(table.times, table.knots - 1, now)
    if period > run.period and not renew(account, period):
        run.hour_open = False
        return
    if not (rounds.restart or account.leased):
        learn_round(
            rounds, account.pacer.rule, &account.pacer.learner, account.step_scale, table, period, now,
            from_ticks(&account.pacer.ledger, unspent_ticks(account)) + run.unlearned,
            from_ticks(&account.today, account.today.held_ticks), run.unlearned,
        )
    run.unlearned = 0.0
    run.hour_open = traffic_in(table, knot) > 0.0
    rounds.restart = False
    if rounds.largest_hold > 0.0:
        rounds.whole_bid, rounds.largest_hold = rounds.largest_hold, 0.0
    if not account.leased:  # a lessee reports running totals
        rounds.funded = rounds.unfunded = 0
    rounds.round_time, rounds.round_progress = now, progress_at(table, now)
    rounds.next_round = lesser(now + round_seconds(table, period), table.times[knot + 1])


cdef inline bint in_flight(Account* account, double asked, double now) noexcept nogil:
    """Whether to bid at the time `asked`, which `pass_time` made `now`. It ends the round if that is due."""
    if asked < account.table.times[0] or now >= flight_end(account):
        return False
    if now >= account.rounds.next_round:
        end_round(account, now)
    return account.run.hour_open and not account.run.paused


cdef inline void count_auctions(Account* account, int64_t auctions, bint funded) noexcept nogil:
    if funded:
        account.rounds.funded += auctions
    else:
        account.rounds.unfunded += auctions


cdef inline double offer(Account* account, double value, double asked, double now) noexcept nogil:
    """Count an auction and price it."""
    cdef RunState* run = &account.run
    cdef double remaining
    account.counts.auctions += 1
    if account.timed:
        if not in_flight(account, asked, now):
            return 0.0
        remaining = biddable(account)
        count_auctions(account, 1, remaining > 0.0)
    else:
        # Losses are silent, so each round ends at the next auction, with whatever was billed in between.
        if run.round_open:
            learn(account.pacer.rule, &account.pacer.learner, run.unlearned)
            run.unlearned = 0.0
        remaining = 0.0 if run.paused else account.pacer.ledger.remaining
        run.round_open = remaining > 0.0 and not account.leased
        if account.leased:
            count_auctions(account, 1, remaining > 0.0)
    if account.pacer.rule == THROTTLE and (account.timed or account.leased):  # where a round is not an auction
        toss(&account.pacer.learner)
        reshade(THROTTLE, &account.pacer.learner)
    return paced_bid(&account.pacer.learner, value, remaining)


cdef inline int64_t open_hold(Account* account, double price, double value, double now) noexcept nogil:
    """The price must be above 0 and spendable, and `make_room` must have succeeded."""
    cdef int64_t id = account.holds.next_id
    slot_of(&account.holds, id)[0] = Slot(price, value, now + account.run.setback)
    account.rounds.largest_hold = greater(price, account.rounds.largest_hold)
    account.holds.next_id += 1
    account.counts.bids += 1
    add_held(account, id, held_for(account, price))
    refresh_account(account)
    return id


cdef inline Day* past_day_of(const Account* account, int64_t id) noexcept nogil:
    cdef Py_ssize_t index = account.past_day_count - 1
    while index > 0 and account.past_days[index].first_id > id:
        index -= 1
    return &account.past_days[index]


cdef inline void bill(Account* account, int64_t id, double spend, double delay) noexcept nogil:
    """Book a spend that has passed `can_book` on the day of hold `id`."""
    cdef int64_t ticks = to_ticks(&account.pacer.ledger, spend)
    account.pacer.ledger.spent_ticks += ticks
    account.counts.wins += spend > 0.0
    if account.past_day_count and id < account.run.day_first_id:
        past_day_of(account, id).spent_ticks += ticks
    else:
        account.today.spent_ticks += ticks
        account.run.unlearned += spend
        if account.timed and spend > 0.0:
            note_bill(&account.rounds, spend, delay)
            if account.run.unlearned > account.rounds.alarm:
                account.rounds.next_round = -INFINITY
    refresh_account(account)


cdef inline Settled settle(Account* account, int64_t id, double spend, double value, double now) noexcept nogil:
    """The id must be one that was given out, and `now` must come from `pass_time`. A value of -1 is the bid's."""
    cdef Holds* holds = &account.holds
    cdef Settled settled = LATE
    cdef double delay = account.hold_seconds, price
    if id < holds.remembered:
        settled = FORGOTTEN
    elif was_billed(holds, id):
        account.counts.repeated_bills += 1
        return REPEATED
    else:
        mark_billed(holds, id)
    if is_open(holds, id):
        price, delay = slot_of(holds, id).price, now + account.run.setback - slot_of(holds, id).time
        if value < 0.0 and spend > 0.0:
            value = slot_of(holds, id).value
        # In ticks, so that a price that went to CPM and back is not taken for a higher one.
        if spend > price and to_ticks(&account.pacer.ledger, spend) > to_ticks(&account.pacer.ledger, price):
            settled = OVER_BID
            account.counts.over_bid_bills += 1
        else:
            settled = BOOKED
        close_hold(account, id)
    else:
        account.counts.late_bills += 1
    bill(account, id, spend, delay)
    if value >= 0.0:  # a late bill whose value is no longer known leaves the limit as it is
        note_win(&account.pacer.limit, account.pacer.rule, &account.pacer.learner, value, spend)
    return settled


cdef inline bint release(Account* account, int64_t id) noexcept nogil:
    if not is_open(&account.holds, id):
        return False
    close_hold(account, id)
    refresh_account(account)
    return True
