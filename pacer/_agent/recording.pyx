"""The memory of a recording, and its rows as text."""

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.math cimport llrint
from libc.stdint cimport int64_t, uint64_t
from libc.stdio cimport snprintf
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy, strlen

from pacer._agent.fleet cimport CompiledFleet
from pacer._core cimport Agent, wait_for_bills_of
from pacer._kernel.tape cimport NOT_TOLD, OPEN, Row, Tape, Track, row_at

from pacer.errors import UsageError

cdef enum:
    BATCH_ROWS = 2048   # copied with the GIL held, which takes about 10 µs
    NUMBER_BYTES = 32
    ROW_BYTES = 8 * NUMBER_BYTES  # besides its texts


@cython.final
cdef class _Following:
    """Keeps an agent's track alive, with the tape that it points to."""

    cdef Track track
    cdef RowBuffer buffer

    def __dealloc__(self):
        free(self.track.rows_by_hold)


@cython.final
cdef class RowBuffer:
    """Owns a tape. `quoted` turns a campaign's name into its cell."""

    cdef Tape tape
    cdef object quoted
    cdef dict cells  # rows point into these, so none is ever dropped
    cdef bint stopped

    def __cinit__(self, int64_t capacity, double sample, uint64_t seed, quoted):
        if capacity < 1 or capacity & (capacity - 1):
            raise ValueError("The capacity must be a power of two.")
        self.tape.rows = <Row*>calloc(capacity, sizeof(Row))
        if self.tape.rows == NULL:
            raise MemoryError()
        self.tape.capacity, self.tape.sample, self.tape.random = capacity, sample, seed
        self.tape.head = self.tape.tail = self.tape.last_start = 1  # so that a zeroed index names no row
        self.quoted, self.cells = quoted, {}

    def __dealloc__(self):
        free(self.tape.rows)

    def follow(self, Agent agent not None, str campaign not None):
        cdef bytes cell = self.cells.setdefault(campaign, self.quoted(campaign))
        cdef _Following following = _Following()
        if agent.track != NULL and agent.track.tape != &self.tape and agent.track.tape.sample > 0.0:
            raise UsageError(f"Campaign {campaign!r} already has a Recorder. Close that one first.")
        if not self.stopped:
            following.buffer, following.track = self, Track(&self.tape, cell, NULL, 0, -1)
            agent.following, agent.track = following, &following.track
            wait_for_bills_of(agent)

    def follow_fleet(self, CompiledFleet fleet not None):
        if fleet._buffer is not None:
            raise UsageError("This fleet already has a Recorder. Close that one first.")
        fleet._buffer, fleet.tape = self, &self.tape

    def stop(self, agents, fleet):
        """An agent that has left the fleet is not among `agents`, so the tape takes no more auctions either."""
        cdef Agent agent
        self.stopped, self.tape.sample = True, 0.0
        for agent in agents:
            if agent.track != NULL and agent.track.tape == &self.tape:
                agent.track, agent.following = NULL, None
        if isinstance(fleet, CompiledFleet) and (<CompiledFleet>fleet).tape == &self.tape:
            (<CompiledFleet>fleet).tape, (<CompiledFleet>fleet)._buffer = NULL, None

    def forget(self, uint64_t seed):
        """After a fork, the rows and the counts are the parent's."""
        self.tape.tail = self.tape.last_start = self.tape.head
        self.tape.dropped = self.tape.late_bills = self.tape.unbilled = 0
        self.tape.random = seed

    def take(self, double system_time, double wait_seconds, bint everything, bytes prefix, bytes suffix):
        """Remove some auctions whose outcomes are known or overdue. Returns their lines, and how many they are."""
        cdef Tape* tape = &self.tape
        cdef double overdue = (tape.clock if tape.told_time else system_time) - wait_seconds
        cdef double future = overdue + 2.0 * wait_seconds  # such a row is from before the clock was set back
        cdef int64_t end = tape.tail, whole = tape.tail, auctions = 0, index
        cdef const Row* row
        cdef size_t size = 0
        while end < tape.head and whole - tape.tail < BATCH_ROWS:
            row = row_at(tape, end)
            # A fleet's candidate may still be reserved, so even an auction with no bid waits a moment.
            if not everything and overdue <= row.time <= future and (
                row.price == <double>OPEN or not row.hold and row.time > overdue + wait_seconds - 1.0
            ):
                break
            end += 1
            if end == tape.head or row_at(tape, end).auction != row.auction:
                whole, auctions = end, auctions + 1
        cdef int64_t count = whole - tape.tail
        for index in range(count):
            size += ROW_BYTES + len(prefix) + len(suffix) + strlen(row_at(tape, tape.tail + index).campaign)
        cdef Row* rows = <Row*>malloc(count * sizeof(Row) + size + 1)
        if rows == NULL:
            raise MemoryError()
        for index in range(count):
            rows[index] = row_at(tape, tape.tail + index)[0]
            tape.unbilled += rows[index].price < 0.0 < rows[index].bid
        tape.tail = whole
        cdef char* text = <char*>(rows + count)
        cdef char* at = text
        cdef const char* before = prefix
        cdef const char* after = suffix
        with nogil:
            share_floors(rows, count)
            for index in range(count):
                at = put_row(at, &rows[index], rows[index].time < overdue, before, after)
        try:
            return PyBytes_FromStringAndSize(text, at - text), auctions
        finally:
            free(rows)

    @property
    def hold_seconds(self):
        return self.tape.hold_seconds

    @property
    def dropped(self):
        return self.tape.dropped

    @property
    def late_bills(self):
        return self.tape.late_bills


cdef void share_floors(Row* rows, int64_t count) noexcept nogil:
    """A candidate that was priced and not reserved has the highest floor that its auction was told, if any."""
    cdef int64_t first = 0, end, index
    cdef double highest
    while first < count:
        end, highest = first, <double>NOT_TOLD
        while end < count and rows[end].auction == rows[first].auction:
            end, highest = end + 1, max(highest, rows[end].floor)
        for index in range(first, end):
            if rows[index].floor == <double>NOT_TOLD:
                rows[index].floor = highest
        first = end


cdef char* put_row(char* at, const Row* row, bint overdue, const char* prefix, const char* suffix) noexcept nogil:
    at = put_text(put_whole(put_text(at, prefix), row.auction, 1), ",")
    at = put_text(put_text(at, row.campaign), ",")
    at = put_text(put_number(at, row.time, 6), ",")
    at = put_text(put_number(at, row.value, 9), ",")
    at = put_text(put_number(at, row.bid, 9), ",")
    at = put_text(at if row.floor == <double>NOT_TOLD else put_number(at, row.floor, 9), ",")
    if row.price >= 0.0:
        at = put_text(put_number(at, row.price, 9), ",1")
    else:
        at = put_text(at, "," if row.price == <double>OPEN and not overdue else ",0")
    return put_text(at, suffix)


cdef inline char* put_text(char* at, const char* text) noexcept nogil:
    cdef size_t size = strlen(text)
    memcpy(at, text, size)
    return at + size


cdef inline char* put_whole(char* at, uint64_t number, int least_digits) noexcept nogil:
    cdef char[20] digits
    cdef int count = 0
    while number or count < least_digits:
        digits[count] = <char>(48 + number % 10)
        number, count = number // 10, count + 1
    while count:
        count -= 1
        at[0], at = digits[count], at + 1
    return at


cdef char* put_number(char* at, double number, int decimals) noexcept nogil:
    """With these few decimals if they read back as the same double, as a bill's do; else with 17 digits."""
    cdef int64_t scale = 1_000_000 if decimals == 6 else 1_000_000_000, scaled
    cdef int size, index
    if 0.0 <= number * scale < 9e15 and <double>llrint(number * scale) / scale == number:
        scaled = llrint(number * scale)
        at, scaled = put_whole(at, scaled // scale, 1), scaled % scale
        while scaled and scaled % 10 == 0:
            scaled, decimals = scaled // 10, decimals - 1
        return put_whole(put_text(at, "."), scaled, decimals) if scaled else at
    size = snprintf(at, NUMBER_BYTES, "%.17g", number)
    for index in range(size):  # the program's locale may have a decimal comma
        at[index] = c"." if at[index] == c"," else at[index]
    return at + size
