"""One pass of the search for optimal liquid welfare."""

from libc.stdint cimport int32_t

from replay.engine.auction_format cimport AuctionFormat, read_format
from replay.engine.rank cimport MAX_DEPTH, rank_portable
from replay.logs._columns cimport Columns, cells_of, writable_cells_of

import numpy as np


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
        for index in range(log.auctions):
            first = log.starts[index]
            width = log.starts[index + 1] - first
            for position in range(width):
                scores[position] = weights[log.campaign[first + position]] * log.value[first + position]
            if format.slots == 1:
                rank_portable(scores, width, 2, top, rows)
            else:
                rank_portable(scores, width, format.slots, top, rows)
            for slot in range(format.slots):
                if top[slot] > 0.0:
                    row = first + rows[slot]
                    won[log.campaign[row]] += format.click_rates[slot] * log.value[row]
