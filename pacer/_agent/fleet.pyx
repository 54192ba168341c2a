"""Many agents, priced or chosen among in one call."""

cimport cython
from cpython.buffer cimport PyBUF_ND, PyBuffer_Release, PyObject_GetBuffer
from cpython.list cimport PyList_GET_ITEM
from cpython.mem cimport PyMem_Free, PyMem_Malloc, PyMem_Realloc
from cpython.object cimport PyObject
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

from pacer._agent.arrays cimport flat_array
from pacer._agent.quotes cimport chosen_price, rank_by_quote, rank_by_visit, visit
from pacer._agent.ranking cimport best_for_giant, best_of, is_giant
from pacer._core cimport catch_up, read_clock, segment_of, wait_to_bid
from pacer._kernel.account cimport JITTER_SECONDS
from pacer._kernel.campaign cimport Account, price_for
from pacer._kernel.groups cimport member_price
from pacer._kernel.hints cimport prefetch, prefetch_all
from pacer._kernel.rules cimport lesser
from pacer._kernel.shading cimport POOLED
from pacer._kernel.tape cimport NOT_TOLD, add_row, begin_auction, candidate_row, note_bid, row_at

from operator import index as index_of

import numpy as np

from pacer.errors import AUTO_NEEDS_FLIGHT, UsageError, bad_amount

cdef enum:
    BLOCK = 1024
    QUOTES_AHEAD = 24  # how far ahead to fetch from memory
    AGENTS_AHEAD = 4
    USUAL_CANDIDATES = 256  # whose ranks fit on the stack

cdef object INT64 = np.dtype(np.int64), FLOAT64 = np.dtype(np.float64), ARRAY = np.ndarray, EMPTY = np.empty


@cython.no_gc_clear
cdef class CompiledFleet:
    """The compiled half of `Fleet`.

    A handle is a seat number in its low 32 bits, and above them how often the seat has been vacated. So a
    handle kept after its campaign has gone matches nothing, even once the seat is taken again.
    """

    def __cinit__(self):
        self.agents, self.vacant, self.latest = [], [], -INFINITY

    def __dealloc__(self):
        cdef Agent agent
        for agent in self.agents:
            if agent is not None:
                catch_up(agent)
                agent.quote = NULL
                join_pool(agent, None)
        PyMem_Free(self.quotes)

    cdef int add_seat(self, uint32_t generation) except -1:
        cdef Py_ssize_t seat = len(self.agents), other
        cdef Quote* quotes
        if seat == self.capacity:
            quotes = <Quote*>PyMem_Realloc(self.quotes, (seat + seat // 4 + 16) * sizeof(Quote))
            if quotes == NULL:
                raise MemoryError()
            self.quotes, self.capacity = quotes, seat + seat // 4 + 16
            for other in range(seat):
                if self.agents[other] is not None:
                    (<Agent>self.agents[other]).quote = &quotes[other]
        self.quotes[seat] = Quote(INFINITY, 0.0, -INFINITY, 0, generation)
        self.agents.append(None)
        self.vacant.append(seat)
        return 0

    def _seat(self, Agent agent not None):
        if agent.quote != NULL:
            raise UsageError("This agent is already in a fleet. Remove it from there first.")
        if not self.vacant:
            self.add_seat(0)
        cdef Py_ssize_t seat = self.vacant.pop()
        self.agents[seat] = agent
        self.leasing |= agent.account.leased
        agent.quote = &self.quotes[seat]
        join_pool(agent, self._pool)
        return <int64_t>agent.quote.generation << 32 | seat

    def _vacate(self, int64_t handle):
        cdef Agent agent = self._agent_at(handle)
        if agent is not None:
            catch_up(agent)
            agent.quote.generation = (agent.quote.generation + 1) & 0x7FFFFFFF
            agent.quote = NULL
            join_pool(agent, None)
            self.agents[<uint32_t>handle] = None
            self.vacant.append(<uint32_t>handle)
        return agent

    def _layout(self):
        """Each seat's generation, and the vacant seats in the order that they will be filled from the end."""
        return [self.quotes[seat].generation for seat in range(len(self.agents))], self.vacant.copy()

    def _lay_out(self, list generations not None, list order not None):
        """Give an empty fleet these seats, to be filled from the end of `order`."""
        if self.agents or sorted(order) != list(range(len(generations))):
            raise ValueError("its seats cannot be right")
        for generation in generations:
            self.add_seat(generation & 0x7FFFFFFF)
        self.vacant = [int(seat) for seat in order]

    cpdef Agent _agent_at(self, int64_t handle):
        cdef Py_ssize_t seat = <uint32_t>handle
        if handle < 0 or seat >= len(self.agents):
            raise UsageError(f"{handle} is not a handle of this fleet. Use those that add() returns.")
        return self.agents[seat] if self.quotes[seat].generation == handle >> 32 else None

    def prices(self, handles, values, now=None):
        """Each candidate's bid, with 0.0 for no bid. It counts an auction for each, and holds no money."""
        cdef Py_buffer[3] views
        cdef int viewed = 0
        handles, values = flat_array(handles, ARRAY, INT64, "handles"), flat_array(values, ARRAY, FLOAT64, "values")
        prices = EMPTY(len(handles))
        cdef Request request = Request(NULL, NULL, NULL, 0.0, 0, read_clock(now), now is not None)
        cdef Py_ssize_t index
        try:
            for array in (handles, values, prices):
                PyObject_GetBuffer(array, &views[viewed], PyBUF_ND)
                viewed += 1
            request.handles, request.values = <int64_t*>views[0].buf, <double*>views[1].buf
            request.count = views[0].len // 8
            check_length("values", views[1].len // 8, request.count)
            check_length("prices", views[2].len // 8, request.count)
            self.check(&request)
            self.price(&request, <double*>views[2].buf)
            if self.tape != NULL:
                request.floor = <double>NOT_TOLD
                self.record(&request)
                request.floor = 0.0
            for index in range(request.count if self.leasing else 0):
                if (<double*>views[2].buf)[index] == 0.0:
                    self.tell_worker(&request, index)
        finally:
            while viewed:
                viewed -= 1
                PyBuffer_Release(&views[viewed])
        return prices

    def choose(self, handles, values, now=None, *, floors=None, segments=None):
        """The whole auction among a request's candidates. Returns the winner's index and its hold, or None.

        The highest paced value that can meet its floor wins, and ties are shared. It counts an auction for each.
        `floors` is one number, or one for each candidate. `segments` has one for each, used with `bid_shading`.
        """
        cdef Py_buffer[3] views
        cdef Rank[USUAL_CANDIDATES] usual
        cdef Rank* ranks = usual
        cdef int viewed = 0
        cdef Request request = Request(NULL, NULL, NULL, 0.0, 0, 0.0, now is not None)
        handles, values = flat_array(handles, ARRAY, INT64, "handles"), flat_array(values, ARRAY, FLOAT64, "values")
        if floors is not None and (type(floors) is float or np.ndim(floors) == 0):
            request.floor, floors = floors, None
        elif floors is not None:
            floors = flat_array(floors, ARRAY, FLOAT64, "floors")
        segments = None if segments is None else checked_segments(segments)
        request.asked = read_clock(now)
        try:
            PyObject_GetBuffer(handles, &views[0], PyBUF_ND)
            viewed = 1
            PyObject_GetBuffer(values, &views[1], PyBUF_ND)
            viewed = 2
            request.handles, request.values = <int64_t*>views[0].buf, <double*>views[1].buf
            request.count = views[0].len // 8
            if floors is not None:
                PyObject_GetBuffer(floors, &views[2], PyBUF_ND)
                viewed, request.floors = 3, <double*>views[2].buf
            check_length("values", views[1].len // 8, request.count)
            check_length("floors", request.count if floors is None else views[2].len // 8, request.count)
            check_length("segments", request.count if segments is None else len(segments), request.count)
            if request.count > USUAL_CANDIDATES:
                if (ranks := <Rank*>PyMem_Malloc(request.count * sizeof(Rank))) == NULL:
                    raise MemoryError()
            self.check(&request)
            check_floors(&request)
            self.rank(&request, ranks)
            if self.tape != NULL:
                self.record(&request)
            return self.pick(&request, ranks, segments)
        finally:
            if ranks != usual:
                PyMem_Free(ranks)
            while viewed:
                viewed -= 1
                PyBuffer_Release(&views[viewed])

    cdef int check(self, const Request* request) except -1:
        """Whatever is wrong sets the top bit of `faults`. Sums and ors vectorise where comparisons do not."""
        cdef uint64_t faults = 0, last_seat = len(self.agents) - 1, bits
        cdef const int64_t* handles = request.handles
        cdef const double* values = request.values
        cdef Py_ssize_t index, count = request.count
        for index in range(count):
            memcpy(&bits, &values[index], 8)
            faults |= bits | (bits + (<uint64_t>1 << 52)) | handles[index] | (last_seat - <uint32_t>handles[index])
        if faults >> 63:
            for index in range(count):
                self._agent_at(handles[index])
                if not 0.0 <= values[index] <= DBL_MAX:
                    raise bad_amount(f"values[{index}]", values[index])
        return 0

    cdef double quoted_time(self, double asked) noexcept:
        """Begins a request. A quote holds from when it was made, so after the clock steps back all are made afresh."""
        cdef Py_ssize_t seat
        if asked < self.latest - <double>JITTER_SECONDS:
            self.latest = asked
            for seat in range(len(self.agents)):
                self.quotes[seat].good_until = -INFINITY
        self.latest, self.requests = max(self.latest, asked), self.requests + 1
        return asked if asked == self.latest else INFINITY

    cdef void price(self, const Request* request, double* prices) noexcept:
        cdef const int64_t* handles = request.handles
        cdef const double* values = request.values
        cdef Quote* quotes = self.quotes
        cdef Quote* quote
        cdef Py_ssize_t[BLOCK] stale
        cdef Py_ssize_t start = 0, count = request.count, index, stales, turn, line
        cdef PyObject* agents = <PyObject*>self.agents
        cdef double asked = request.asked, time = self.quoted_time(asked)
        while start < count:
            stales = 0
            for index in range(start, min(start + <Py_ssize_t>BLOCK, count)):
                prefetch(&quotes[<uint32_t>handles[min(index + <Py_ssize_t>QUOTES_AHEAD, count - 1)]], 0)
                quote = &quotes[<uint32_t>handles[index]]
                if quote.generation != handles[index] >> 32:
                    prices[index] = 0.0
                elif time < quote.good_until and quote.auctions != 0xFFFFFFFFU:
                    quote.auctions += 1
                    prices[index] = lesser(values[index] / quote.divisor, quote.ceiling)
                else:
                    prefetch(PyList_GET_ITEM(<object>agents, <uint32_t>handles[index]), 0)
                    stale[stales] = index
                    stales += 1
            for turn in range(-AGENTS_AHEAD, stales):
                if turn + AGENTS_AHEAD < stales:
                    index = stale[turn + AGENTS_AHEAD]
                    for line in range(0, <Py_ssize_t>sizeof(Account) + 64, 64):
                        prefetch(PyList_GET_ITEM(<object>agents, <uint32_t>handles[index]), line)
                if turn >= 0:
                    index = stale[turn]
                    prices[index] = ask(
                        PyList_GET_ITEM(<object>agents, <uint32_t>handles[index]), values[index], asked, self.requests
                    )
            start += BLOCK

    cdef void rank(self, const Request* request, Rank* ranks) noexcept:
        cdef Py_ssize_t index
        cdef uint32_t seat
        cdef double time = self.quoted_time(request.asked), value, floor
        for index in range(request.count):
            seat = <uint32_t>request.handles[index]
            if not time < self.quotes[seat].good_until:
                prefetch_all(PyList_GET_ITEM(self.agents, seat), sizeof(Account))
        for index in range(request.count):
            seat, value, floor = <uint32_t>request.handles[index], request.values[index], floor_of(request, index)
            if self.quotes[seat].generation != request.handles[index] >> 32:
                ranks[index] = Rank(0.0, 0.0)
            elif not rank_by_quote(&ranks[index], &self.quotes[seat], value, floor, time):
                ranks[index] = ask_rank(PyList_GET_ITEM(self.agents, seat), value, floor, request.asked, self.requests)

    cdef object pick(self, const Request* request, Rank* ranks, tuple segments):
        cdef Py_ssize_t index
        cdef Agent agent
        cdef Hold hold
        cdef int segment
        for index in range(request.count if self.leasing else 0):
            if ranks[index].worth == 0.0:
                self.tell_worker(request, index)
        while (index := best_of(ranks, request.handles, request.count, &self._draws)) >= 0:
            agent = self._agent_at(request.handles[index])
            if agent is not None and is_giant(&agent.account, request.values[index]):
                index = best_for_giant(ranks, request.values, request.count, index)
                agent = self._agent_at(request.handles[index])
            ranks[index].worth = 0.0
            if agent is not None:
                segment = 0
                if agent.account.pacer.shader != NULL:
                    segment = self.pooled_segment(agent, None if segments is None else segments[index])
                hold = hold_for(
                    agent, request.values[index], request.asked, floor_of(request, index), segment, request.told_time
                )
                if hold is not None:
                    return index, hold
        return None

    cdef int pooled_segment(self, Agent agent, object segment) except -1:
        """Only one bid goes out, so all its campaigns meet the same outside prices."""
        cdef Agent pool = Agent(0.0, 1, bid_shading="value") if self._pool is None else None
        if self._pool is None:
            self._pool = pool
        cdef int number = 0 if segment is None else segment_of(self._pool, segment)
        if agent.quote == NULL:  # another thread has just removed it
            return 0
        join_pool(agent, self._pool)
        return <int>POOLED + number

    cdef int record(self, const Request* request) except -1:
        cdef Py_ssize_t index
        cdef Agent agent
        if request.count and begin_auction(self.tape, request.count, request.asked, request.told_time):
            for index in range(request.count):
                agent = self._agent_at(request.handles[index])
                if agent is not None and agent.track != NULL and agent.track.tape == self.tape:
                    row_at(self.tape, add_row(agent.track, request.values[index])).floor = floor_of(request, index)
        return 0

    cdef int tell_worker(self, const Request* request, Py_ssize_t index) except -1:
        """A shared agent with no lease to bid from must hear that there is demand."""
        cdef Agent agent = self._agent_at(request.handles[index])
        if agent is not None and agent.account.leased:
            catch_up(agent)
            agent.offered(request.values[index], floor_of(request, index), 0.0, request.told_time)
        return 0

    def reserve(
        self, int64_t handle, double value, now=None, *, double floor=0.0, segment=None, double wait_seconds=0.0
    ):
        """Hold the money for a candidate that `prices` has priced. Its auction is not counted a second time.

        None means no bid. Settle or release the hold with the campaign's own agent.
        """
        cdef Agent agent = self._agent_at(handle)
        if wait_seconds != 0.0 and agent is not None:
            wait_to_bid(agent, value, now, floor, wait_seconds, False)
            agent = self._agent_at(handle)
        cdef double asked = read_clock(now)
        if not 0.0 <= value <= DBL_MAX:
            raise bad_amount("value", value)
        if not 0.0 <= floor <= DBL_MAX:
            raise bad_amount("floor", floor)
        if agent is None:
            return None
        cdef int number = 0 if segment is None else segment_of(agent, segment)
        return hold_for(agent, value, asked, floor, number, now is not None)


cdef inline double floor_of(const Request* request, Py_ssize_t index) noexcept:
    return request.floor if request.floors == NULL else request.floors[index]


cdef int check_floors(const Request* request) except -1:
    cdef Py_ssize_t index
    for index in range(1 if request.floors == NULL else request.count):
        if not 0.0 <= floor_of(request, index) <= DBL_MAX:
            raise bad_amount("floors" if request.floors == NULL else f"floors[{index}]", floor_of(request, index))
    return 0


cdef inline int check_length(str name, Py_ssize_t length, Py_ssize_t count) except -1:
    if length != count:
        raise UsageError(f"There are {count} handles but {length} {name}.")
    return 0


cdef tuple checked_segments(object segments):
    if isinstance(segments, str):
        raise UsageError("segments needs one for each candidate, and is a single name.")
    return tuple([each if each is None or isinstance(each, str) else index_of(each) for each in segments])


cdef void join_pool(Agent agent, Agent pool) noexcept:
    if agent.account.pacer.shader != NULL:
        agent.account.pacer.shader.pool = NULL if pool is None else pool.account.pacer.shader


cdef Hold hold_for(Agent agent, double value, double asked, double floor, int segment, bint told_time):
    """In an auction that has been counted."""
    cdef Account* account = &agent.account
    if agent.open_bid > 0.0 or account.run.paused or account.run.stopped:
        return None
    if account.automatic_holds and not account.timed:
        raise UsageError(AUTO_NEEDS_FLIGHT)
    catch_up(agent)
    cdef double price = chosen_price(account, value, asked, floor, segment), time = account.run.clock
    cdef Hold hold = agent.hold_at(price, value, time, floor, segment) if price > 0.0 and price >= floor else None
    cdef int64_t row = -1 if agent.track == NULL else candidate_row(agent.track, value, asked, told_time)
    if row >= 0:
        note_bid(agent.track, row, price, floor, 0 if hold is None else hold.id)
    if account.leased:
        agent.offered(value, floor, 0.0 if hold is None else price, told_time)
    return hold


cdef double ask(PyObject* seated, double value, double asked, int64_t request) noexcept:
    if <object>seated is None or (<Agent>seated).open_bid > 0.0:
        return 0.0
    cdef Account* account = &(<Agent>seated).account
    cdef double most = visit(account, (<Agent>seated).quote, value, asked, request), price
    if account.member == NULL:
        price = price_for(&account.pacer, value, most, 0.0, 0)
    else:
        price = member_price(account, value, most, 0.0, 0)
    account.counts.outranked += price > 0.0
    return price


cdef Rank ask_rank(PyObject* seated, double value, double floor, double asked, int64_t request) noexcept:
    if <object>seated is None or (<Agent>seated).open_bid > 0.0:
        return Rank(0.0, 0.0)
    return rank_by_visit(&(<Agent>seated).account, (<Agent>seated).quote, value, floor, asked, request)
