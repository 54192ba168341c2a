"""The loop for a fleet, which does as `Fleet.choose` does: one bid goes out, and only that one holds money."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t
from libc.stdlib cimport free

from pacer._agent.quotes cimport chosen_price, rank_by_quote, rank_by_visit, withdraw
from pacer._agent.ranking cimport best_for_giant, best_of, is_giant
from pacer._kernel.groups cimport release_with_groups
from pacer._kernel.hints cimport prefetch, prefetch_all
from pacer._kernel.rules cimport lesser
from pacer._kernel.shading cimport POOLED
from replay.engine.market cimport (
    Bill, count_win, deliver, fetch_for_round, hold, next_due, note_addresses, send, take_bill, told, value_at,
)
from replay.engine.outcomes cimport floor_at
from replay.logs._columns cimport aligned_zeros, cells_of

import numpy as np

cdef enum:
    AUCTIONS_AHEAD = 2  # whose accounts are fetched, if their quotes will not do


cdef inline double time_at(const Market* market, Py_ssize_t auction) noexcept nogil:
    """On a horizon a log needs no times."""
    return 0.0 if market.time == NULL else market.time[auction]


cdef inline void deliver_due(Choice* choice, double now) noexcept nogil:
    cdef const Bill* bill
    while choice.post.first < choice.post.last and next_due(&choice.post) <= now:
        bill = take_bill(choice.market, &choice.post)
        withdraw(&choice.market.accounts[bill.campaign], &choice.quotes[bill.campaign])
        deliver(&choice.market.accounts[bill.campaign], bill)


cdef inline void fetch_candidates(const Choice* choice, Py_ssize_t auction) noexcept nogil:
    cdef const Market* market = choice.market
    cdef double now = time_at(market, auction)
    cdef Py_ssize_t row
    prefetch(market.value + market.starts[auction], 512)
    for row in range(market.starts[auction], market.starts[auction + 1]):
        if not now < choice.quotes[market.campaign[row]].good_until:
            if choice.quotes[market.campaign[row]].good_until == -INFINITY:
                prefetch_all(&market.accounts[market.campaign[row]], sizeof(Account))
            else:  # it has run out, so most likely its round has
                fetch_for_round(market, market.campaign[row])


cdef inline void rank_candidates(Choice* choice, Py_ssize_t auction, double now) noexcept nogil:
    cdef const Market* market = choice.market
    cdef Py_ssize_t first = market.starts[auction], position
    cdef int32_t campaign
    cdef double value, floor
    for position in range(market.starts[auction + 1] - first):
        campaign = market.campaign[first + position]
        value = choice.values[position] = value_at(market, first + position, campaign)
        floor = floor_at(market.floor, market.own_floor, auction, first + position)
        choice.handles[position] = choice.seats[campaign]
        if not rank_by_quote(&choice.ranks[position], &choice.quotes[campaign], value, floor, now):
            choice.ranks[position] = rank_by_visit(
                &market.accounts[campaign], &choice.quotes[campaign], value, floor, now,
                market.auctions_before + auction + 1,
            )
            note_addresses(market, campaign)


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


@cython.final
cdef class Chosen:
    cdef int open(self, Market* market, object seats, Account* pool) except -1:
        cdef Py_ssize_t campaign
        if market.format.slots != 1:
            raise ValueError("A fleet bids for one slot.")
        self.arrays = [np.array(seats, np.int64)]
        self.choice.market, self.choice.pool = market, pool
        self.choice.seats = <const int64_t*>cells_of(self.arrays[0], np.int64, (market.count,))
        self.choice.quotes = <Quote*>aligned_zeros(self.arrays, market.count * sizeof(Quote))
        for campaign in range(market.count):
            self.choice.quotes[campaign] = Quote(INFINITY, 0.0, -INFINITY, 0, 0)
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
        cdef Py_ssize_t auction
        cdef bint enough_memory = True
        if widest > self.widest:
            self.scratch, self.widest = [], 0
            self.choice.ranks = <Rank*>aligned_zeros(self.scratch, widest * sizeof(Rank))
            self.choice.values = <double*>aligned_zeros(self.scratch, widest * sizeof(double))
            self.choice.handles = <int64_t*>aligned_zeros(self.scratch, widest * sizeof(int64_t))
            self.widest = widest
        with nogil:
            for auction in range(start, stop):
                if auction + AUCTIONS_AHEAD < stop:
                    fetch_candidates(&self.choice, auction + AUCTIONS_AHEAD)
                if not (enough_memory := run_auction(&self.choice, auction)):
                    break
        if not enough_memory:
            raise MemoryError()
        return 0
