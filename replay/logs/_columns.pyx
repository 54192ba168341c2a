"""A log's arrays as C pointers. They are checked here, once, so that the loops need no bounds checks."""

cimport cython
from libc.stdint cimport uint32_t
from libc.string cimport memset

import numpy as np


@cython.final
cdef class Columns:
    def __cinit__(
        self,
        const int64_t[::1] starts not None,
        const int32_t[::1] campaign not None,
        const double[::1] value not None,
        Py_ssize_t campaigns,
        const double[::1] bid=None,
        const int32_t[::1] click=None,
        const double[::1] reserve=None,
        const double[::1] time=None,
    ):
        cdef Py_ssize_t index
        cdef object column
        cdef int64_t widest = 0
        cdef uint32_t highest = 0
        self.auctions, self.rows, self.campaigns = starts.shape[0] - 1, campaign.shape[0], campaigns
        if self.auctions < 1 or starts[0] != 0 or starts[self.auctions] != self.rows:
            raise ValueError("starts must run from 0 to the number of rows, over at least one auction.")
        for column in (value, bid, click):
            if column is not None and len(column) != self.rows:
                raise ValueError("value, bid and click need one entry for each row.")
        for column in (reserve, time):
            if column is not None and len(column) != self.auctions:
                raise ValueError("reserve and time need one entry for each auction.")
        for index in range(self.auctions):
            if starts[index + 1] <= starts[index]:
                raise ValueError("starts must rise: every auction needs a row.")
            widest = max(widest, starts[index + 1] - starts[index])
        for index in range(self.rows):
            highest = max(highest, <uint32_t>campaign[index])
        if highest >= campaigns or campaigns >= 1 << 31:
            raise ValueError("A row names a campaign that the log does not have.")
        if widest >= 1 << 31:
            raise ValueError("An auction has too many rows.")
        for column in (starts, campaign):  # or what has been checked could change
            if isinstance(column.base, np.ndarray):
                column.base.flags.writeable = False
        self.widest = widest
        self.starts, self.campaign, self.value = &starts[0], &campaign[0], &value[0]
        if bid is not None:
            self.bid = &bid[0]
        if click is not None:
            self.click = &click[0]
        if reserve is not None:
            self.reserve = &reserve[0]
        if time is not None:
            self.time = &time[0]
        self.owners = [starts, campaign, value, bid, click, reserve, time]

    def rows_by_campaign(self):
        counts = np.zeros(self.campaigns, np.int64)
        cdef int64_t[::1] count = counts
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.rows):
                count[self.campaign[row]] += 1
        return counts

    def outbid_repeats(self):
        """The rows whose campaign has a higher row, or an equal earlier one, in the same auction."""
        cdef int64_t[::1] kept = np.full(self.campaigns, -1, np.int64)
        cdef Py_ssize_t auction, row, other
        repeats = []
        for auction in range(self.auctions):
            for row in range(self.starts[auction], self.starts[auction + 1]):
                other = kept[self.campaign[row]]
                if other >= self.starts[auction]:
                    if self.value[row] <= self.value[other]:
                        repeats.append(row)
                        continue
                    repeats.append(other)
                kept[self.campaign[row]] = row
        return np.array(repeats, np.int64)


cdef int read_format(AuctionFormat* format, object auction) except -1:
    cdef tuple slots = tuple(auction.slots)
    if not 0 < len(slots) < MAX_DEPTH:
        raise ValueError(f"An auction has 1 to {MAX_DEPTH - 1} slots, not {len(slots)}.")
    memset(format, 0, sizeof(AuctionFormat))
    format.pay_bid = auction.kind == "first-price"
    format.slots = len(slots)
    for slot in range(format.slots):
        format.click_rates[slot] = slots[slot]
    return 0


cdef int check_ranking(
    Columns log, const AuctionFormat* format, const double[:, ::1] top_bids, const int32_t[:, ::1] top_rows
) except -1:
    if not (
        top_bids.shape[0] == top_rows.shape[0] == log.auctions
        and top_bids.shape[1] == top_rows.shape[1] == format.slots + 1
    ):
        raise ValueError("A ranking needs a row for each auction, and one column more than there are slots.")
    return 0
