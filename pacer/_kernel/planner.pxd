from libc.stdint cimport int64_t

from pacer._kernel.campaign cimport Account


cdef bint turn_day(Account* account, double now) noexcept nogil
cdef void end_round(Account* account, double now) noexcept nogil
cdef void note_bill(Account* account, double bills, double billed, double bid_time, double delay) noexcept nogil
cdef double time_of_bid(const Account* account, int64_t id, double time) noexcept nogil
cdef double exposure_per_auction(const Account* account) noexcept nogil
