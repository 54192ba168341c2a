"""One pass of the search for optimal liquid welfare."""

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from pacer._kernel.hints cimport prefetch
from replay.engine.auction_format cimport AuctionFormat, read_format
from replay.engine.rank cimport MAX_DEPTH, rank_portable
from replay.logs._columns cimport Columns, cells_of, writable_cells_of

import numpy as np


cdef void allocate_one_slot(Columns log, double rate, const double* weights, double* won) noexcept nogil:
    """Scores are compared by their bits, which compilers do without a branch."""
    cdef const int32_t* campaign = log.campaign
    cdef const double* value = log.value
    cdef Py_ssize_t auction, row, winner
    cdef int64_t best, bits
    cdef double score
    for auction in range(log.auctions):
        best, winner = 0, log.starts[auction]
        prefetch(value + winner, 2048)
        prefetch(campaign + winner, 1024)
        for row in range(log.starts[auction], log.starts[auction + 1]):
            score = weights[campaign[row]] * value[row]
            memcpy(&bits, &score, 8)
            winner = row if bits > best else winner
            best = bits if bits > best else best
        if best:
            won[campaign[winner]] += rate * value[winner]


def allocate(Columns log not None, auction, campaign_weights not None, value_won):
    """Give each auction's slots to the highest weight × value, adding each campaign's value to `value_won`."""
    cdef AuctionFormat format
    read_format(&format, auction)
    memory = np.empty(log.widest)
    cdef const double* weights = <const double*>cells_of(campaign_weights, np.float64, (log.campaigns,))
    cdef double* won = <double*>writable_cells_of(value_won, np.float64, (log.campaigns,))
    cdef double* scores = <double*>writable_cells_of(memory, np.float64, (log.widest,))
    cdef double top[MAX_DEPTH]
    cdef int32_t rows[MAX_DEPTH]
    cdef Py_ssize_t index, first, row
    cdef int width, position, slot
    with nogil:
        if format.slots == 1:
            allocate_one_slot(log, format.click_rates[0], weights, won)
        for index in range(log.auctions if format.slots > 1 else 0):
            first = log.starts[index]
            width = log.starts[index + 1] - first
            for position in range(width):
                scores[position] = weights[log.campaign[first + position]] * log.value[first + position]
            rank_portable(scores, width, format.slots, top, rows)
            for slot in range(format.slots):
                if top[slot] > 0.0:
                    row = first + rows[slot]
                    won[log.campaign[row]] += format.click_rates[slot] * log.value[row]
