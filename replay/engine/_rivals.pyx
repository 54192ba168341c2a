"""The loop for live accounts that bid against each other.

Campaigns outside groups do not depend on each other within a window of auctions, so two threads can each take half of
them. No result depends on which campaigns a half has.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t
from libc.stdlib cimport free

from pacer._kernel.account cimport move_clock
from pacer._kernel.campaign cimport Account
from pacer._kernel.rules cimport greater
from replay.engine._window cimport ROWS_AHEAD, WINDOW_ROWS, Row, Shift, deliver_due, take_turn
from replay.engine.market cimport forward
from replay.engine.turns cimport (
    FINISHED, HAS_TURNS, ask_for_help, claim_turn, end_help, read_turn, wait_again, write_turn,
)
from replay.engine.unheld cimport book_slate, can_skip_holds, make_holds, slate_bids
from replay.logs._columns cimport aligned_zeros

from concurrent.futures import ThreadPoolExecutor

cdef enum:
    STINT_ROWS = 131_072  # between looks at the halves' balance: 16 windows, which take about 5 ms
    HANDOVERS = 200       # of the campaigns, one part in so many changes halves at a time


@cython.final
cdef class Rivals:
    cdef int open(self, Market* market, Py_ssize_t split) except -1:
        """The campaigns from `split` on are a second thread's; 0 for one thread."""
        cdef Py_ssize_t campaign
        self.market, self.arrays, self.helper = market, [], ThreadPoolExecutor(1, "pacer-replay")
        self.slates = <Slate*>aligned_zeros(self.arrays, market.count * sizeof(Slate))
        self.standings = <Standing*>aligned_zeros(self.arrays, market.count * sizeof(Standing))
        self.half_count = 2 if HAS_TURNS and 0 < split < market.count else 1
        self.halves[0].campaigns = self.halves[1].first_campaign = split if self.half_count == 2 else market.count
        self.halves[1].campaigns = market.count - self.halves[0].campaigns
        for campaign in range(market.count):
            self.slates[campaign].until, self.slates[campaign].last_entry = -INFINITY, -1
            self.standings[campaign].noted_from = -INFINITY
            self.review(campaign)
        return 0

    def __dealloc__(self):
        for index in range(2):
            free(self.halves[index].post.bills)
            free(self.halves[index].recent.entries)

    cdef void review(self, Py_ssize_t campaign) noexcept:
        """Once it has terms, or new ones with the same `hold_seconds`."""
        cdef const Account* account = &self.market.accounts[campaign]
        self.standings[campaign].may_skip_holds = can_skip_holds(account, self.market.bill_delay)
        self.standings[campaign].retry_at = -INFINITY
        for index in range(2 * (self.standings[campaign].may_skip_holds or account.outgrown)):
            self.halves[index].recent.seconds = greater(account.hold_seconds, self.halves[index].recent.seconds)

    cdef int settle_up(self, Py_ssize_t campaign, double now) except -1:
        """Between runs: deliver the bills that are due, and make this campaign's account as a live one would be."""
        cdef Shift shift = Shift(self.market, self.slates, self.standings, NULL)
        for index in range(self.half_count):
            shift.half = &self.halves[index]
            deliver_due(&shift, now)
        if campaign < self.market.count:
            move_clock(&self.market.accounts[campaign].run, now)
            self.restore_holds(campaign)
        return 0

    cdef int restore_holds(self, Py_ssize_t campaign) except -1:
        cdef Slate* slate = &self.slates[campaign]
        cdef Standing* standing = &self.standings[campaign]
        cdef Account* account = &self.market.accounts[campaign]
        if standing.skips_holds:
            book_slate(slate, standing, account)
            if not make_holds(slate, standing, account, &self.halves[campaign >= self.halves[0].campaigns].recent):
                raise MemoryError()
        return 0

    cdef int share_out(self, double now) except -1:
        """Hand a few campaigns over from a half that mostly kept the other waiting. What a campaign costs is not known
        beforehand, and cores differ in speed."""
        cdef int slow = self.halves[1].last_ins > self.halves[0].last_ins
        cdef int32_t step = 1 + self.market.count // HANDOVERS, campaign
        cdef int32_t first = self.halves[0].campaigns - (0 if slow else step)
        if self.halves[slow].last_ins <= 2 * self.halves[1 - slow].last_ins + 1 or self.halves[slow].campaigns <= step:
            return 0
        for campaign in range(first, first + step):
            self.restore_holds(campaign)
            self.slates[campaign].last_entry, self.standings[campaign].noted_from = -1, now
        if not forward(&self.halves[slow].post, &self.halves[1 - slow].post, first, first + step):
            raise MemoryError()
        self.halves[slow].campaigns -= step
        self.halves[1 - slow].campaigns += step
        self.halves[1].first_campaign = self.halves[0].campaigns
        return 0

    cdef int64_t uncounted(self, Py_ssize_t campaign) noexcept:
        """The auctions that its account has not heard of."""
        if not self.standings[campaign].skips_holds:
            return 0
        return slate_bids(&self.slates[campaign], &self.market.accounts[campaign])

    cdef int make_scratch(self, int widest) except -1:
        cdef Py_ssize_t room = WINDOW_ROWS + <Py_ssize_t>widest + 2 * ROWS_AHEAD
        cdef Half* half
        self.scratch, self.widest = [], 0
        for index in range(self.half_count):
            half = &self.halves[index]
            half.rows = <Row*>aligned_zeros(self.scratch, room * sizeof(Row))
            half.entries = <int64_t*>aligned_zeros(self.scratch, room * sizeof(int64_t))
            half.all_bids = <double*>aligned_zeros(self.scratch, room * sizeof(double))
            half.bids[0] = <double*>aligned_zeros(self.scratch, room * sizeof(double))
            half.bids[1] = <double*>aligned_zeros(self.scratch, room * sizeof(double))
        self.widest = widest
        return 0

    cdef int run(self, Py_ssize_t start, Py_ssize_t stop, int widest) except -1:
        cdef Py_ssize_t first, stint = stop - start
        if widest > self.widest:
            self.make_scratch(widest)
        if self.half_count == 2:
            stint = STINT_ROWS * stint // max(self.market.starts[stop] - self.market.starts[start], 1)
        for first in range(start, stop, max(stint, 1)):
            self.run_stint(first, min(first + max(stint, 1), stop))
        return 0

    cdef int run_stint(self, Py_ssize_t start, Py_ssize_t stop) except -1:
        cdef Shift shift = Shift(self.market, self.slates, self.standings, &self.halves[0])
        self.stop = stop
        for index in range(2):
            self.halves[index].start = self.halves[index].stop = start
            self.halves[index].turn = self.halves[index].last_ins = 0
        if self.half_count == 1:
            with nogil:
                while take_turn(&shift, NULL, 0, stop):
                    self.halves[0].bids[0], self.halves[0].bids[1] = self.halves[0].bids[1], self.halves[0].bids[0]
        else:
            try:
                helping = ask_for_help(self.helper, self._help)
            finally:  # so that no interrupt leaves the helper working on memory that has been freed
                with nogil:
                    self.take_turns(0)
            end_help(helping)
        if self.halves[0].failed or self.halves[1].failed:
            raise MemoryError()
        return self.share_out(self.market.time[stop - 1]) if self.half_count == 2 else 0

    def _help(self):
        if self.half_count == 2:
            with nogil:
                self.take_turns(1)

    cdef void take_turns(self, int own) noexcept nogil:
        """A half's turn comes when both have had the one before. A thread takes the other's too if that lies idle, so
        a busy machine costs little."""
        cdef Shift shift = Shift(self.market, self.slates, self.standings, NULL)
        cdef int64_t turn, spins = 0
        cdef int index
        while (turn := min(read_turn(&self.halves[0].turn), read_turn(&self.halves[1].turn))) != FINISHED:
            turn &= ~1
            index = own if read_turn(&self.halves[own].turn) == turn else 1 - own
            shift.half = &self.halves[index]
            if read_turn(&shift.half.turn) == turn and claim_turn(&shift.half.turn, turn):
                if take_turn(&shift, &self.halves[1 - index], turn >> 1 & 1, self.stop):
                    shift.half.last_ins += read_turn(&self.halves[1 - index].turn) > turn + 1
                    write_turn(&shift.half.turn, turn + 2)
                else:
                    write_turn(&shift.half.turn, FINISHED)
                spins = 0
            else:
                spins = wait_again(spins)
