"""What each campaign could have won, with the rivals' bids held as they were.

As 1+μ falls past value ÷ price to beat, a campaign gains that auction, or a better slot in it: one `Step`.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t

from pacer._kernel.hints cimport prefetch
from pacer._kernel.rules cimport greater
from replay.engine.auction_format cimport AuctionFormat, read_format
from replay.logs._columns cimport Columns, cells_of, writable_cells_of

import numpy as np

STEP = np.dtype([("ratio", np.float64), ("value", np.float64), ("spend_ticks", np.int64)])

cdef extern from "../engine/rank.h":
    """
    PACER_FLATTEN static void list_steps(void *, Py_ssize_t, Py_ssize_t);
    """

cdef enum:
    SHORTLIST_ROWS = 2048  # are gone over twice, while they are in the nearest cache
    PART_ROWS = 1 << 20    # whose steps are sorted by campaign together, while they are in the furthest
    ROWS_A_CAMPAIGN = 16   # at the least, in a part: each part has a start for every campaign

cdef struct Bidder:  # a row that may have a step
    int32_t auction  # from the shortlist's first
    int32_t position

cdef struct Listing:
    AuctionFormat format
    const int64_t* starts
    const int32_t* campaign
    const double* value
    const double* reserve
    const double* own_floor
    const double* top_bids
    const int32_t* top_rows
    const Ledger* ledgers
    Bidder* bidders
    int64_t* counts  # of each campaign's steps
    Step* steps      # in the log's order
    int32_t* owners
    Py_ssize_t count


cdef inline Py_ssize_t shortlist(const Listing* log, int slots, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """The rows that might have had a slot. It takes no branch on a value, since none could be guessed."""
    cdef Py_ssize_t auction, count = 0
    cdef Bidder* bidders = log.bidders
    cdef const double* values
    cdef double bar
    cdef int32_t position, winner
    for auction in range(start, stop):
        values, winner = log.value + log.starts[auction], log.top_rows[auction * (slots + 1)]
        prefetch(values, 2048)
        prefetch(log.campaign + log.starts[auction], 1024)
        # With one slot, all but the winner must match the winner. With more, the bar is the highest losing bid.
        bar = log.top_bids[auction * (slots + 1) + (slots if slots > 1 else 0)]
        bar = greater(bar, log.reserve[auction] if log.reserve != NULL else 0.0)
        for position in range(<int32_t>(log.starts[auction + 1] - log.starts[auction])):
            bidders[count].auction, bidders[count].position = auction - start, position
            count += (values[position] >= bar) | (position == winner)
    return count


cdef inline void list_some(Listing* log, int slots, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef const double* rates = log.format.click_rates
    cdef Py_ssize_t index, auction, row, count = log.count
    cdef int slot, rival, own
    cdef const double* top
    cdef const int32_t* rows
    cdef double least, value, price
    cdef int64_t ticks, ticks_before
    cdef int32_t campaign, position
    for index in range(shortlist(log, slots, start, stop)):
        auction, position = start + log.bidders[index].auction, log.bidders[index].position
        top, rows = log.top_bids + auction * (slots + 1), log.top_rows + auction * (slots + 1)
        row = log.starts[auction] + position
        value, campaign, own, ticks_before = log.value[row], log.campaign[row], slots, 0
        for slot in range(slots):
            own -= (own - slot) * ((rows[slot] == position) & (top[slot] > 0.0))
        least = log.reserve[auction] if log.reserve != NULL else 0.0
        least = least if log.own_floor == NULL else greater(log.own_floor[row], least)
        for slot in range(slots - 1, -1, -1):
            rival = slot + (own <= slot)
            price = greater(top[rival], least)
            # Even μ = 0 loses a tie with an earlier row.
            if value <= price and (value < price or value <= 0.0 or (value == top[rival] and rows[rival] < position)):
                break
            ticks = price_ticks(&log.ledgers[campaign], rates[slot] * (least if log.format.one_bidder else price))
            log.steps[count].ratio = value / price if price > 0.0 else INFINITY
            log.steps[count].value = (rates[slot] - rates[slot + 1]) * value
            log.steps[count].spend_ticks = ticks - ticks_before
            log.owners[count], ticks_before = campaign, ticks
            log.counts[campaign] += 1
            count += 1
    log.count = count


cdef inline Py_ssize_t stop_after(
    const int64_t* starts, Py_ssize_t start, Py_ssize_t stop, int64_t rows
) noexcept nogil:
    """The end of the fewest auctions that have so many rows, or `stop`."""
    cdef Py_ssize_t low = start + 1, middle
    while low < stop:
        middle = (low + stop) // 2
        if starts[middle] - starts[start] < rows:
            low = middle + 1
        else:
            stop = middle
    return stop


cdef void list_steps "list_steps"(void* listing, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Listing log = (<Listing*>listing)[0]
    cdef Py_ssize_t after
    log.count = 0
    while start < stop:
        after = stop_after(log.starts, start, min(stop, start + <Py_ssize_t>SHORTLIST_ROWS), SHORTLIST_ROWS)
        if log.format.slots == 1:
            list_some(&log, 1, start, after)
        else:
            list_some(&log, log.format.slots, start, after)
        start = after
    (<Listing*>listing).count = log.count


cdef tuple by_campaign(const Listing* log, Py_ssize_t campaigns):
    starts, found = np.empty(campaigns + 1, np.int64), np.empty(log.count + 1, STEP)
    cdef int64_t* start = <int64_t*>writable_cells_of(starts, np.int64, starts.shape)
    cdef Step* steps = <Step*>writable_cells_of(found, STEP, found.shape)
    cdef Step* step
    cdef Py_ssize_t index, count = 0
    with nogil:
        start[0] = 0
        for index in range(campaigns):  # each start moves up to its place as its campaign's steps come
            start[index + 1] = count
            count += log.counts[index]
            log.counts[index] = 0
        for index in range(count):
            step = &steps[start[log.owners[index] + 1]]
            prefetch(step, 96)
            step[0] = log.steps[index]
            start[log.owners[index] + 1] += 1
    return found[:count], starts


def steps_by_campaign(Columns log not None, auction, top_bids not None, top_rows not None, budgets not None):
    """Yields the log in parts: every campaign's steps in order, and where each campaign's begin."""
    cdef Listing listing
    read_format(&listing.format, auction)
    shape = log.auctions, listing.format.slots + 1
    listing.top_bids = <const double*>cells_of(top_bids, np.float64, shape)
    listing.top_rows = <const int32_t*>cells_of(top_rows, np.int32, shape)
    listing.starts, listing.campaign, listing.value = log.starts, log.campaign, log.value
    listing.reserve, listing.own_floor = log.reserve, log.own_floor
    cdef const double* budget = <const double*>cells_of(budgets, np.float64, (log.campaigns,))
    cdef Py_ssize_t start = 0, stop, rows = max(<Py_ssize_t>PART_ROWS, ROWS_A_CAMPAIGN * log.campaigns), campaign
    cdef Py_ssize_t most = min(rows + log.widest, log.rows) * listing.format.slots
    ledgers, counts = np.empty((log.campaigns, sizeof(Ledger)), np.uint8), np.zeros(log.campaigns, np.int64)
    bidders = np.empty((SHORTLIST_ROWS + log.widest, 2), np.int32)
    steps, owners = np.empty(most, STEP), np.empty(most, np.int32)
    listing.ledgers = <Ledger*>writable_cells_of(ledgers, np.uint8, ledgers.shape)
    listing.counts = <int64_t*>writable_cells_of(counts, np.int64, counts.shape)
    listing.bidders = <Bidder*>writable_cells_of(bidders, np.int32, bidders.shape)
    listing.steps = <Step*>writable_cells_of(steps, STEP, steps.shape)
    listing.owners = <int32_t*>writable_cells_of(owners, np.int32, owners.shape)
    for campaign in range(log.campaigns):
        checked_ledger(<Ledger*>&listing.ledgers[campaign], budget[campaign])
    while start < log.auctions:
        stop = stop_after(log.starts, start, log.auctions, rows)
        with nogil:
            list_steps(&listing, start, stop)
        yield by_campaign(&listing, log.campaigns)
        start = stop
