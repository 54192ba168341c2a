"""One turn of a half of the rivals: clear the auctions of its last window, and bid in the next.

Until a bill could come, no bid depends on how an auction went. So in each such window all the bids are made, and then
the auctions are cleared. Both halves rank every auction, and each keeps the wins that are its own.
"""

from libc.math cimport INFINITY
from libc.stdint cimport uint32_t
from libc.string cimport memset

from pacer._kernel.account cimport (
    bill as book_bill, count_bid, fund_auctions, in_flight, move_clock, note_auctions_seen, pass_over, pass_time,
    weigh_value,
)
from pacer._kernel.campaign cimport Account, price_for
from pacer._kernel.groups cimport offer_with_groups, release_with_groups
from pacer._kernel.hints cimport prefetch, prefetch_all, rarely
from pacer._kernel.ledger cimport can_book
from pacer._kernel.rules cimport paced_bid
from replay.engine.market cimport (
    Bill, count_win, deliver, fetch_for_round, hold, next_due, note_addresses, send, take_bill, told, value_at,
)
from replay.engine.outcomes cimport charge, charge_own_floors, floor_at
from replay.engine.rank cimport MAX_DEPTH, Podium, close_podium, enter_podium, open_podium, rank_portable
from replay.engine.unheld cimport (
    Entry, add_entry, bid_on_slate, book_slate, drop_holds, entry_at, fill_slate, fit_entries, make_holds,
    spare_money,
)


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
