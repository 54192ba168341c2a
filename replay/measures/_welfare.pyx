"""One pass of the search for optimal liquid welfare."""

from libc.stdint cimport int32_t

from replay.logs._columns cimport Columns, AuctionFormat, read_format
from replay.engine.rank cimport MAX_DEPTH, rank_portable

import numpy as np


def allocate(Columns log not None, auction, const double[::1] weights not None, double[::1] won not None):
    """Give each auction's slots to the highest weight × value, adding each campaign's value to `won`."""
    cdef AuctionFormat format
    read_format(&format, auction)
    if weights.shape[0] != log.campaigns or won.shape[0] != log.campaigns:
        raise ValueError("There must be one weight and one total for each campaign.")
    cdef double[::1] scores = np.empty(log.widest)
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
                rank_portable(&scores[0], width, 2, top, rows)
            else:
                rank_portable(&scores[0], width, format.slots, top, rows)
            for slot in range(format.slots):
                if top[slot] > 0.0:
                    row = first + rows[slot]
                    won[log.campaign[row]] += format.click_rates[slot] * log.value[row]
