from libc.stdint cimport int64_t

from pacer._kernel.campaign cimport Account


cdef void end_round(Account* account, double now) noexcept nogil
cdef void note_odd_bills(Account* account, int64_t late, int64_t over_bid) noexcept nogil
cdef double time_of_bid(const Account* account, int64_t id, double time) noexcept nogil
cdef double paced_level(const Account* account) noexcept nogil
cdef bint begin_batch(Account* account, double value, double auctions) noexcept nogil
cdef void end_batch(Account* account, double horizon, double bills, double billed) noexcept nogil
