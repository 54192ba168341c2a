from libc.stdint cimport int64_t, uint32_t, uint64_t

from pacer._agent.quotes cimport Quote
from pacer._agent.ranking cimport Rank
from pacer._core cimport Agent, Hold
from pacer._kernel.tape cimport Tape


cdef struct Request:  # one impression's candidates
    const int64_t* handles
    const double* values
    const double* floors  # NULL where all have the same
    double floor
    Py_ssize_t count
    double asked
    bint told_time


cdef class CompiledFleet:
    cdef Quote* quotes
    cdef Py_ssize_t capacity
    cdef list agents  # by seat; None where it is vacant
    cdef list vacant
    cdef double latest
    cdef int64_t requests
    cdef public uint64_t _draws  # how many ties it has settled, which seeds the next
    cdef public Agent _pool      # it never bids, and only keeps the curves that `choose` learns; None until then
    cdef bint leasing  # some agent is shared
    cdef Tape* tape    # while it is recorded
    cdef readonly object _buffer  # which owns that

    cdef int add_seat(self, uint32_t generation) except -1
    cpdef Agent _agent_at(self, int64_t handle)
    cdef int check(self, const Request* request) except -1
    cdef double quoted_time(self, double asked) noexcept
    cdef void price(self, const Request* request, double* prices) noexcept
    cdef void rank(self, const Request* request, Rank* ranks) noexcept
    cdef int record(self, const Request* request) except -1
    cdef int tell_worker(self, const Request* request, Py_ssize_t index) except -1
    cdef object pick(self, const Request* request, Rank* ranks, tuple segments)
    cdef int pooled_segment(self, Agent agent, object segment) except -1
