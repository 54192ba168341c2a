# What happens to one live campaign: auctions, bills and time. Nothing here calls Python, so under the GIL
# each function is atomic, and the replay can run them all without it.
#
# The functions that learn take counts and sums. An agent gives them one event, and a shared budget's books give them
# all that a worker has seen since its last report.

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libc.string cimport memset

from pacer._kernel.calendar cimport DAILY
from pacer._kernel.campaign cimport (
    UNBILLED, Account, Chain, Day, Round, RunState, add_held, biddable, chain_of, clear_unbilled, credible, flight_end,
    held_for, limit_time, links_of, price_for, refresh_account, withhold_more,
)
from pacer._kernel.days cimport count_week
from pacer._kernel.forecast.cohorts cimport cohort_at
from pacer._kernel.forecast.costs cimport note_payment
from pacer._kernel.forecast.delays cimport note_delay
from pacer._kernel.forecast.state cimport Cohort
from pacer._kernel.forecast.tuning cimport GIANT
from pacer._kernel.forecast.values cimport note_value
from pacer._kernel.hints cimport rarely
from pacer._kernel.holds cimport Holds, Slot, forget, is_open, mark_billed, skip_closed, slot_of, tag_of, was_billed
from pacer._kernel.ledger cimport to_ticks
from pacer._kernel.limit cimport Outcomes, ReturnLimit, add_outcomes, add_win, divisor_at, keep_limit
from pacer._kernel.planner cimport end_round, note_odd_bills, time_of_bid
from pacer._kernel.rules cimport THROTTLE, Learner, greater, learn, lesser, paced_bid, set_divisor, toss
from pacer._kernel.shading cimport learn_result, set_result, tag_for
from pacer._kernel.steady cimport note_counted_spend, raised
from pacer._kernel.tally cimport tally_bill
from pacer._kernel.transition cimport make_ticks_fit, turn_day


cdef enum:
    JITTER_SECONDS = 60  # a smaller step back is taken for calls out of order, and time stands still for it
    UNBILLED_RUNS = 20   # by chance, a run of losses is this many times the usual once in e²⁰


cdef enum Settled:  # in the order of pacer.status.Settlement
    BOOKED
    REPEATED
    LATE
    OVER_BID
    FORGOTTEN


cdef inline void close_hold(Account* account, int64_t id) noexcept nogil:
    """The hold must be open, and the caller refreshes the account."""
    cdef Slot* slot = slot_of(&account.holds, id)
    add_held(account, id, -held_for(account, slot))
    slot.price = 0.0
    if id == account.holds.oldest:
        # Results are learned in the order of their bids, or wins would count long before the silent losses.
        while account.holds.tags != NULL and id < account.holds.next_id and slot_of(&account.holds, id).price == 0.0:
            learn_result(account.pacer.shader, tag_of(&account.holds, id)[0])
            id += 1
        skip_closed(&account.holds)


cdef inline void note_outcomes(Account* account, const Outcomes* news) noexcept nogil:
    """There must be a limit. A worker only adds them up, and its books keep the limit."""
    if account.leased:
        add_outcomes(&account.pacer.limit.totals, news)
    else:
        if account.flightless and account.pacer.limit.time == 0.0:  # it has no start to count from
            account.pacer.limit.began = limit_time(account)
        keep_limit(
            account.pacer.limit, news, limit_time(account), account.counts.auctions, account.pacer.rule,
            &account.pacer.learner,
        )


cdef inline void note_win(Account* account, double predicted, double reported, double spend) noexcept nogil:
    cdef Outcomes news
    cdef Learner* learner = &account.pacer.learner
    if account.pacer.limit != NULL:
        memset(&news, 0, sizeof(Outcomes))
        add_win(&news, predicted, reported, spend, divisor_at(account.pacer.rule, learner, learner.multiplier))
        note_outcomes(account, &news)


cdef inline void note_late_value(Account* account, double amount) noexcept nogil:
    cdef Outcomes news
    memset(&news, 0, sizeof(Outcomes))
    news.late, news.late_squares = amount, amount * amount
    note_outcomes(account, &news)


cdef inline double next_expiry(const Account* account) noexcept nogil:
    if account.holds.oldest == account.holds.next_id:
        return INFINITY
    return slot_of(&account.holds, account.holds.oldest).time + account.hold_seconds - account.run.setback


cdef inline void expire_in_groups(Account* account, int64_t id) noexcept nogil:
    cdef const Chain* chain = chain_of(account.member, id)
    cdef int level
    for level in range(chain.depth):
        if is_open(&chain.groups[level].holds, links_of(account.member, id)[level]):
            close_hold(chain.groups[level], links_of(account.member, id)[level])
            refresh_account(chain.groups[level])


cdef inline bint may_forget(const Account* account, double now) noexcept nogil:
    return now + account.run.setback > account.holds.marked_time + account.memory_seconds


cdef inline void expire(Account* account, double now) noexcept nogil:
    if now > next_expiry(account):
        while now > next_expiry(account):
            if account.member != NULL and not account.member.is_group:
                expire_in_groups(account, account.holds.oldest)
            close_hold(account, account.holds.oldest)
        refresh_account(account)
    if may_forget(account, now):
        forget(&account.holds, now + account.run.setback)


cdef inline double move_clock(RunState* run, double now) noexcept nogil:
    """Returns the time, which only `follow_clock_back` lets fall."""
    if now > run.clock:
        if rarely(now - run.clock > <double>JITTER_SECONDS):  # it may be the clock's return, so holds do not age
            run.setback = greater(run.setback - (now - run.clock), 0.0)
        run.clock = now
    return run.clock


cdef inline double pass_time(Account* account, double now) noexcept nogil:
    """Expire holds, and return the time."""
    now = move_clock(&account.run, now)
    if rarely(now > next_expiry(account) or may_forget(account, now)) and not account.leased:
        expire(account, now)
    return now


cdef inline void follow_clock_back(Account* account, double now, double tolerance) noexcept nogil:
    """Standing still until a clock that was set back, or read wildly once, had caught up would halt spending."""
    cdef RunState* run = &account.run
    if rarely(now < run.clock) and (now < run.clock - tolerance or now < flight_end(account) <= run.clock):
        run.setback += run.clock - now
        run.clock = now
        account.round.end = -INFINITY


cdef inline double auction_time(Account* account, double now) noexcept nogil:
    """Only an auction can set the clock back, since a notice may carry the time of its bid."""
    follow_clock_back(account, now, JITTER_SECONDS)
    return pass_time(account, now)


cdef inline void catch_up_days(Account* account, double now) noexcept nogil:
    now = pass_time(account, now)
    if account.timed and now < account.table.end:
        turn_day(account, now)


cdef inline bint in_flight(Account* account, double asked, double now) noexcept nogil:
    """Whether to bid at the time `asked`, which `pass_time` made `now`. It ends the round if that is due."""
    if asked < account.table.start or now >= flight_end(account):
        return False
    if rarely(now >= account.round.end):
        end_round(account, now)
    return account.run.hour_open and not (account.run.paused or account.run.stopped)


cdef inline void count_auctions(Account* account, int64_t auctions, bint funded) noexcept nogil:
    if funded:
        account.round.funded += auctions
    else:
        account.round.unfunded += auctions


cdef inline double fund_auctions(Account* account, int64_t count) noexcept nogil:
    """Count them for the round, and return the most that may be bid in one."""
    cdef double remaining = biddable(account)
    count_auctions(account, count, remaining > 0.0)
    return remaining


cdef inline void note_auctions_seen(Account* account, int64_t count) noexcept nogil:
    account.counts.auctions += count
    if rarely(account.pacer.limit != NULL and account.counts.auctions >= account.pacer.limit.next_look):
        note_late_value(account, 0.0)


cdef inline void close_rounds(Account* account, int64_t rounds) noexcept nogil:
    """On a horizon: take a step for each, on an even share of what has been billed since the last step."""
    cdef int64_t _
    for _ in range(rounds):
        learn(account.pacer.rule, &account.pacer.learner, account.run.unlearned / rounds)
    account.run.unlearned = 0.0


cdef inline double open_auctions(Account* account, int64_t count, double asked, double now) noexcept nogil:
    """Count them, and return the most that may be bid in one."""
    cdef RunState* run = &account.run
    cdef double remaining
    note_auctions_seen(account, count)
    if account.timed:
        if not in_flight(account, asked, now):
            return 0.0
        remaining = fund_auctions(account, count)
    else:
        # Losses are silent, so each round ends at the next auction, with whatever was billed in between.
        if run.round_open:
            close_rounds(account, 1)
        remaining = 0.0 if run.paused or run.stopped else account.pacer.ledger.remaining
        run.round_open = remaining > 0.0 and not account.leased
        if account.leased:
            remaining = lesser(remaining, biddable(account))
            count_auctions(account, count, remaining > 0.0)
    return remaining


cdef inline double pass_over(Account* account, int64_t count, double now) noexcept nogil:
    """On a flight, auctions that are worth nothing. To the forecasts they never came, so a run of them is a gap."""
    note_auctions_seen(account, count)
    if account.round.end <= now < flight_end(account):
        turn_day(account, now)
    return 0.0


cdef inline double weigh_value(Account* account, double value, double most) noexcept nogil:
    """On a flight: learn from an auction's value, and return the `most` that may be bid, or less if it is absurd."""
    note_value(&account.round.sample, lesser(value, account.pacer.learner.max_value))
    return credible(account, value, most)


cdef inline double admit(Account* account, double value, double allowed, double asked, double now) noexcept nogil:
    """Count an auction, and return the most that may be bid in it. Its groups have `allowed` so much, or ∞."""
    if rarely(value == 0.0) and account.timed:
        return pass_over(account, 1, now)
    if rarely(account.outgrown):
        make_ticks_fit(account, lesser(lesser(value, account.pacer.learner.max_value), allowed))
    cdef double remaining = open_auctions(account, 1, asked, now)
    if account.timed:
        remaining = weigh_value(account, value, remaining)
    if account.pacer.rule == THROTTLE and (account.timed or account.leased):  # where a round is not an auction
        toss(&account.pacer.learner)
        set_divisor(THROTTLE, &account.pacer.learner)
    return remaining


cdef inline double readmit(Account* account, double value, double allowed, double asked, double now) noexcept nogil:
    """The same, for an auction that has been counted."""
    if account.run.paused or account.run.stopped:
        return 0.0
    if account.outgrown:
        make_ticks_fit(account, lesser(lesser(value, account.pacer.learner.max_value), allowed))
    if account.timed and not in_flight(account, asked, now):
        return 0.0
    return credible(account, value, biddable(account))


cdef inline double offer(
    Account* account, double value, double asked, double now, double floor, int segment
) noexcept nogil:
    """Count an auction and price it."""
    return price_for(&account.pacer, value, admit(account, value, INFINITY, asked, now), floor, segment)


cdef inline double plain_offer(Account* account, double value) noexcept nogil:
    """What `offer` comes to on a horizon, with no lease, limit, learned bids or open round."""
    cdef double remaining = 0.0 if account.run.paused or account.run.stopped else account.pacer.ledger.remaining
    account.counts.auctions += 1
    account.run.round_open = remaining > 0.0
    return paced_bid(&account.pacer.learner, value, lesser(remaining, account.pacer.max_bid))


cdef inline void note_unbilled(Account* account, double price, bint overdue) noexcept nogil:
    """`overdue` says that the first bid since the last bill is no longer open. A worker's books judge for it."""
    cdef RunState* run = &account.run
    run.unbilled += price
    if rarely(run.unbilled >= account.paced_budget) and run.unbilled > <double>UNBILLED_RUNS * run.usual_unbilled:
        if (overdue or account.stops_unbilled) and not account.leased:
            run.alerts |= UNBILLED
            run.stopped = account.stops_unbilled


cdef inline void count_wins(Account* account, int64_t bills) noexcept nogil:
    """The usual run of bids between bills is a mean over about ten, and a run that broke the limit is left out."""
    cdef RunState* run = &account.run
    account.counts.wins += bills
    if not account.leased:
        if not rarely(run.alerts & UNBILLED) or run.usual_unbilled == 0.0:
            run.usual_unbilled += 0.1 * (run.unbilled / bills - run.usual_unbilled)
        clear_unbilled(account)


cdef inline void note_bids(Account* account, int64_t count, double values, double prices, bint overdue) noexcept nogil:
    cdef Round* round = &account.round
    account.counts.bids += count
    round.holds += count
    round.values += values
    round.prices += prices
    if rarely(round.holds > round.most_holds or round.prices > round.most_prices):
        round.end = -INFINITY
    note_unbilled(account, prices, overdue)


cdef inline void note_losses(Account* account, double prices) noexcept nogil:
    account.run.unbilled -= prices
    account.run.stopped &= account.leased or account.run.unbilled >= account.paced_budget


cdef inline void expect_cost(Account* account, double likely_cost) noexcept nogil:
    """With automatic holds: keep back what new bids are likely to cost."""
    withhold_more(&account.round, likely_cost, True)
    if account.leased:
        account.tally.likely_cost += likely_cost


cdef inline void count_bid(Account* account, double price, double value) noexcept nogil:
    """What the forecasts learn from a bid, which takes the next id."""
    account.round.largest_hold = greater(price, account.round.largest_hold)
    value = lesser(lesser(value, account.pacer.learner.max_value), account.round.most_value)
    note_bids(account, 1, value, price, account.holds.oldest > account.run.unbilled_id)
    account.holds.next_id += 1


cdef inline int64_t open_hold(
    Account* account, double price, double value, double now, double floor, int segment
) noexcept nogil:
    """The price must be above 0 and spendable, and `make_room` must have succeeded."""
    cdef int64_t id = account.holds.next_id
    cdef Slot* slot = slot_of(&account.holds, id)
    slot[0] = Slot(price, fabs(value), now + account.run.setback)
    if account.holds.tags != NULL:
        tag_of(&account.holds, id)[0] = tag_for(account.pacer.shader, value, price, floor, segment)
    cdef Round* round = &account.round
    if account.automatic_holds:
        if price > round.risky_bid:
            slot.value = -slot.value
        else:
            expect_cost(account, lesser(price, round.large_bid) * round.hold_ratio)
    count_bid(account, price, value)
    add_held(account, id, held_for(account, slot))
    refresh_account(account)
    return id


cdef inline Day* past_day_of(const Account* account, int64_t id) noexcept nogil:
    cdef Py_ssize_t index = account.past_day_count - 1
    while index > 0 and account.past_days[index].first_id > id:
        index -= 1
    return &account.past_days[index]


cdef inline void note_bill(Account* account, double bills, double billed, double bid_time, double delay) noexcept nogil:
    cdef Cohort* cohort = cohort_at(account.forecast, bid_time)
    account.round.billed += billed
    if account.round.billed > account.round.most_billed:
        account.round.end = -INFINITY
    if cohort != NULL:
        cohort.bills += bills
        cohort.billed += billed
        note_delay(&account.forecast.delays, bills, delay)


cdef inline void learn_bills(
    Account* account, double bills, double billed, double bid_time, double delay, bint today
) noexcept nogil:
    """Before their money is booked. The times are means, and `today` says that the bids were of the present day."""
    if account.leased:
        tally_bill(account.tally, billed, bid_time, delay)
    elif account.timed:
        note_bill(account, bills, billed, bid_time, delay)
    else:
        note_counted_spend(
            &account.pacer.steady, &account.pacer.ledger,
            billed * raised(account.pacer.rule, 1.0 + account.pacer.learner.multiplier), account.counts.auctions,
        )
    if today or account.renewal != DAILY:
        account.run.unlearned += billed
    if account.automatic_holds:
        withhold_more(&account.round, -billed, today)


cdef inline void book_on(Account* account, Day* past_day, int64_t ticks) noexcept nogil:
    """NULL is today."""
    account.pacer.ledger.spent_ticks += ticks
    if rarely(past_day != NULL):
        past_day.spent_ticks += ticks
        count_week(account)
    else:
        account.today.spent_ticks += ticks
    refresh_account(account)


cdef inline double taught_by(const Account* account, double spend, double bid) noexcept nogil:
    """A bill is booked whole, but one that is far out of line teaches only so much, since it may be false.
    `bid` is 0 if it is not known."""
    if not rarely(spend > bid):
        return spend
    cdef const Round* round = &account.round
    cdef double most = greater(round.most_taught, GIANT * (bid or greater(round.largest_hold, round.whole_bid)))
    return lesser(spend, most) if most > 0.0 else spend


cdef inline void bill(
    Account* account, int64_t id, double spend, double bid, double bid_time, double delay
) noexcept nogil:
    """Book a spend that has passed `can_book` on the day of hold `id`."""
    cdef bint today = not account.past_day_count or id >= account.run.day_first_id
    if spend > 0.0:
        count_wins(account, 1)
        learn_bills(account, 1.0, taught_by(account, spend, bid), bid_time, delay, today)
        if bid > 0.0 and account.forecast != NULL:
            note_payment(&account.round.payments, spend, bid)
    book_on(account, NULL if today else past_day_of(account, id), to_ticks(&account.pacer.ledger, spend))


cdef inline double likely_value(const Account* account, double spend) noexcept nogil:
    """What was predicted for a late bill, whose hold is gone: as much for its money as the other wins."""
    cdef const ReturnLimit* limit = account.pacer.limit
    return spend * (limit.totals.predicted / limit.totals.spend if limit.totals.spend > 0.0 else limit.ratio)


cdef inline double time_of_hold(const Account* account, int64_t id, double time) noexcept nogil:
    """Once its slot is gone, an estimate. Both times are by the holds' clock."""
    if is_open(&account.holds, id) or (account.timed and id >= account.holds.oldest):
        return slot_of(&account.holds, id).time
    return time_of_bid(account, id, time) if account.timed else time


cdef inline Settled settle(
    Account* account, int64_t id, double spend, double value, double min_to_win, double now
) noexcept nogil:
    """The id must be one that was given out, and `now` must come from `pass_time`. −1 is a value that was not told."""
    cdef Holds* holds = &account.holds
    cdef Settled settled = LATE
    cdef double time = now + account.run.setback, bid_time = time, price = 0.0, predicted = -1.0
    if rarely(id < holds.remembered):
        settled = FORGOTTEN
    elif rarely(was_billed(holds, id)):
        account.counts.repeated_bills += 1
        return REPEATED
    else:
        mark_billed(holds, id)
    if is_open(holds, id):
        price, bid_time = slot_of(holds, id).price, slot_of(holds, id).time
        predicted = fabs(slot_of(holds, id).value)
        if holds.tags != NULL:
            set_result(tag_of(holds, id), spend > 0.0, min_to_win)
        # In ticks, so that a price that went to CPM and back is not taken for a higher one.
        if rarely(spend > price) and to_ticks(&account.pacer.ledger, spend) > to_ticks(&account.pacer.ledger, price):
            settled = OVER_BID
        else:
            settled = BOOKED
        close_hold(account, id)
    else:
        bid_time = time_of_hold(account, id, time)
    bill(account, id, spend, price, bid_time, time - bid_time)
    if rarely(settled != BOOKED):
        note_odd_bills(account, settled != OVER_BID, settled == OVER_BID)
    if account.pacer.limit != NULL and (spend > 0.0 or value > 0.0):
        note_win(account, predicted if predicted >= 0.0 else likely_value(account, spend), value, spend)
    return settled


cdef inline bint release(Account* account, int64_t id, double min_to_win) noexcept nogil:
    if not is_open(&account.holds, id):
        return False
    if account.holds.tags != NULL:
        set_result(tag_of(&account.holds, id), False, min_to_win)
    if id >= account.run.unbilled_id:
        note_losses(account, slot_of(&account.holds, id).price)
    close_hold(account, id)
    refresh_account(account)
    return True
