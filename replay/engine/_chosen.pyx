"""The loop for a fleet, which does as `Fleet.choose` does: one bid goes out, and only that one holds money.

It keeps the next few auctions and their bills in sight, to fetch the accounts that they need and to post errands.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t
from libc.stdlib cimport free
from libc.string cimport memset

from pacer._agent.quotes cimport chosen_price, rank_by_quote, rank_by_visit, withdraw
from pacer._agent.ranking cimport best_for_giant, best_of, is_giant
from pacer._kernel.groups cimport release_with_groups
from pacer._kernel.hints cimport prefetch, prefetch_all
from pacer._kernel.holds cimport slot_of
from pacer._kernel.rules cimport greater, lesser
from pacer._kernel.shading cimport POOLED
from replay.engine.errands cimport MOST_ERRANDS, Errand, collect_errand, errand_at, has_errand, post_errand, run_errands
from replay.engine.market cimport (
    Bill, count_win, deliver, fetch_for_round, hold, next_due, note_addresses, send, take_bill, told, value_at,
)
from replay.engine.outcomes cimport floor_at
from replay.engine.turns cimport FINISHED, HAS_TURNS, ask_for_help, end_help, write_turn
from replay.logs._columns cimport aligned_zeros, cells_of

from concurrent.futures import ThreadPoolExecutor

import numpy as np

cdef enum:
    IN_SIGHT = 16     # auctions: time for a few errands. With 4 the first thread waits, and 32 overfill its cache.
    LOG_AHEAD = 256   # bytes of each column. The accounts' traffic hides these streams from the processor.
    HOLDS_AHEAD = 128  # bytes, from the oldest hold on: the five that a small ring has

AUCTIONS_IN_SIGHT = IN_SIGHT


cdef inline double time_at(const Market* market, Py_ssize_t auction) noexcept nogil:
    """On a horizon a log needs no times."""
    return 0.0 if market.time == NULL else market.time[auction]


cdef inline bint stands_alone(const Account* account) noexcept nogil:
    """It has rounds, and a visit touches nothing that it shares: no group, and no pool of learned bids."""
    return account.timed and account.member == NULL and account.pacer.shader == NULL


cdef inline void note_prospect(Choice* choice, int32_t campaign) noexcept nogil:
    """After anything has changed its account."""
    cdef const Account* account = &choice.market.accounts[campaign]
    choice.prospects[campaign].oldest_hold = slot_of(&account.holds, account.holds.oldest)
    if stands_alone(account):
        choice.prospects[campaign].round_end = account.round.end


cdef inline void deliver_due(Choice* choice, double now) noexcept nogil:
    cdef const Bill* bill
    while choice.post.first < choice.post.last and next_due(&choice.post) <= now:
        bill = take_bill(choice.market, &choice.post)
        if choice.bills_in_sight:
            choice.bills_in_sight -= 1
            choice.prospects[bill.campaign].bills -= 1
        withdraw(&choice.market.accounts[bill.campaign], &choice.quotes[bill.campaign])
        deliver(&choice.market.accounts[bill.campaign], bill)
        note_prospect(choice, bill.campaign)
        note_addresses(choice.market, bill.campaign)


cdef inline int64_t request_of(const Market* market, Py_ssize_t auction) noexcept nogil:
    return market.auctions_before + auction + 1


cdef inline void sight_bills(Choice* choice, double now) noexcept nogil:
    cdef Py_ssize_t index
    cdef Prospect* prospect
    choice.latest = greater(now, choice.latest)
    for index in range(choice.post.first + choice.bills_in_sight, choice.post.last):
        if choice.post.bills[index].due > choice.latest:
            break
        prospect = &choice.prospects[choice.post.bills[index].campaign]
        prospect.bills += 1
        choice.bills_in_sight += 1
        prefetch_all(prospect.oldest_hold, HOLDS_AHEAD)


cdef inline void fetch_log(const Market* market, Py_ssize_t auction) noexcept nogil:
    prefetch(market.value + market.starts[auction], LOG_AHEAD)
    prefetch(market.campaign + market.starts[auction], LOG_AHEAD)
    prefetch(market.starts + auction, LOG_AHEAD)
    prefetch(market.time, auction * sizeof(double) + LOG_AHEAD)  # this and the next may be NULL
    prefetch(market.reserve, auction * sizeof(double) + LOG_AHEAD)


cdef inline void look_ahead(Choice* choice, Py_ssize_t auction, Py_ssize_t next_to_run) noexcept nogil:
    """Fetch the accounts whose quotes will not do. A visit that ends a round becomes an errand, if no auction or bill
    in sight comes to its campaign first. A bill that is yet to be sent comes from one of those auctions."""
    cdef const Market* market = choice.market
    cdef double now = time_at(market, auction)
    cdef Py_ssize_t row
    cdef int64_t request = request_of(market, auction), last_request
    cdef int32_t campaign
    cdef Prospect* prospect
    fetch_log(market, auction)
    prefetch_all(errand_at(choice.errands, choice.errands.collected), sizeof(Errand))
    sight_bills(choice, now)
    for row in range(market.starts[auction], market.starts[auction + 1]):
        campaign = market.campaign[row]
        prospect = &choice.prospects[campaign]
        last_request, prospect.last_request = prospect.last_request, request
        if now < choice.quotes[campaign].good_until:
            continue
        if now < prospect.round_end:
            prefetch_all(&market.accounts[campaign], sizeof(Account))
            prefetch_all(prospect.oldest_hold, HOLDS_AHEAD)
        elif (
            choice.helped and last_request < request_of(market, next_to_run) and not prospect.bills
            and choice.errands.posted - choice.errands.collected < MOST_ERRANDS
        ):
            post_errand(
                choice.errands, row, &market.accounts[campaign], choice.quotes[campaign],
                value_at(market, row, campaign), floor_at(market.floor, market.own_floor, auction, row), now, request,
            )
        else:
            fetch_for_round(market, campaign)


cdef inline void rank_candidates(Choice* choice, Py_ssize_t auction, double now) noexcept nogil:
    cdef const Market* market = choice.market
    cdef Py_ssize_t first = market.starts[auction], position
    cdef int32_t campaign
    cdef double value, floor
    cdef const Errand* errand
    for position in range(market.starts[auction + 1] - first):
        campaign = market.campaign[first + position]
        value = choice.values[position] = value_at(market, first + position, campaign)
        floor = floor_at(market.floor, market.own_floor, auction, first + position)
        choice.handles[position] = choice.seats[campaign]
        if rank_by_quote(&choice.ranks[position], &choice.quotes[campaign], value, floor, now):
            continue
        if has_errand(choice.errands, first + position):
            errand = collect_errand(choice.errands)
            choice.ranks[position], choice.quotes[campaign] = errand.rank, errand.quote
            choice.prospects[campaign].round_end = errand.round_end
            continue
        choice.ranks[position] = rank_by_visit(
            &market.accounts[campaign], &choice.quotes[campaign], value, floor, now, request_of(market, auction)
        )
        if not now < choice.prospects[campaign].round_end:
            note_addresses(market, campaign)
        note_prospect(choice, campaign)


cdef inline Py_ssize_t pick(Choice* choice, Py_ssize_t auction, double now, double* price, int64_t* id) noexcept nogil:
    """The candidate that bids, or −1. Its hold's `id` is −1 if memory has run out."""
    cdef const Market* market = choice.market
    cdef Py_ssize_t first = market.starts[auction], count = market.starts[auction + 1] - first, best
    cdef Account* account
    cdef double floor
    cdef int segment
    while (best := best_of(choice.ranks, choice.handles, count, &choice.draws)) >= 0:
        if is_giant(&market.accounts[market.campaign[first + best]], choice.values[best]):
            best = best_for_giant(choice.ranks, choice.values, count, best)
        account, choice.ranks[best].worth, segment = &market.accounts[market.campaign[first + best]], 0.0, 0
        if account.pacer.shader != NULL:
            account.pacer.shader.pool, segment = choice.pool.pacer.shader, POOLED
        if account.run.stopped:
            continue
        withdraw(account, &choice.quotes[market.campaign[first + best]])
        floor = floor_at(market.floor, market.own_floor, auction, first + best)
        price[0] = chosen_price(account, choice.values[best], now, floor, segment)
        if price[0] > 0.0 and price[0] >= floor:
            id[0] = hold(account, price[0], choice.values[best], floor, segment)
            note_prospect(choice, market.campaign[first + best])
            return best
    return -1


cdef inline void note_ranking(const Choice* choice, Py_ssize_t auction, Py_ssize_t best, double price) noexcept nogil:
    """For regret. The others had to pass the bid that went out, and that one the next candidate's paced value."""
    cdef const Market* market = choice.market
    cdef Py_ssize_t position
    cdef int32_t second = 0
    cdef double worth = 0.0
    for position in range(market.starts[auction + 1] - market.starts[auction]):
        second = position if choice.ranks[position].worth > worth else second
        worth = choice.ranks[position].worth if choice.ranks[position].worth > worth else worth
    market.top_bids[2 * auction], market.top_bids[2 * auction + 1] = price, lesser(worth, price)
    market.top_rows[2 * auction], market.top_rows[2 * auction + 1] = best, second


cdef inline bint run_auction(Choice* choice, Py_ssize_t auction) noexcept nogil:
    """False if memory has run out."""
    cdef const Market* market = choice.market
    cdef double now = time_at(market, auction), due = now + market.bill_delay
    cdef double[2] top = [0.0, 0.0]  # the other candidates made no bid
    cdef int64_t id = 0
    deliver_due(choice, now)
    rank_candidates(choice, auction, now)
    cdef Py_ssize_t best = pick(choice, auction, now, &top[0], &id), row = market.starts[auction] + best
    note_ranking(choice, auction, max(best, 0), top[0] if best >= 0 else 0.0)
    if best < 0 or id < 0:
        return id >= 0
    cdef int32_t campaign = market.campaign[row]
    cdef double price = floor_at(market.reserve, market.own_floor, auction, row)
    cdef bint won = top[0] >= price
    cdef double least = told(market, auction, row, top, True, won)
    if won:
        price = market.format.click_rates[0] * (top[0] if market.format.pay_bid else price)
        return send(&choice.post, Bill(due, price, count_win(market, auction, row, 0, price), least, id, 0, campaign))
    if market.bill_delay == 0.0:
        release_with_groups(&market.accounts[campaign], id, least)
    elif least >= 0.0 and market.accounts[campaign].pacer.shader != NULL:
        return send(&choice.post, Bill(due, -1.0, 0.0, least, id, 0, campaign))
    return True


cdef bint run_auctions(Choice* choice, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t auction, sighted = start
    for auction in range(start, stop):
        while sighted < min(auction + IN_SIGHT, stop):
            look_ahead(choice, sighted, auction)
            sighted += 1
        if not run_auction(choice, auction):
            return False
    return True


@cython.final
cdef class Chosen:
    cdef int open(self, Market* market, object seats, Account* pool, bint helped) except -1:
        cdef Py_ssize_t campaign
        if market.format.slots != 1:
            raise ValueError("A fleet bids for one slot.")
        self.arrays = [np.array(seats, np.int64)]
        self.choice.market, self.choice.pool = market, pool
        self.choice.seats = <const int64_t*>cells_of(self.arrays[0], np.int64, (market.count,))
        self.choice.quotes = <Quote*>aligned_zeros(self.arrays, market.count * sizeof(Quote))
        self.choice.prospects = <Prospect*>aligned_zeros(self.arrays, market.count * sizeof(Prospect))
        self.choice.errands = <Errands*>aligned_zeros(self.arrays, sizeof(Errands))
        self.helper = ThreadPoolExecutor(1, "pacer-replay")
        for campaign in range(market.count):
            self.choice.quotes[campaign] = Quote(INFINITY, 0.0, -INFINITY, 0, 0)
            self.choice.prospects[campaign].round_end = INFINITY
            self.choice.helped |= helped and HAS_TURNS and stands_alone(&market.accounts[campaign])
        return 0

    def __dealloc__(self):
        free(self.choice.post.bills)

    cdef int settle_up(self, Py_ssize_t campaign, double now) except -1:
        """Between runs: deliver the bills that are due, and bring this campaign's account up to date."""
        deliver_due(&self.choice, now)
        if campaign < self.choice.market.count:
            withdraw(&self.choice.market.accounts[campaign], &self.choice.quotes[campaign])
        return 0

    cdef int run(self, Py_ssize_t start, Py_ssize_t stop, int widest) except -1:
        cdef bint enough_memory
        if widest > self.widest:
            self.scratch, self.widest = [], 0
            self.choice.ranks = <Rank*>aligned_zeros(self.scratch, widest * sizeof(Rank))
            self.choice.values = <double*>aligned_zeros(self.scratch, widest * sizeof(double))
            self.choice.handles = <int64_t*>aligned_zeros(self.scratch, widest * sizeof(int64_t))
            self.widest = widest
        memset(self.choice.errands, 0, sizeof(Errands))
        try:
            helping = ask_for_help(self.helper, self._help) if self.choice.helped else None
            with nogil:
                enough_memory = run_auctions(&self.choice, start, stop)
        finally:
            write_turn(&self.choice.errands.turn, FINISHED)
        end_help(helping)
        if not enough_memory:
            raise MemoryError()
        return 0

    def _help(self):
        with nogil:
            run_errands(self.choice.errands)
