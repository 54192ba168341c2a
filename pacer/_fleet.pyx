"""Many agents, priced in one call."""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cpython.object cimport PyObject
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint32_t

from pacer._account cimport Account, flight_end, in_flight, next_expiry, offer, pass_time, spendable
from pacer._core cimport Agent, Quote, bad_amount, read_clock
from pacer._rules cimport lesser, paced_bid

from pacer.errors import UsageError

cdef extern from *:
    """
    #if defined(__GNUC__)
    #define pacer_prefetch_write(address) __builtin_prefetch(address, 1)
    #else
    #define pacer_prefetch_write(address)
    #endif
    """
    void pacer_prefetch_write(const void* address) noexcept

cdef enum:
    LOOK_AHEAD = 24


cdef void publish(Agent agent, double asked, double now) noexcept:
    """Quote a timed agent's price for as long as only time could change it."""
    cdef Account* account = &agent.account
    cdef Quote* quote = agent.quote
    quote.shading, quote.ceiling = INFINITY, 0.0
    if asked < account.table.times[0]:
        quote.good_until = account.table.times[0]
    elif now >= flight_end(account):
        quote.good_until = INFINITY
    else:
        if in_flight(account, asked, now):
            quote.shading = 1.0 + account.pacer.learner.multiplier
            quote.ceiling = paced_bid(&account.pacer.learner, DBL_MAX, spendable(account))
        quote.good_until = account.tempo.next_round
        if not account.leased:
            quote.good_until = lesser(quote.good_until, next_expiry(account))


@cython.no_gc_clear
cdef class Roster:
    """The compiled half of `Fleet`.

    A handle is a seat number in its low 32 bits, and above them how often the seat has been vacated. So a
    handle kept after its campaign has gone matches nothing, even once the seat is taken again.
    """

    cdef Quote* quotes
    cdef Py_ssize_t capacity
    cdef list agents  # by seat; None where it is vacant
    cdef list vacant
    cdef double latest

    def __cinit__(self):
        self.agents, self.vacant, self.latest = [], [], -INFINITY

    def __dealloc__(self):
        cdef Agent agent
        for agent in self.agents:
            if agent is not None:
                agent.catch_up()
                agent.quote = NULL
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
        agent.quote = &self.quotes[seat]
        return <int64_t>agent.quote.generation << 32 | seat

    def _vacate(self, int64_t handle):
        cdef Agent agent = self.agent_at(handle)
        if agent is not None:
            agent.catch_up()
            agent.quote.generation = (agent.quote.generation + 1) & 0x7FFFFFFF
            agent.quote = NULL
            self.agents[<uint32_t>handle] = None
            self.vacant.append(<uint32_t>handle)
        return agent

    def _layout(self):
        """Each seat's generation, and the vacant seats in the order that they will be filled from the end."""
        return [self.quotes[seat].generation for seat in range(len(self.agents))], self.vacant.copy()

    def _lay_out(self, list generations not None, list order not None):
        """Give an empty roster these seats, to be filled from the end of `order`."""
        if self.agents or sorted(order) != list(range(len(generations))):
            raise ValueError("its seats cannot be right")
        for generation in generations:
            self.add_seat(generation & 0x7FFFFFFF)
        self.vacant = [int(seat) for seat in order]

    cdef Agent agent_at(self, int64_t handle):
        cdef Py_ssize_t seat = <uint32_t>handle
        if handle < 0 or seat >= len(self.agents):
            raise UsageError(f"{handle} is not a handle of this fleet. Use those that add() returns.")
        return self.agents[seat] if self.quotes[seat].generation == handle >> 32 else None

    def _price(
        self, const int64_t[::1] handles not None, const double[::1] values not None, double[::1] prices not None, now
    ):
        cdef double asked = read_clock(now)
        cdef Py_ssize_t count = handles.shape[0], index
        cdef uint32_t seats = len(self.agents), highest = 0
        cdef int64_t signs = 0, handle
        cdef Py_ssize_t bad_values = 0
        cdef Quote* quotes = self.quotes
        cdef Quote* quote
        if values.shape[0] != count or prices.shape[0] != count:
            raise UsageError(f"There are {count} handles but {values.shape[0]} values.")
        for index in range(count):
            highest = max(highest, <uint32_t>handles[index])
            signs |= handles[index]
        for index in range(count):
            bad_values += (not values[index] >= 0.0) | (values[index] > DBL_MAX)
        if bad_values or signs < 0 or highest >= seats:
            for index in range(count):
                self.agent_at(handles[index])
                if not 0.0 <= values[index] <= DBL_MAX:
                    raise bad_amount(f"values[{index}]", values[index])

        # A quote holds from when it was made, so after the clock steps back every agent is asked afresh.
        cdef double horizon = asked if asked >= self.latest else INFINITY
        self.latest = max(self.latest, asked)
        for index in range(count):
            if index + LOOK_AHEAD < count:
                pacer_prefetch_write(&quotes[<uint32_t>handles[index + LOOK_AHEAD]])
            handle = handles[index]
            quote = &quotes[<uint32_t>handle]
            if quote.generation != handle >> 32:
                prices[index] = 0.0
            elif horizon < quote.good_until and quote.auctions != 0xFFFFFFFFU:
                quote.auctions += 1
                prices[index] = lesser(values[index] / quote.shading, quote.ceiling)
            else:
                prices[index] = ask(<PyObject*>self.agents[<uint32_t>handle], values[index], asked)

    def reserve(self, int64_t handle, double value, now=None, *, double floor=0.0):
        """Hold the money for a candidate that `prices` has priced. Its auction is not counted a second time.

        None means no bid. Settle or release the hold with the campaign's own agent.
        """
        cdef double asked = read_clock(now)
        cdef Agent agent = self.agent_at(handle)
        if not 0.0 <= value <= DBL_MAX:
            raise bad_amount("value", value)
        if not 0.0 <= floor <= DBL_MAX:
            raise bad_amount("floor", floor)
        if agent is None or agent.open_bid > 0.0 or agent.account.standing.paused:
            return None
        agent.catch_up()
        cdef double time = pass_time(&agent.account, asked)
        if agent.account.timed and not in_flight(&agent.account, asked, time):
            return None
        cdef double price = paced_bid(&agent.account.pacer.learner, value, spendable(&agent.account))
        return agent.hold_at(price, value, time) if price > 0.0 and price >= floor else None


cdef double ask(PyObject* seated, double value, double asked) noexcept:
    if <object>seated is None or (<Agent>seated).open_bid > 0.0:
        return 0.0
    cdef Account* account = &(<Agent>seated).account
    (<Agent>seated).catch_up()
    cdef double now = pass_time(account, asked)
    cdef double price = offer(account, value, asked, now)
    if account.timed:
        publish(<Agent>seated, asked, now)
    return price
