# One live campaign's state, and its money. `account.pxd` has the calls that change it.

from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, signbit
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport free
from libc.string cimport memset

from pacer._kernel.calendar cimport DAILY, DAY, NEVER, Days, Timetable, days_sharing
from pacer._kernel.forecast.state cimport Forecast, Payments, Sample, free_forecast
from pacer._kernel.forecast.tuning cimport ABSURD
from pacer._kernel.forecast.values cimport MOST_VALUE
from pacer._kernel.hints cimport rarely
from pacer._kernel.holds cimport Holds, Slot, slot_of
from pacer._kernel.ledger cimport MOST_TICKS, Ledger, from_ticks, refresh, to_ticks
from pacer._kernel.limit cimport ReturnLimit, free_limit
from pacer._kernel.rules cimport Learner, Rule, greater, lesser, paced_bid, project
from pacer._kernel.shading cimport Shader, free_shader, shaded_bid
from pacer._kernel.steady cimport Steady, nearly_spent, steady_from
from pacer._kernel.tally cimport Tally

cdef extern from *:
    ctypedef bint flag "unsigned char"


cdef enum Alert:
    CHOKED = 1    # holds keep it from bidding
    UNBILLED = 2  # bids worth a whole budget have brought no bill
    # At most one of these: what first left it with more spent and held than its budget.
    CUT = 4
    CORRECTED = 8
    LATE_BILL = 16
    HIGH_BILL = 32
    CAUSES = 60


cdef struct Pacer:
    Learner learner  # with the ledger's first field, all that a losing bid needs
    Ledger ledger
    Rule rule
    ReturnLimit* limit  # NULL for none, like the next
    Shader* shader
    double max_bid      # ∞ for none
    Steady steady


cdef struct Counts:
    int64_t auctions
    int64_t bids
    int64_t wins
    int64_t late_bills
    int64_t repeated_bills
    int64_t over_bid_bills
    int64_t outranked  # auctions that a fleet priced it for, and then did not ask it to bid in


cdef struct Day:
    int64_t period
    int64_t first_id  # of the holds made on it
    int64_t budget_ticks
    int64_t spent_ticks


cdef struct Stretch:  # of clock time
    double start
    double end


cdef struct RunState:
    bint paused
    bint stopped         # for want of bills
    bint tick_pinned     # others count in the same ticks, so only the shared books change them
    bint round_open      # on a horizon: the last auction has not been learned from yet
    bint hour_open       # on a flight: this hour expects traffic
    double unlearned     # spend billed since the last step
    double clock         # the latest time seen, since the caller's clock was last set back
    double setback       # by how much it was; holds go by clock + setback, which never falls
    int64_t period
    int64_t first_day    # the date of period 0, which is fixed once that day has begun
    int64_t day_first_id
    double plan_progress  # the plan runs from this point, by traffic or by auctions, and this spend
    double plan_spent
    double unbilled      # the bids since the last bill, less those known to have lost
    double usual_unbilled
    int64_t unbilled_id  # the first of them
    Stretch disregarded  # one that had not ended at the last round, if any
    int64_t alerts
    int64_t dropped_overspend_ticks  # of the days that an endless flight no longer keeps


cdef struct Round:  # on a flight, or a batch. For a worker, the counts and sums are running totals.
    double end
    int64_t funded       # auctions that met money to bid with
    int64_t unfunded
    int64_t holds
    double values        # of those holds, each cut to `most_value` so that one giant does not set the scale
    double most_value
    double prices
    double billed
    double extra_levels  # Σ over the funded auctions of how far a worker's log λ was above the books'
    Sample sample        # of the auctions' values
    Payments payments
    int64_t most_holds   # more than these end it early
    double most_prices
    double most_billed
    bint unwatched       # it spans a pause
    double largest_hold
    double whole_bid     # the largest of the last round that made any
    double withheld      # what bids are expected to cost beyond their holds, in all and of today's
    double withheld_today
    double hold_ratio    # with automatic holds, the share of a new bid that is added to that
    double large_bid     # a larger one is rare enough to be no part of the forecast
    double risky_bid     # automatic holds keep all of a larger one; 0 until there is a forecast
    double most_bid
    double most_taught   # by one bill; 0 until there is a forecast


cdef enum:
    MOST_LEVELS = 8  # of groups above a campaign. The big platforms have two or three.


cdef struct Chain:  # the groups that a run of an account's holds were made in, the nearest first
    int64_t first_id
    int stint        # how many came before it
    int depth
    Account* groups[MOST_LEVELS]
    double spent     # on those holds
    Chain* earlier   # NULL for the first, which has no groups and begins at id 0


cdef struct Mark:  # a run of an account's bids in which neither its groups nor any of their days changed
    int64_t first_id
    double spent
    int stint
    # Counted from 1970: its own day, then each group's. With no flight, its own is the nearest group's that has one.
    int32_t days[MOST_LEVELS + 1]


cdef struct Member:  # an account's place among groups; see `groups.pyx`
    Chain* chain      # the present one
    bint barred       # its groups are not known yet, so it may not bid
    bint is_group
    int64_t* links    # for each slot of its holds, `stride` ids of its groups' holds
    int64_t capacity
    int stride
    int mark_count
    Mark* marks
    Chain* open_chain  # of a `bid` that waits for its `observe`, like the next; NULL for none
    int64_t open_links[MOST_LEVELS]
    int64_t request       # a group's: the last that it counted, however many of its campaigns were candidates
    double request_money  # and what could be bid in that
    int64_t alerted       # a group's alerts, as of when its campaigns last looked
    double longest_hold   # a group's: the seconds of its campaigns' holds; 0 while it has had none


cdef struct Account:
    Pacer pacer
    Counts counts
    RunState run
    flag timed
    flag planned     # it has a budget, and a flight or a horizon to spend it in
    flag flightless  # it has neither, and goes by the clock on a flight that never ends
    flag daily   # a day's spend has a limit, if only that of its week or month
    flag automatic_holds
    flag stops_unbilled
    flag leased  # a store sets the multiplier and says when holds may expire
    flag outgrown  # its terms reach further than its ledgers count; see `ticks.pxd`
    uint8_t renewal
    float pace
    double budget      # ∞ for none, like the next
    double day_limit
    double step_scale  # 0 where the caller gave the step itself
    double paced_budget  # the one that renews, or else the whole
    double lease_end     # a worker may not bid after this time
    double hold_seconds
    double hold_fraction
    double memory_seconds
    Member* member  # NULL if it has never been in a group, and is none
    Holds holds
    Ledger today
    int64_t week_ticks  # what the earlier days of its week, or month, have left of that budget
    Round round
    Forecast* forecast  # on a flight, or from the first batch on
    Tally* tally        # a worker's
    Timetable table
    Day* past_days
    int64_t past_day_count


cdef inline double price_for(
    const Pacer* pacer, double value, double remaining, double floor, int segment
) noexcept nogil:
    """Only a learned bid heeds the floor here."""
    remaining = lesser(remaining, pacer.max_bid)
    if pacer.shader == NULL:
        return paced_bid(&pacer.learner, value, remaining)
    return shaded_bid(pacer.shader, &pacer.learner, value, remaining, floor, segment)


cdef inline void close_pacer(Pacer* pacer) noexcept nogil:
    free_limit(pacer.limit)
    free_shader(pacer.shader)


cdef inline void close_account(Account* account) noexcept nogil:
    close_pacer(&account.pacer)
    free(account.holds.tags)
    free(account.holds.slots)
    free(account.holds.billed)
    free(account.past_days)
    free_forecast(account.forecast)
    memset(account, 0, sizeof(Account))


cdef inline bint by_week(const Account* account) noexcept nogil:
    """Here a week stands for a month too. A worker has only its leases."""
    return account.renewal > DAILY and not account.leased


cdef inline Days paced_days(const Account* account) noexcept nogil:
    return days_sharing(&account.table, account.renewal, min(account.run.period, account.table.last_period))


cdef inline double paced_seconds(const Account* account) noexcept nogil:
    cdef Days days = paced_days(account)
    return account.table.end - account.table.start if account.renewal == NEVER else (
        (days.last - days.first + 1) * <double>DAY
    )


cdef inline int64_t earlier_ticks(const Account* account) noexcept nogil:
    """Spent on the earlier days of the week."""
    cdef int64_t ticks = 0, first = paced_days(account).first, index = account.past_day_count
    while index > 0 and account.past_days[index - 1].period >= first:
        index -= 1
        ticks += account.past_days[index].spent_ticks
    return ticks


cdef inline Ledger paced_ledger(const Account* account) noexcept nogil:
    """The budget and the spend of the flight, the day or the week, whichever is paced."""
    cdef Ledger ledger = account.pacer.ledger if account.renewal == NEVER else account.today
    cdef int64_t earlier
    if by_week(account):
        earlier = earlier_ticks(account)
        ledger.budget_ticks, ledger.spent_ticks = account.week_ticks + earlier, ledger.spent_ticks + earlier
    return ledger


cdef inline double week_unheld(const Account* account) noexcept nogil:
    """Any open hold may be this week's."""
    cdef Ledger week = account.pacer.ledger
    week.budget_ticks, week.spent_ticks = account.week_ticks, account.today.spent_ticks
    refresh(&week)
    return week.remaining


cdef inline double unheld(const Account* account, bint forecast_too) noexcept nogil:
    cdef double remaining = account.pacer.ledger.remaining - forecast_too * account.round.withheld
    if account.daily:
        remaining = lesser(account.today.remaining - forecast_too * account.round.withheld_today, remaining)
        if by_week(account):
            remaining = lesser(week_unheld(account) - forecast_too * account.round.withheld, remaining)
    return greater(remaining, 0.0)


cdef inline double spendable(const Account* account) noexcept nogil:
    return unheld(account, account.automatic_holds)


cdef inline double held_money(const Account* account) noexcept nogil:
    cdef double held = from_ticks(&account.pacer.ledger, account.pacer.ledger.held_ticks)
    return held + account.round.withheld if account.automatic_holds else held


cdef inline void withhold_more(Round* round, double amount, bint today) noexcept nogil:
    round.withheld = greater(round.withheld + amount, 0.0)
    round.withheld_today = greater(round.withheld_today + today * amount, 0.0)


cdef inline double biddable(const Account* account) noexcept nogil:
    """Where holds choke a campaign, money comes free in slivers. Bids cut to those would lose, and hold it
    again, so it waits for enough to make a whole bid."""
    cdef double remaining = unheld(account, True) if account.run.clock <= account.lease_end else 0.0
    cdef const Ledger* ledger = &account.today if account.daily else &account.pacer.ledger
    if rarely(remaining < account.round.whole_bid) and 8.0 * remaining < from_ticks(ledger, ledger.held_ticks):
        return 0.0
    return lesser(account.round.most_bid, remaining)


cdef inline bint is_group(const Account* account) noexcept nogil:
    return account.member != NULL and account.member.is_group


cdef inline bint is_barred(const Account* account) noexcept nogil:
    return account.member != NULL and account.member.barred and not account.member.is_group


cdef inline double groups_divisor(const Account* account) noexcept nogil:
    cdef double divisor = 1.0
    cdef int level
    for level in range(0 if account.member == NULL else account.member.chain.depth):
        divisor = greater(account.member.chain.groups[level].pacer.learner.divisor, divisor)
    return divisor


cdef inline Chain* chain_of(const Member* member, int64_t id) noexcept nogil:
    cdef Chain* chain = member.chain
    while chain.first_id > id:
        chain = chain.earlier
    return chain


cdef inline int64_t* links_of(const Member* member, int64_t id) noexcept nogil:
    """For an open hold that has groups."""
    return member.links + (id & (member.capacity - 1)) * member.stride


cdef inline double highest_bid(const Account* account) noexcept nogil:
    return lesser(account.round.most_bid, account.pacer.max_bid)


cdef inline double credible(const Account* account, double value, double most) noexcept nogil:
    """The `most` that may be bid, or less for an absurd value."""
    cdef const Learner* learner = &account.pacer.learner
    if rarely(value > ABSURD * account.round.most_value) and learner.max_multiplier > 0.0 and account.step_scale > 0.0:
        return lesser(account.round.most_value / greater(learner.limit_divisor, 1.0 + learner.multiplier), most)
    return most


cdef inline int64_t today_ticks(const Account* account) noexcept nogil:
    """The most that today may spend. It is below 0 in a week that is overspent."""
    return min(account.today.budget_ticks, account.week_ticks) if by_week(account) else account.today.budget_ticks


cdef inline int64_t unspent_ticks(const Account* account) noexcept nogil:
    """What the present period may still be billed, holds apart."""
    cdef int64_t ticks = account.pacer.ledger.budget_ticks - account.pacer.ledger.spent_ticks
    return min(ticks, today_ticks(account) - account.today.spent_ticks) if account.daily else ticks


cdef inline void blame(Account* account, int64_t cause, int64_t promised=0, int64_t promised_today=0) noexcept nogil:
    """After something that could take the spend past the budget, or with 0 after something that could mend that.
    So many ticks are `promised` besides its holds. A worker has only a lease, so its books do this for it."""
    cdef const Ledger* ledger = &account.pacer.ledger
    cdef int64_t left = ledger.budget_ticks - ledger.spent_ticks - ledger.held_ticks - promised
    if account.daily:
        left = min(today_ticks(account) - account.today.spent_ticks - account.today.held_ticks - promised_today, left)
    if left >= 0 or account.leased:
        account.run.alerts &= ~<int64_t>CAUSES
    elif not account.run.alerts & CAUSES:
        account.run.alerts |= cause


cdef inline double uncounted(const Account* account, bint today) noexcept nogil:
    """The part of the budget, or of today's, that is beyond an outgrown ledger."""
    cdef const Ledger* ledger = &account.today if today else &account.pacer.ledger
    if not (account.outgrown and ledger.budget_ticks == MOST_TICKS):
        return 0.0
    return (account.day_limit if today else account.budget) - from_ticks(ledger, MOST_TICKS)


cdef inline double money_left(const Account* account, bint today) noexcept nogil:
    """Of the budget or of today's, holds apart. It is below 0 after an overspend."""
    cdef const Ledger* ledger = &account.today if today else &account.pacer.ledger
    return from_ticks(ledger, ledger.budget_ticks - ledger.spent_ticks) + uncounted(account, today)


cdef inline double left_for_days(const Account* account) noexcept nogil:
    """Likewise, of the budget and of the week's: all but a limit on one day."""
    if not by_week(account):
        return money_left(account, False)
    return lesser(
        money_left(account, False), account.paced_budget - from_ticks(&account.today, paced_ledger(account).spent_ticks)
    )


cdef inline double unspent(const Account* account) noexcept nogil:
    return lesser(left_for_days(account), money_left(account, True) if account.daily else INFINITY)


cdef inline double remaining_money(const Account* account) noexcept nogil:
    """What a user is told is `spendable`."""
    if not account.outgrown:
        return spendable(account)
    cdef double remaining = account.pacer.ledger.remaining + uncounted(account, False)
    if by_week(account):
        remaining = lesser(greater(left_for_days(account) - held_money(account), 0.0), remaining)
    return lesser(remaining, account.today.remaining + uncounted(account, True)) if account.daily else remaining


cdef inline double day_budget(const Account* account) noexcept nogil:
    return lesser(account.day_limit, account.paced_budget)


cdef inline void start_round(Account* account) noexcept nogil:
    """As before any forecast. A worker's sums are running totals, and its bounds are the books'."""
    cdef Round* round = &account.round
    if not account.leased:
        memset(round, 0, sizeof(Round))
        round.most_holds, round.most_value = 1 << 62, MOST_VALUE
        round.most_prices = round.most_bid = INFINITY
    round.end = -INFINITY


cdef inline void clear_unbilled(Account* account) noexcept nogil:
    account.run.unbilled, account.run.unbilled_id = 0.0, account.holds.next_id
    account.run.stopped = False
    account.run.alerts &= ~<int64_t>UNBILLED


cdef inline double limit_time(const Account* account) noexcept nogil:
    return greater(account.run.clock - account.table.start, 0.0) if account.timed else account.counts.auctions


cdef inline int64_t held_for(const Account* account, const Slot* slot) noexcept nogil:
    return to_ticks(&account.pacer.ledger, slot.price * (1.0 if signbit(slot.value) else account.hold_fraction))


cdef inline void refresh_account(Account* account) noexcept nogil:
    refresh(&account.pacer.ledger)
    if account.daily:
        refresh(&account.today)


cdef inline void add_held(Account* account, int64_t id, int64_t ticks) noexcept nogil:
    account.pacer.ledger.held_ticks += ticks
    if id >= account.run.day_first_id:
        account.today.held_ticks += ticks


cdef inline void recount_held(Account* account) noexcept nogil:
    cdef int64_t id
    account.pacer.ledger.held_ticks = account.today.held_ticks = 0
    for id in range(account.holds.oldest, account.holds.next_id):
        add_held(account, id, held_for(account, slot_of(&account.holds, id)))
    refresh_account(account)


cdef inline double flight_end(const Account* account) noexcept nogil:
    return account.table.end if account.timed else DBL_MAX


cdef inline double counted_steady(const Pacer* pacer, int64_t auctions, double target) noexcept nogil:
    """The steady multiplier on a horizon."""
    cdef double unbilled = 0.0 if nearly_spent(&pacer.ledger) else auctions - pacer.steady.last_auction
    cdef double steady = steady_from(&pacer.steady, pacer.rule, unbilled, target)
    return pacer.learner.multiplier if steady < 0.0 else project(&pacer.learner, steady)


cdef inline double timed_steady(const Account* account) noexcept nogil:
    cdef double auctions = account.forecast.period_auctions + account.forecast.to_come
    cdef double steady = steady_from(&account.pacer.steady, account.pacer.rule, 0.0, account.paced_budget / auctions)
    return account.pacer.learner.multiplier if steady < 0.0 else project(&account.pacer.learner, steady)
