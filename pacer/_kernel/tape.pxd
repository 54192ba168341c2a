# A recording's rows, from the auction until they are written. Nothing here calls Python.
#
#   tail ≤ head ≤ tail + capacity; row n is in the ring while tail ≤ n < head
#
# A notice names a hold, so each campaign has a ring of its own from hold ids to rows.

from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport calloc, free


cdef enum:
    OPEN = -2  # as a row's price: no outcome yet
    LOST = -1
    NOT_TOLD = -1  # as a row's floor: `prices` takes none
    INDEX_SPAN = 64  # times the capacity. At a sample of 1%, a campaign's ids span about this many.
    SEARCHED_ROWS = 4096  # for the row of a fleet's candidate, which other threads' auctions may have followed


cdef struct Row:
    const char* campaign  # as it is written
    int64_t auction
    int64_t hold  # 0 for none
    double time
    double value
    double bid
    double floor
    double price


cdef struct Tape:
    Row* rows
    int64_t capacity  # a power of two
    int64_t head
    int64_t tail
    int64_t auctions
    int64_t last_start  # of the latest auction; `head` if that was not kept
    int64_t dropped
    int64_t late_bills
    int64_t unbilled    # bids that were written with no bill
    double sample
    double clock        # the latest auction's time
    double hold_seconds  # the longest that any of its agents has had
    bint told_time
    uint64_t random


cdef struct Track:  # one campaign's
    Tape* tape
    const char* campaign
    int64_t* rows_by_hold
    int64_t size  # 0 or a power of two
    int64_t open_row  # of a `bid` that waits for its `observe`; -1 for none


cdef inline Row* row_at(const Tape* tape, int64_t number) noexcept nogil:
    return &tape.rows[number & (tape.capacity - 1)]


cdef inline bint begin_auction(Tape* tape, int64_t rows, double time, bint told_time) noexcept nogil:
    """Whether to add its rows. An auction is kept whole or not at all."""
    tape.clock, tape.told_time, tape.last_start = time, told_time, tape.head
    if tape.sample < 1.0:
        tape.random = tape.random * 6364136223846793005ULL + 1442695040888963407ULL  # Knuth's MMIX generator
        if <double>(tape.random >> 11) >= tape.sample * <double>(<uint64_t>1 << 53):
            return False
    if tape.head - tape.tail + rows > tape.capacity:
        tape.dropped += 1
        return False
    tape.auctions += 1
    return True


cdef inline int64_t add_row(Track* track, double value) noexcept nogil:
    cdef Tape* tape = track.tape
    row_at(tape, tape.head)[0] = Row(track.campaign, tape.auctions, 0, tape.clock, value, 0.0, 0.0, LOST)
    tape.head += 1
    return tape.head - 1


cdef inline Row* waiting_row(const Track* track, int64_t number) noexcept nogil:
    cdef Row* row = row_at(track.tape, number)
    return row if track.tape.tail <= number < track.tape.head and row.campaign == track.campaign else NULL


cdef inline bint grow_index(Track* track) noexcept nogil:
    cdef int64_t size = max(2 * track.size, 16), slot
    cdef int64_t* grown = <int64_t*>calloc(size, sizeof(int64_t)) if size <= INDEX_SPAN * track.tape.capacity else NULL
    if grown == NULL:
        return False
    for slot in range(size if track.size else 0):  # each entry is checked when it is used, so both halves may have it
        grown[slot] = track.rows_by_hold[slot & (track.size - 1)]
    free(track.rows_by_hold)
    track.rows_by_hold, track.size = grown, size
    return True


cdef inline bint slot_is_taken(const Track* track, int64_t hold) noexcept nogil:
    cdef int64_t number = track.rows_by_hold[hold & (track.size - 1)]
    if number < track.tape.tail:
        return False
    cdef const Row* row = waiting_row(track, number)
    return row != NULL and row.price < 0.0 < row.hold and not (row.hold ^ hold) & (track.size - 1)


cdef inline void note_bid(Track* track, int64_t number, double bid, double floor, int64_t hold) noexcept nogil:
    """`hold` is 0 for no bid."""
    cdef Row* row = row_at(track.tape, number)
    row.floor = floor
    if hold:
        while not track.size or slot_is_taken(track, hold):
            if not grow_index(track):  # its bill could not be found, so it stays an auction with no bid
                track.tape.dropped += 1
                return
        track.rows_by_hold[hold & (track.size - 1)] = number
        row.bid, row.hold, row.price = bid, hold, OPEN


cdef inline void note_outcome(Track* track, int64_t hold, double price) noexcept nogil:
    """`price` is the bill, or LOST. A bill with no row is late, unless no written bid is left that it could be for."""
    cdef Row* row = waiting_row(track, track.rows_by_hold[hold & (track.size - 1)]) if track.size else NULL
    if row != NULL and row.hold == hold:
        row.price = price if row.price < 0.0 else row.price
    elif price >= 0.0 and track.tape.sample == 1.0 and track.tape.late_bills < track.tape.unbilled:
        track.tape.late_bills += 1


cdef inline int64_t candidate_row(Track* track, double value, double time, bint told_time) noexcept nogil:
    """The row that a fleet's `prices` made for this candidate, or a new one; -1 if its auction is not kept."""
    cdef Tape* tape = track.tape
    cdef bint all_kept = tape.sample == 1.0 and tape.last_start < tape.head
    cdef int64_t number, first = max(tape.tail, tape.last_start - <int64_t>SEARCHED_ROWS * all_kept)
    cdef const Row* row
    for number in range(tape.head - 1, first - 1, -1):
        row = row_at(tape, number)
        if row.campaign == track.campaign and row.value == value and not row.hold:
            return number
    if (all_kept or not tape.auctions and tape.sample == 1.0) and begin_auction(tape, 1, time, told_time):
        return add_row(track, value)
    return -1
