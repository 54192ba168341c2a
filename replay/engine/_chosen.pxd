from libc.stdint cimport int64_t, uint64_t

from pacer._agent.quotes cimport Quote
from pacer._agent.ranking cimport Rank
from pacer._kernel.campaign cimport Account
from replay.engine.errands cimport Errands
from replay.engine.market cimport Market, Post


cdef struct Prospect:  # what the loop knows of a campaign when it looks ahead
    double round_end         # ∞ unless it stands alone. If it is stale, that only wastes some work.
    int64_t last_request     # the last in sight that it is a candidate in
    int64_t bills            # in sight
    const void* oldest_hold  # only to fetch, so it may be stale too


cdef struct Choice:
    const Market* market
    Quote* quotes
    const int64_t* seats  # each campaign's handle, which its lot in a tie depends on
    Account* pool         # as a live fleet's, it only keeps the curves of learned bids
    Post post
    uint64_t draws
    Rank* ranks           # for each candidate of the auction at hand, like the next two
    double* values
    int64_t* handles
    Prospect* prospects
    Errands* errands
    bint helped                # by a second thread
    Py_ssize_t bills_in_sight  # at the front of the post: those that are due by `latest`
    double latest              # of the times that have come in sight


cdef class Chosen:
    cdef Choice choice
    cdef int widest
    cdef list arrays, scratch
    cdef object helper

    cdef int open(self, Market* market, object seats, Account* pool, bint helped) except -1
    cdef int run(self, Py_ssize_t start, Py_ssize_t stop, int widest) except -1
    cdef int settle_up(self, Py_ssize_t campaign, double now) except -1
