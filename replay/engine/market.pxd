# The state of a replay whose campaigns are live accounts, with their holds and their late bills.

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport realloc
from libc.string cimport memmove

from pacer._kernel.account cimport open_hold, pass_time
from pacer._kernel.campaign cimport Account
from pacer._kernel.forecast.state cimport COHORTS, Cohort, Delays, Forecast
from pacer._kernel.groups cimport hold_for_member, release_with_groups, settle_with_groups
from pacer._kernel.hints cimport prefetch, prefetch_all, rarely
from pacer._kernel.holds cimport make_room
from pacer._kernel.ledger cimport Ledger, can_book, rescaled, ticks_within, to_ticks
from replay.engine.auction_format cimport AuctionFormat
from replay.engine.outcomes cimport Tally, floor_at, least_to_win, note_running_out


cdef struct Score:
    Tally tally
    Ledger won    # billed or still to be, against the most that the whole log can spend
    double whole  # that, in the user's unit


cdef struct Bill:
    double due
    double spend  # −1 for the notice of a loss
    double value
    double min_to_win
    int64_t hold_id
    int64_t entry  # among the recent bids, where the loop keeps those; −1 for none
    int32_t campaign


cdef struct Post:  # the bills from `first` to `last` are on their way, soonest first
    Bill* bills
    Py_ssize_t first
    Py_ssize_t last
    Py_ssize_t capacity


cdef struct Addresses:  # of what an account points to, so that all can be fetched at once. Stale ones do no harm.
    const Forecast* forecast
    const Cohort* cohorts


cdef struct Market:
    AuctionFormat format
    Account* accounts  # the campaigns', and then the groups'
    Addresses* addresses
    Score* scores
    const uint8_t* keeps_bids
    Py_ssize_t count
    double bill_delay
    bint any_shading
    bint ticks_change  # the tick of an account with no budget gets coarser as it spends
    # The batch at hand
    const int64_t* starts
    const int32_t* campaign
    const double* value
    const double* logged_bid  # NULL if no campaign keeps its bids
    const int32_t* click
    const double* reserve
    const double* time
    const double* own_floor
    const double* floor
    double* top_bids
    int32_t* top_rows
    int64_t auctions_before


cdef enum:
    SPARE_BILLS = 1024
    BEFORE_DELAYS = 32  # bytes of a `Forecast`: the four fields that find a bill's cohort
    BILLS_AHEAD = 4  # whose accounts are fetched while the first is booked


cdef inline void note_addresses(const Market* market, int32_t campaign) noexcept nogil:
    cdef const Forecast* forecast = market.accounts[campaign].forecast
    if forecast != NULL:
        market.addresses[campaign] = Addresses(forecast, forecast.cohorts)


cdef inline void fetch_for_round(const Market* market, int32_t campaign) noexcept nogil:
    prefetch_all(&market.accounts[campaign], sizeof(Account))
    prefetch_all(market.addresses[campaign].forecast, sizeof(Forecast))
    prefetch_all(market.addresses[campaign].cohorts, COHORTS * sizeof(Cohort))


cdef inline void fetch_for_bill(const Market* market, int32_t campaign) noexcept nogil:
    prefetch_all(&market.accounts[campaign], sizeof(Account))
    prefetch_all(market.addresses[campaign].forecast, BEFORE_DELAYS + sizeof(Delays))
    prefetch(market.addresses[campaign].cohorts, (COHORTS - 2) * sizeof(Cohort))
    prefetch(market.addresses[campaign].cohorts, COHORTS * sizeof(Cohort) - 1)


cdef inline double value_at(const Market* market, Py_ssize_t row, int32_t campaign) noexcept nogil:
    """What the campaign's agent is told."""
    return (market.logged_bid if market.logged_bid != NULL and market.keeps_bids[campaign] else market.value)[row]


cdef inline int64_t hold(
    Account* account, double price, double value, double floor, int segment
) noexcept nogil:
    """For a bid that has just been priced. Returns its id, or −1 if memory has run out."""
    if not make_room(&account.holds):
        return -1
    if account.member == NULL:
        return open_hold(account, price, value, account.run.clock, floor, segment)
    return hold_for_member(account, price, value, account.run.clock, floor, segment)


cdef inline double told(
    const Market* market, Py_ssize_t auction, Py_ssize_t row, const double* top, bint highest, bint won
) noexcept nogil:
    return least_to_win(&market.format, top, highest, won, floor_at(market.reserve, market.own_floor, auction, row))


cdef inline void follow_tick(Score* score, const Account* account) noexcept nogil:
    cdef double ticks_per_unit = account.pacer.ledger.ticks_per_unit
    if ticks_per_unit != score.won.ticks_per_unit:
        if score.won.spent_ticks:
            score.won.spent_ticks = rescaled(score.won.spent_ticks, score.won.ticks_per_unit, ticks_per_unit)
        score.won.ticks_per_unit = ticks_per_unit
        score.won.budget_ticks = ticks_within(&score.won, score.whole)


cdef inline double count_win(
    const Market* market, Py_ssize_t auction, Py_ssize_t row, int slot, double spend
) noexcept nogil:
    """Returns the value won."""
    cdef Score* score = &market.scores[market.campaign[row]]
    cdef double value = market.format.click_rates[slot] * market.value[row]
    if market.ticks_change:
        follow_tick(score, &market.accounts[market.campaign[row]])
    score.won.spent_ticks += to_ticks(&score.won, spend)
    score.tally.value += value
    score.tally.wins += 1
    score.tally.clicks += market.click[row] if market.click != NULL else 0
    note_running_out(&score.tally, score.won.budget_ticks, score.won.spent_ticks, market.auctions_before + auction)
    return value


cdef inline bint send(Post* post, Bill bill) noexcept nogil:
    """False if memory has run out."""
    cdef Py_ssize_t waiting = post.last - post.first
    cdef Bill* bills
    if rarely(post.last == post.capacity):
        if waiting:
            memmove(post.bills, post.bills + post.first, waiting * sizeof(Bill))
        post.first, post.last = 0, waiting
        if (bills := <Bill*>realloc(post.bills, (2 * waiting + SPARE_BILLS) * sizeof(Bill))) == NULL:
            return False
        post.bills, post.capacity = bills, 2 * waiting + SPARE_BILLS
    post.bills[post.last] = bill
    post.last += 1
    return True


cdef inline bint forward(Post* source, Post* target, int32_t first, int32_t stop) noexcept nogil:
    """Move the bills of these campaigns to another post, where they have no entries. False if memory has run out."""
    cdef Py_ssize_t index, place, kept = source.first
    cdef Bill bill
    for index in range(source.first, source.last):
        if not first <= (bill := source.bills[index]).campaign < stop:
            source.bills[kept], kept = bill, kept + 1
            continue
        bill.entry = -1
        if not send(target, bill):
            return False
        place = target.last - 1
        while place > target.first and target.bills[place - 1].due > bill.due:
            place -= 1
        memmove(&target.bills[place + 1], &target.bills[place], (target.last - 1 - place) * sizeof(Bill))
        target.bills[place] = bill
    source.last = kept
    return True


cdef inline double next_due(const Post* post) noexcept nogil:
    return post.bills[post.first].due if post.first < post.last else INFINITY


cdef inline const Bill* take_bill(const Market* market, Post* post) noexcept nogil:
    if post.first + BILLS_AHEAD < post.last:
        fetch_for_bill(market, post.bills[post.first + BILLS_AHEAD].campaign)
    post.first += 1
    return &post.bills[post.first - 1]


cdef inline void deliver(Account* account, const Bill* bill) noexcept nogil:
    if bill.spend < 0.0:
        pass_time(account, bill.due)
        release_with_groups(account, bill.hold_id, bill.min_to_win)
    elif can_book(&account.pacer.ledger, bill.spend):
        settle_with_groups(account, bill.hold_id, bill.spend, bill.value, bill.min_to_win, pass_time(account, bill.due))
