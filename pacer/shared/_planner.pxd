cimport cython
from libc.stdint cimport int64_t

from pacer._core cimport Agent
from pacer._kernel.campaign cimport Account
from pacer.shared._messages cimport Activity, Report


@cython.final
cdef class Planner(Agent):
    cdef Planner twin(self)
    cdef double least_budget(self) noexcept
    cdef int64_t unspent(self, bint today) noexcept
    cdef int book(self, int64_t period, int64_t ticks) except -1
    cdef int learn(self, const Activity* news, Report report) except -1
    cdef void plan(self, const Activity* news, Report report) noexcept
    cdef void hear_of_bill(self, double spend, double value, bint orphaned) noexcept


cdef int share_terms(Agent agent, Agent model) except -1
cdef int set_tick(Account* account, double ticks_per_unit) except -1
cdef int64_t turn_day(Agent agent, double now) noexcept
