from libc.stdint cimport int64_t, uint64_t

from pacer._agent.quotes cimport Quote
from pacer._agent.ranking cimport Rank
from pacer._kernel.campaign cimport Account
from replay.engine.market cimport Market, Post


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


cdef class Chosen:
    cdef Choice choice
    cdef int widest
    cdef list arrays, scratch

    cdef int open(self, Market* market, object seats, Account* pool) except -1
    cdef int run(self, Py_ssize_t start, Py_ssize_t stop, int widest) except -1
    cdef int settle_up(self, Py_ssize_t campaign, double now) except -1
