"""The loop for live accounts that bid against each other.

Until a bill could come, no bid depends on how an auction went. So in each such window all the bids are made, and then
the auctions are cleared. Campaigns outside groups do not depend on each other within a window, so two threads can
each take half of them. Both halves rank every auction, and each keeps the wins that are its own. No result depends on
which campaigns a half has.
"""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t
from libc.stdlib cimport free
from libc.string cimport memset

from pacer._kernel.account cimport (
    bill as book_bill, count_bid, fund_auctions, in_flight, move_clock, note_auctions_seen, pass_over, pass_time,
    weigh_value,
)
from pacer._kernel.campaign cimport Account, price_for
from pacer._kernel.groups cimport offer_with_groups, release_with_groups
from pacer._kernel.hints cimport prefetch, prefetch_all, rarely
from pacer._kernel.ledger cimport can_book
from pacer._kernel.rules cimport greater, paced_bid
from replay.engine.market cimport (
    Bill, count_win, deliver, fetch_for_round, forward, hold, next_due, note_addresses, send, take_bill, told, value_at,
)
from replay.engine.outcomes cimport charge, charge_own_floors, floor_at
from replay.engine.rank cimport MAX_DEPTH, Podium, close_podium, enter_podium, open_podium, rank_portable
from replay.engine.unheld cimport (
    Entry, add_entry, bid_on_slate, book_slate, can_skip_holds, drop_holds, entry_at, fill_slate, fit_entries,
    make_holds, slate_bids, spare_money,
)
from replay.logs._columns cimport aligned_zeros

from concurrent.futures import ThreadPoolExecutor

cdef extern from "turns.h" nogil:
    const bint HAS_TURNS "PACER_HAS_TURNS"
    int64_t read_turn "pacer_read_turn"(int64_t* turn) noexcept
    void write_turn "pacer_write_turn"(int64_t* turn, int64_t next) noexcept
    bint claim_turn "pacer_claim_turn"(int64_t* turn, int64_t open) noexcept
    void give_way "pacer_give_way"() noexcept
    const int64_t FINISHED "INT64_MAX"

cdef enum:
    WINDOW_ROWS = 8192  # with their bids, they fit the second cache
    ROWS_AHEAD = 12     # how far ahead to fetch an account: about as long as the furthest cache takes
    STINT_ROWS = 131_072  # between looks at the halves' balance: 16 windows, which take about 5 ms
    HANDOVERS = 200     # of the campaigns, one part in so many changes halves at a time
    SPINS = 2000        # some microseconds. A longer wait may mean that the other thread needs this core.


cdef struct Shift:  # all that a turn needs
    const Market* market
    Slate* slates
    Standing* standings
    Half* half


cdef bint bid_with_holds(const Shift* shift, Py_ssize_t auction, Py_ssize_t row, double* price) noexcept nogil:
    """Like the next, it notes the bid among the recent ones, and is False if memory has run out."""
    cdef const Market* market = shift.market
    cdef int32_t campaign = market.campaign[row]
    cdef Account* account = &market.accounts[campaign]
    cdef Standing* standing = &shift.standings[campaign]
    cdef double asked = market.time[auction], now = pass_time(account, asked)
    cdef double floor = floor_at(market.floor, market.own_floor, auction, row)
    price[0] = offer_with_groups(account, value_at(market, row, campaign), asked, now, floor, 0)
    if not place(shift, row, floor, price):
        return False
    if standing.may_skip_holds and rarely(now >= standing.retry_at):
        drop_holds(&shift.slates[campaign], standing, account)
    return True


cdef bint bid_off_slate(const Shift* shift, Py_ssize_t auction, Py_ssize_t row, double* price) noexcept nogil:
    """For an account that skips its holds: `admit`, with a look at the money once the round is planned."""
    cdef const Market* market = shift.market
    cdef int32_t campaign = market.campaign[row]
    cdef Account* account = &market.accounts[campaign]
    cdef Standing* standing = &shift.standings[campaign]
    cdef Slate* slate = &shift.slates[campaign]
    cdef double asked = market.time[auction], now = move_clock(&account.run, asked)
    cdef double value = value_at(market, row, campaign)
    book_slate(slate, standing, account)
    if value == 0.0:
        price[0] = pass_over(account, 1, now)
        return True
    note_auctions_seen(account, 1)
    cdef bint bidding = in_flight(account, asked, now)
    cdef double spare = spare_money(standing, account)
    if not (spare > paced_bid(&account.pacer.learner, value, INFINITY) or not bidding):
        if not make_holds(slate, standing, account, &shift.half.recent):
            return False
    cdef double most = weigh_value(account, value, fund_auctions(account, 1) if bidding else 0.0)
    price[0] = price_for(&account.pacer, value, most, 0.0, 0)
    if not place(shift, row, 0.0, price):
        return False
    if standing.skips_holds:
        fill_slate(slate, account, spare - price[0], bidding)
    return True


cdef inline bint place(const Shift* shift, Py_ssize_t row, double floor, double* price) noexcept nogil:
    cdef const Market* market = shift.market
    cdef int32_t campaign = market.campaign[row]
    cdef Account* account = &market.accounts[campaign]
    cdef int64_t id = account.holds.next_id
    if market.own_floor != NULL and price[0] < market.own_floor[row]:
        price[0] = 0.0
    if not price[0] > 0.0:
        return True
    if shift.standings[campaign].skips_holds:
        count_bid(account, price[0], value_at(market, row, campaign))
        account.holds.oldest = account.holds.next_id
        shift.standings[campaign].since_mark += price[0]
    elif hold(account, price[0], value_at(market, row, campaign), floor, 0) < 0:
        price[0] = 0.0
        return False
    add_entry(&shift.half.recent, &shift.slates[campaign], price[0], account.run.clock, id)
    return True


cdef void deliver_due(const Shift* shift, double now) noexcept nogil:
    cdef Half* half = shift.half
    cdef const Bill* bill
    cdef Account* account
    cdef Slate* slate
    cdef Entry* entry
    while half.post.first < half.post.last and next_due(&half.post) <= now:
        bill = take_bill(shift.market, &half.post)
        account = &shift.market.accounts[bill.campaign]
        entry = entry_at(&half.recent, bill.entry) if bill.entry >= half.recent.oldest else NULL
        if not shift.standings[bill.campaign].skips_holds:
            deliver(account, bill)
        elif entry != NULL and can_book(&account.pacer.ledger, bill.spend):
            slate = &shift.slates[bill.campaign]
            account.run.unbilled = slate.unbilled
            book_bill(
                account, bill.hold_id, bill.spend, entry.price, entry.time,
                move_clock(&account.run, bill.due) - entry.time,
            )
            slate.unbilled = account.run.unbilled
            slate.until = slate.until if account.round.end > -INFINITY else -INFINITY
        if entry != NULL:
            entry.price = 0.0


cdef Py_ssize_t open_window(const Market* market, Half* half, Py_ssize_t stop) noexcept nogil:
    """Auctions that all come before the first one's bill could. Returns how many of their rows are this half's."""
    cdef Py_ssize_t start = half.stop, auction = start, first = market.starts[start], count = 0, row
    cdef double now = market.time[start], first_due = now + market.bill_delay
    cdef const int32_t* campaigns = market.campaign
    cdef uint32_t first_campaign = half.first_campaign, own = half.campaigns
    cdef Row* rows = half.rows
    while auction < stop and market.starts[auction] - first < WINDOW_ROWS and (
        auction == start or now <= market.time[auction] < first_due
    ):
        now = market.time[auction]
        prefetch(market.value + market.starts[auction], 0)
        for row in range(market.starts[auction], market.starts[auction + 1]):
            rows[count] = Row(row - first, campaigns[row], now)
            count += <uint32_t>campaigns[row] - first_campaign < own
        auction += 1
    half.start, half.stop = start, auction
    return count


cdef inline const Row* bid_on_slates(
    const Shift* shift, double* bids, const Row* row, const Row* end, bint plain
) noexcept nogil:
    """Returns the first row that needs its account. A `plain` log has no logged bids to keep, and no own floors."""
    cdef const Market* market = shift.market
    cdef Py_ssize_t first = market.starts[shift.half.start]
    cdef const double* values = market.value + first
    cdef int64_t* entries = shift.half.entries
    cdef Slate* slates = shift.slates
    cdef Slate* slate
    cdef Recent recent = shift.half.recent
    cdef double price, due = next_due(&shift.half.post)
    while row < end:
        prefetch_all(&slates[row[2 * ROWS_AHEAD].campaign], sizeof(Slate))
        if rarely(row[ROWS_AHEAD].time >= slates[row[ROWS_AHEAD].campaign].until):
            fetch_for_round(market, row[ROWS_AHEAD].campaign)
        if rarely(row.time >= due):
            deliver_due(shift, row.time)
            due = next_due(&shift.half.post)
        slate, entries[row.row] = &slates[row.campaign], recent.count
        price = bid_on_slate(
            slate, values[row.row] if plain else value_at(market, first + row.row, row.campaign), row.time,
            0.0 if plain or market.own_floor == NULL else market.own_floor[first + row.row],
        )
        if rarely(price == 0.0):
            break
        add_entry(&recent, slate, price, row.time, slate.next_id - 1)
        bids[row.row] = price
        row += 1
    shift.half.recent.count = recent.count
    return row


cdef bint make_bids(const Shift* shift, double* bids, Py_ssize_t count) noexcept nogil:
    cdef const Market* market = shift.market
    cdef Half* half = shift.half
    cdef Py_ssize_t first = market.starts[half.start], auction = half.start
    cdef const Row* row = half.rows
    cdef const Row* end = row + count
    deliver_due(shift, market.time[half.start])
    memset(bids, 0, (market.starts[half.stop] - first) * sizeof(double))
    memset(half.rows + count, 0, 2 * ROWS_AHEAD * sizeof(Row))
    if not fit_entries(&half.recent, count, market.time[half.start]):
        return False
    while True:
        if market.logged_bid == NULL and market.own_floor == NULL:
            row = bid_on_slates(shift, bids, row, end, True)
        else:
            row = bid_on_slates(shift, bids, row, end, False)
        if row == end:
            return True
        while market.starts[auction + 1] <= first + row.row:
            auction += 1
        if not (bid_off_slate if shift.standings[row.campaign].skips_holds else bid_with_holds)(
            shift, auction, first + row.row, &bids[row.row]
        ):
            return False
        note_addresses(market, row.campaign)
        row += 1


cdef bint tell_losers(
    const Shift* shift, Py_ssize_t auction, const double* bids, const int64_t* entries, const double* top, int highest
) noexcept nogil:
    """With no delay every loss is known at once. Otherwise only a campaign that learns its bids hears of one."""
    cdef const Market* market = shift.market
    cdef Py_ssize_t first = market.starts[auction], position
    cdef double least, due = market.time[auction] + market.bill_delay
    cdef int32_t campaign
    cdef Entry* entry
    for position in range(market.starts[auction + 1] - first):
        if not bids[position] > 0.0 or entries[position] < 0:
            continue
        campaign, entry = market.campaign[first + position], entry_at(&shift.half.recent, entries[position])
        least = told(market, auction, first + position, top, position == highest, False)
        if market.bill_delay == 0.0:
            if shift.standings[campaign].skips_holds:
                shift.slates[campaign].unbilled -= entry.price
            else:
                release_with_groups(&market.accounts[campaign], entry.id, least)
            entry.price = 0.0
        elif least >= 0.0 and market.accounts[campaign].pacer.shader != NULL:
            if not send(&shift.half.post, Bill(due, -1.0, 0.0, least, entry.id, entries[position], campaign)):
                return False
    return True


cdef inline void rank(const double* bids, int count, int depth, double* top, int32_t* rows) noexcept nogil:
    cdef Podium podium
    cdef Py_ssize_t position
    if depth > 2:
        rank_portable(bids, count, depth, top, rows)
        return
    open_podium(&podium)
    for position in range(count):
        enter_podium(&podium, bids[position], position)
    close_podium(&podium, bids, count, top, rows)


cdef bint clear_window(const Shift* shift, const double* own_bids, const double* other_bids) noexcept nogil:
    cdef Market market = shift.market[0]
    cdef Half* half = shift.half
    cdef Py_ssize_t first_row = market.starts[half.start], auction, first, row
    cdef const double* bids = own_bids
    cdef int depth = market.format.slots + 1, slot, winners
    cdef double[MAX_DEPTH] spends, own_top
    cdef int32_t[MAX_DEPTH] own_rows
    cdef double* top = own_top
    cdef int32_t* rows = own_rows
    cdef int64_t entry
    if other_bids != NULL:
        bids = half.all_bids
        for row in range(market.starts[half.stop] - first_row):
            half.all_bids[row] = own_bids[row] + other_bids[row]
    for auction in range(half.start, half.stop):
        first = market.starts[auction]
        if other_bids == NULL or (2 * auction < half.start + half.stop) == (half.first_campaign == 0):
            top, rows = market.top_bids + auction * depth, market.top_rows + auction * depth
        else:
            top, rows = own_top, own_rows
        rank(bids + (first - first_row), market.starts[auction + 1] - first, depth, top, rows)
        winners = charge(&market.format, market.reserve, auction, depth, top, spends)
        if market.own_floor != NULL:
            charge_own_floors(&market.format, market.own_floor + first, rows, winners, spends)
        for slot in range(winners):
            row = first + rows[slot]
            if own_bids[row - first_row] > 0.0:
                entry, half.entries[row - first_row] = half.entries[row - first_row], -1
                if not send(&half.post, Bill(
                    market.time[auction] + market.bill_delay, spends[slot],
                    count_win(&market, auction, row, slot, spends[slot]), told(&market, auction, row, top, True, True),
                    entry_at(&half.recent, entry).id, entry, market.campaign[row],
                )):
                    return False
        if market.any_shading or market.bill_delay == 0.0:
            first -= first_row
            if not tell_losers(shift, auction, own_bids + first, half.entries + first, top, rows[0]):
                return False
    return True


cdef bint take_turn(const Shift* shift, const Half* other, int odd, Py_ssize_t stop) noexcept nogil:
    """Clear the last window, and bid in the next. False once there is no more to do."""
    cdef Half* half = shift.half
    if half.start < half.stop:
        half.failed = not clear_window(shift, half.bids[1 - odd], NULL if other == NULL else other.bids[1 - odd])
    if half.failed or half.stop == stop:
        return False
    half.failed = not make_bids(shift, half.bids[odd], open_window(shift.market, half, stop))
    return not half.failed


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
                help = self.helper.submit(self._help)
            except RuntimeError:  # the system has no thread to spare, and this one can take every turn
                help = None
            finally:  # so that no interrupt leaves the helper working on memory that has been freed
                with nogil:
                    self.take_turns(0)
            if help is not None and not help.cancel():
                help.result()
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
            elif (spins := spins + 1) > SPINS:
                give_way()
