from libc.stdint cimport int64_t

from pacer._core cimport Agent
from pacer._kernel.tally cimport Tally


cdef struct Calls:  # a worker's auctions since its last report
    int64_t count
    int64_t patient  # that would have waited for the store
    double values
    double largest_value
    double lowest_floor
    double refused   # the highest floor that the lease could not meet


cdef struct Triggers:  # when a report is needed before it is due
    bint armed            # false from a wake until its reply
    bint on_barring       # it could bid after the last reply, so a report may mend a bar that has come since
    bint on_large_bid     # the last reply gave all that was wanted, so asking again may bring more
    double low_water
    double time           # two intervals on; a simulation's thread has no other clock
    double prices         # all its bids so far, while the books have no forecast
    int64_t spent_ticks
    int64_t auctions
    int64_t day


cdef class WorkerAgent(Agent):
    cdef double due      # by the monotonic clock, when the next report is
    cdef int64_t worker  # 0 while it has no number
    cdef dict billed     # its keys are the chunks with bills since the last report
    cdef int64_t last_billed
    cdef object wake
    cdef readonly object _session  # a fork replaces it
    cdef bint unattended  # it has no thread and its bids wait, so the store looks after its holds
    cdef bint told_time  # the last call gave `now`, so reports go by that and not by the system clock
    cdef double clock_offset  # of the time that it is told from the system's; NaN until the next auction looks
    cdef double last_auction
    cdef double longest_gap   # between recent auctions
    cdef double lease_seconds  # ∞ for a lease that never lapses
    cdef double outrun_time   # by the caller's clock, when the next reply is long overdue
    cdef double outrun_seconds
    cdef double awaited_value
    cdef int64_t waiters
    cdef int64_t patient_calls  # that have not yet come to their auction
    cdef int64_t most_spent_ticks  # its spend if it alone used up all that the campaign had at the last reply
    cdef double levels  # Σ log λ, over its first `levelled` funded auctions
    cdef int64_t levelled
    cdef Calls calls
    cdef Triggers triggers
    cdef Tally tally

    cdef bint simulated(self) noexcept
    cdef tuple groups(self)
    cdef int note_offer(self, double value, double floor, double price, bint told_time) except -1
    cdef void note_time(self, bint told_time) noexcept
    cdef int note_billed(self, int64_t id) except -1
    cdef bint owns(self, int64_t id) except -1
    cdef void check_spend(self) noexcept
    cdef void count_levels(self) noexcept
    cdef void limit_to(self, int64_t free) noexcept
    cdef bint is_open(self, double asked, bint told_time) noexcept
    cdef bint is_short(self, double value, double floor) noexcept
    cpdef bint _lacks(self, double value, object now, double floor) except -1
