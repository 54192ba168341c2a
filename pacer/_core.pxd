from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from libc.stdint cimport int64_t

from pacer._agent.batches cimport Batches
from pacer._agent.membership cimport Membership
from pacer._agent.quotes cimport Quote, withdraw
from pacer._kernel.account cimport REPEATED, Settled
from pacer._kernel.campaign cimport Account, flag, is_group
from pacer._kernel.groups cimport release_with_groups, settle_with_groups
from pacer._kernel.tape cimport LOST, Track, note_outcome


cdef class Hold:
    cdef readonly int64_t id
    cdef readonly double price


cdef class Agent:
    cdef flag awaiting  # a bid has not been observed yet
    cdef flag closed    # a shared agent that can no longer report what it is billed
    cdef int alerted
    cdef double open_bid
    cdef double open_value
    cdef Quote* quote
    cdef Track* track  # while it is recorded
    cdef Account account
    cdef object following  # which owns the track
    cdef dict segments     # the number of each that has a curve of its own; None until there is one
    cdef Batches batches   # None until the first
    cdef readonly Membership _membership  # None until it is a group, or in one
    cdef public object _directory         # of its fleet's groups; None outside a fleet
    cdef object schedule
    cdef dict common  # the settings other than the next three; agents that agree on them share it
    cdef object campaign
    cdef double budget  # NaN for none, like the next
    cdef double renewing_budget  # `common` has its name, as "renewal"

    cdef int adopt(self, object config, object schedule) except -1
    cdef int change(self, dict changes, int paused, object now) except -1
    cdef object moving(self, object before, object config)
    cdef int correct(self, object correction, object now) except -1
    cdef int warn(self, int64_t alerts) except -1
    cdef int offered(self, double value, double floor, double price, bint told_time) except -1
    cdef object wait_for_lease(self, double value, object now, double floor, double seconds, bint awaited)
    cdef Hold hold_at(self, double price, double value, double now, double floor, int segment)


# Declared here so that they are not inlined, which would slow the usual bid and the usual loss.
cdef double place(Agent agent, str name, double value, object now, double floor, object segment) except -1.0
cdef int finish_bid(Agent agent, double spend, object prediction, object value, object min_to_win) except -1

cdef object wait_to_bid(Agent agent, double value, object now, double floor, double seconds, bint awaited)
cdef double system_time() noexcept
cdef double read_other_clock(object now) except? -1.0
cdef double read_amount(str name, double amount) except -1.0
cdef object closed_error()
cdef int raise_for_group(object name) except -1
cdef int raise_for_hold(int64_t id) except -1
cdef object amended(object config, dict changes)
cdef int segment_of(Agent agent, object segment) except -1
cdef int64_t read_other_id(object hold_id) except -1


cdef inline double read_clock(object now) except? -1.0:
    if type(now) is float and -1e11 < PyFloat_AS_DOUBLE(now) < 1e11:
        return PyFloat_AS_DOUBLE(now)
    return read_other_clock(now)


cdef inline int64_t read_id(object hold_id) except -1:
    cdef int overflow = 0
    cdef int64_t id = PyLong_AsLongLongAndOverflow(hold_id, &overflow) if type(hold_id) is int else 0
    return id if id > 0 else read_other_id(hold_id)


cdef inline double optional_amount(str name, object amount) except? -2.0:
    """−1 for None."""
    return -1.0 if amount is None else read_amount(name, amount)


cdef inline double relay_seconds(const Account* account) noexcept:
    """The longest that a recorded worker takes to hear of a bill that came to another. Its rows wait that much more."""
    return 0.5 * account.hold_seconds if account.leased else 0.0


cdef inline void wait_for_bills_of(Agent agent) noexcept:
    """It must have a track."""
    cdef double seconds = agent.account.hold_seconds + relay_seconds(&agent.account)
    agent.track.tape.hold_seconds = max(agent.track.tape.hold_seconds, seconds)


cdef inline void catch_up(Agent agent) noexcept:
    """Before anything that reads its counts or may change its price."""
    if agent.quote != NULL:
        withdraw(&agent.account, agent.quote)


cdef inline Settled settle_hold(
    Agent agent, int64_t id, double spend, double value, double min_to_win, double now
) noexcept:
    cdef Settled settled = settle_with_groups(&agent.account, id, spend, value, min_to_win, now)
    if agent.track != NULL and settled != REPEATED:
        note_outcome(agent.track, id, spend if spend > 0.0 or value > 0.0 else <double>LOST)
    return settled


cdef inline bint release_hold(Agent agent, int64_t id, double min_to_win) noexcept:
    if agent.track != NULL:
        note_outcome(agent.track, id, LOST)
    return release_with_groups(&agent.account, id, min_to_win)


cdef inline int refuse_group(Agent agent) except -1:
    if is_group(&agent.account):
        return raise_for_group(agent.campaign)
    return 0
