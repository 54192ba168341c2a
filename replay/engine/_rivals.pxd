from libc.stdint cimport int32_t, int64_t

from replay.engine.market cimport Market, Post
from replay.engine.unheld cimport Recent, Slate, Standing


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


cdef class Rivals:
    cdef Market* market
    cdef Slate* slates
    cdef Standing* standings
    cdef Half halves[2]
    cdef int half_count
    cdef Py_ssize_t stop
    cdef int widest
    cdef list arrays, scratch
    cdef object helper

    cdef int open(self, Market* market, Py_ssize_t split) except -1
    cdef int run(self, Py_ssize_t start, Py_ssize_t stop, int widest) except -1
    cdef int run_stint(self, Py_ssize_t start, Py_ssize_t stop) except -1
    cdef int share_out(self, double now) except -1
    cdef int restore_holds(self, Py_ssize_t campaign) except -1
    cdef int make_scratch(self, int widest) except -1
    cdef int settle_up(self, Py_ssize_t campaign, double now) except -1
    cdef void review(self, Py_ssize_t campaign) noexcept
    cdef int64_t uncounted(self, Py_ssize_t campaign) noexcept
    cdef void take_turns(self, int own) noexcept nogil
