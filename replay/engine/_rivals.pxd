from libc.stdint cimport int64_t

from replay.engine._window cimport Half
from replay.engine.market cimport Market
from replay.engine.unheld cimport Slate, Standing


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
