from libc.stdint cimport int64_t

from pacer._core cimport Agent
from pacer._kernel.campaign cimport Account
from pacer._kernel.limit cimport Outcomes


cdef void pin(Account* account, double ticks_per_unit) noexcept
cdef int64_t turn_day(Agent agent, double now) noexcept
cdef Outcomes outcomes_from(object sums) except *
