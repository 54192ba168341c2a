from libc.stdint cimport int32_t, int64_t

from replay.engine.market cimport Market, Post
from replay.engine.unheld cimport Recent, Slate, Standing


cdef enum:
    WINDOW_ROWS = 8192  # with their bids, they fit the second cache
    ROWS_AHEAD = 12     # how far ahead to fetch an account: about as long as the furthest cache takes


cdef struct Row:  # of a window, counted from its first
    int32_t row
    int32_t campaign
    double time


cdef struct Half:  # a run of campaigns, which one thread at a time works on
    int32_t first_campaign
    int32_t campaigns
    Post post
    Recent recent
    Py_ssize_t start  # the window of auctions that it has bid in, and not yet cleared
    Py_ssize_t stop
    Row* rows         # its own among the window's
    int64_t* entries  # by row, where it has a bid
    double* all_bids  # by row: both halves'
    bint failed       # for want of memory
    int64_t last_ins  # the turns of this stint that it was the second to finish
    char before[64]   # so that no line has both what one thread changes all the time, and what the other reads
    double* bids[2]   # by row, for the even windows and the odd ones; 0 for the other half's
    int64_t turn      # twice the number of its next turn, and 1 more while a thread is taking that
    char after[64]


cdef struct Shift:  # all that a turn needs
    const Market* market
    Slate* slates
    Standing* standings
    Half* half


cdef void deliver_due(const Shift* shift, double now) noexcept nogil
cdef bint take_turn(const Shift* shift, const Half* other, int odd, Py_ssize_t stop) noexcept nogil
