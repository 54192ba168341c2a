"""The loop for auctions whose bidders keep changing: price every bid, rank, teach every bidder, bill the winners."""

from libc.stdint cimport int32_t

from pacer._hints cimport prefetch
from pacer._rules cimport SGD, learn, paced_bid
from replay._market cimport Campaign, award
from replay._outcomes cimport charge
from replay._rank cimport MAX_DEPTH, Podium, close_podium, enter_podium, open_podium, rank_portable

cdef enum:
    AUCTIONS_AHEAD = 3


cdef inline void run_one(Market* market, Py_ssize_t auction, int depth) noexcept nogil:
    cdef Py_ssize_t first = market.starts[auction]
    cdef int width = market.starts[auction + 1] - first
    cdef double* top = market.top_bids + auction * depth
    cdef int32_t* rows = market.top_rows + auction * depth
    cdef Campaign* campaign
    cdef int position, slot
    for position in range(width):
        campaign = &market.campaigns[market.campaign[first + position]]
        campaign.auctions += 1
        market.bids[position] = paced_bid(
            &campaign.pacer.learner,
            (market.logged_bid if campaign.keeps_bids else market.value)[first + position],
            campaign.pacer.ledger.remaining,
        )
    rank_portable(market.bids, width, depth, top, rows)
    cdef double spends[MAX_DEPTH]
    cdef int winners = charge(&market.format, market.reserve, auction, depth, top, spends)
    for slot in range(winners):
        market.spends[rows[slot]] = spends[slot]
    for position in range(width):
        campaign = &market.campaigns[market.campaign[first + position]]
        if campaign.pacer.ledger.remaining > 0.0:
            learn(campaign.pacer.rule, &campaign.pacer.learner, market.spends[position])
    for slot in range(winners):
        campaign = &market.campaigns[market.campaign[first + rows[slot]]]
        award(market, auction, slot, first + rows[slot], spends[slot], &campaign.pacer.learner)
        market.spends[rows[slot]] = 0.0


cdef inline void run_one_sgd(Market* market, Py_ssize_t auction) noexcept nogil:
    """One slot and the default rule, in one pass: each bidder learns as a loser, and the winner is done over."""
    cdef Py_ssize_t first = market.starts[auction], position
    cdef Py_ssize_t width = market.starts[auction + 1] - first
    cdef const int32_t* bidders = market.campaign + first
    cdef const double* values = market.value + first
    cdef Campaign* campaigns = market.campaigns
    cdef Campaign* campaign
    cdef double* bids = market.bids
    cdef double* multipliers = market.multipliers
    cdef double* top = market.top_bids + 2 * auction
    cdef int32_t* rows = market.top_rows + 2 * auction
    cdef double spend = 0.0, bid
    cdef Podium podium
    prefetch(values, 2048)
    prefetch(bidders, 1024)
    open_podium(&podium)
    for position in range(width):
        campaign = &campaigns[bidders[position]]
        campaign.auctions += 1
        multipliers[position] = campaign.pacer.learner.multiplier
        bid = bids[position] = paced_bid(&campaign.pacer.learner, values[position], campaign.pacer.ledger.remaining)
        enter_podium(&podium, bid, position)
        if campaign.pacer.ledger.remaining > 0.0:
            learn(SGD, &campaign.pacer.learner, 0.0)
    close_podium(&podium, bids, width, top, rows)
    if charge(&market.format, market.reserve, auction, 2, top, &spend):
        campaign = award(market, auction, 0, first + rows[0], spend, NULL)
        campaign.pacer.learner.multiplier = multipliers[rows[0]]
        learn(SGD, &campaign.pacer.learner, spend)


cdef inline void fetch_bidders(const Market* market, Py_ssize_t auction, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t row
    auction += AUCTIONS_AHEAD
    if not market.many_campaigns or auction >= stop:
        return
    for row in range(market.starts[auction], market.starts[auction + 1]):
        prefetch(&market.campaigns[market.campaign[row]], 0)
        prefetch(&market.campaigns[market.campaign[row]], 64)


cdef void run_scalar(Market* market, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t auction
    for auction in range(start, stop):
        fetch_bidders(market, auction, stop)
        if market.format.slots > 1:
            run_one(market, auction, market.format.slots + 1)
        elif market.only_sgd:
            run_one_sgd(market, auction)
        else:
            run_one(market, auction, 2)
