# A second thread, which helps where it can. The first must be able to do all the work without it.

from libc.stdint cimport int64_t


cdef extern from "turns.h" nogil:
    const bint HAS_TURNS "PACER_HAS_TURNS"
    int64_t read_turn "pacer_read_turn"(int64_t* turn) noexcept
    void write_turn "pacer_write_turn"(int64_t* turn, int64_t next) noexcept
    bint claim_turn "pacer_claim_turn"(int64_t* turn, int64_t open) noexcept
    void give_way "pacer_give_way"() noexcept
    const int64_t FINISHED "INT64_MAX"


cdef enum:
    SPINS = 2000  # some microseconds. A longer wait may mean that the other thread needs this core.


cdef inline int64_t wait_again(int64_t spins) noexcept nogil:
    """Returns how often it has waited now."""
    if spins >= SPINS:
        give_way()
    return spins + 1


cdef inline object ask_for_help(object pool, object task):
    """A future, or None if the system has no thread to spare."""
    try:
        return pool.submit(task)
    except RuntimeError:
        pool.shutdown(cancel_futures=True)
        return None


cdef inline int end_help(object helping) except -1:
    """Once there is nothing left to help with."""
    if helping is not None and not helping.cancel():
        helping.result()
    return 0
