"""A campaign's auctions, bids and bills in the groups above it. None of it runs Python, so each call is atomic.

A group is an ordinary account that sees all its campaigns' auctions and bills. A campaign's value is divided by the
highest of its own divisor and its groups', its bid is cut to the least of their money, and it holds in every one.
Only the campaign knows which bills it has had, so it books each once in all of them.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memmove, memset

from pacer._kernel.account cimport (
    BOOKED, OVER_BID, REPEATED, admit, auction_time, bill, close_hold, open_hold, pass_over, readmit, release, settle,
    time_of_hold,
)
from pacer._kernel.campaign cimport Chain, Mark, biddable, chain_of, credible, groups_divisor, links_of, price_for
from pacer._kernel.days cimport KEPT_DAYS
from pacer._kernel.holds cimport is_open, make_room, slot_of
from pacer._kernel.ledger cimport can_book, from_ticks
from pacer._kernel.planner cimport note_odd_bills
from pacer._kernel.rules cimport lesser


# Auctions


cdef inline double step_down(Account* account, double value, double asked, double now, double most) noexcept nogil:
    """Count an auction at a level below those that left it the `most`. If they left nothing, it is no chance to buy."""
    if most == 0.0:
        return pass_over(account, 1, now)
    return lesser(admit(account, value, most, asked, now), most)


cdef double admit_member(Account* account, double value, double asked, double now, int64_t request) noexcept nogil:
    """As `admit`. Its groups count a `request` once, however many of their campaigns it has; 0 is always a new one."""
    cdef const Chain* chain = account.member.chain
    cdef double most = 0.0 if account.member.barred else INFINITY
    cdef double worth = lesser(value, account.pacer.learner.max_value)
    cdef Account* group
    cdef int level
    for level in range(chain.depth - 1, -1, -1):
        group = chain.groups[level]
        if request and request == group.member.request:
            most = lesser(credible(group, worth, group.member.request_money), most)
            continue
        most = step_down(group, worth, asked, auction_time(group, asked), most)
        if request and most > 0.0:
            group.member.request, group.member.request_money = request, biddable(group)
    return step_down(account, value, asked, now, most)


cdef double readmit_member(Account* account, double value, double asked, double now) noexcept nogil:
    cdef const Chain* chain = account.member.chain
    cdef double most = 0.0 if account.member.barred else INFINITY
    cdef double worth = lesser(value, account.pacer.learner.max_value)
    cdef int level
    for level in range(chain.depth - 1, -1, -1):
        most = lesser(readmit(chain.groups[level], worth, most, asked, auction_time(chain.groups[level], asked)), most)
    return lesser(readmit(account, value, most, asked, now), most)


cdef double member_price(Account* account, double value, double most, double floor, int segment) noexcept nogil:
    cdef double own = account.pacer.learner.divisor, highest = groups_divisor(account), price
    if highest <= own:
        return price_for(&account.pacer, value, most, floor, segment)
    account.pacer.learner.divisor = highest
    price = price_for(&account.pacer, value, most, floor, segment)
    account.pacer.learner.divisor = own
    return price


cdef double offer_member(
    Account* account, double value, double asked, double now, double floor, int segment
) noexcept nogil:
    return member_price(account, value, admit_member(account, value, asked, now, 0), floor, segment)


# Holds


cdef bint fit_links(Account* account, int depth) noexcept nogil:
    """Give the links the shape of the holds' ring, for so many groups. False if memory has run out."""
    cdef Member* member = account.member
    cdef Member fitted = member[0]
    cdef int64_t id
    fitted.capacity, fitted.stride = account.holds.capacity, max(depth, member.stride)
    fitted.links = <int64_t*>calloc(fitted.capacity * fitted.stride + 1, sizeof(int64_t))
    if fitted.links == NULL:
        return False
    for id in range(account.holds.oldest, account.holds.next_id if member.capacity else 0):
        memcpy(links_of(&fitted, id), links_of(member, id), member.stride * sizeof(int64_t))
    free(member.links)
    member[0] = fitted
    return True


cdef inline int32_t day_of(const Account* account) noexcept nogil:
    return <int32_t>(account.run.first_day + account.run.period)


cdef inline bint has_flight(const Account* account) noexcept nogil:
    return account.timed and not account.flightless


cdef inline bint needs_mark(const Account* account) noexcept nogil:
    cdef const Member* member = account.member
    cdef const Mark* last = &member.marks[member.mark_count - 1] if member.mark_count else NULL
    cdef int level
    if last == NULL or last.stint != member.chain.stint or (last.days[0] != day_of(account) and has_flight(account)):
        return True
    for level in range(member.chain.depth):
        if last.days[level + 1] != day_of(member.chain.groups[level]):
            return True
    return False


cdef bint add_mark(Account* account, int64_t first_id) noexcept nogil:
    """False if memory has run out."""
    cdef Member* member = account.member
    cdef const Chain* chain = member.chain
    cdef const Account* calendar = account
    cdef Mark* marks = member.marks
    cdef Mark mark
    cdef int level
    memset(&mark, 0, sizeof(Mark))
    for level in range(chain.depth):
        mark.days[level + 1] = day_of(chain.groups[level])
        calendar = calendar if has_flight(calendar) else chain.groups[level]
    mark.first_id, mark.stint, mark.days[0] = first_id, chain.stint, day_of(calendar)
    if member.mark_count == KEPT_MARKS or (member.mark_count and marks[0].days[0] < mark.days[0] - KEPT_DAYS):
        member.mark_count -= 1
        memmove(marks, marks + 1, member.mark_count * sizeof(Mark))
    elif (marks := <Mark*>realloc(marks, (member.mark_count + 1) * sizeof(Mark))) == NULL:
        return False
    marks[member.mark_count] = mark
    member.marks, member.mark_count = marks, member.mark_count + 1
    return True


cdef inline bint mark_next(Account* account) noexcept nogil:
    return not needs_mark(account) or add_mark(account, account.holds.next_id)


cdef inline bint room_in(const Chain* chain) noexcept nogil:
    cdef int level
    for level in range(chain.depth):
        if not make_room(&chain.groups[level].holds):
            return False
    return True


cdef inline bint make_group_room(Account* account) noexcept nogil:
    cdef const Member* member = account.member
    if member.capacity != account.holds.capacity or member.stride < member.chain.depth:
        if not fit_links(account, member.chain.depth):
            return False
    return room_in(member.chain) and mark_next(account)


cdef inline void hold_in(const Account* account, int64_t* links, double price, double value) noexcept nogil:
    cdef const Chain* chain = account.member.chain
    cdef int level
    value = lesser(value, account.pacer.learner.max_value)
    for level in range(chain.depth):
        links[level] = open_hold(chain.groups[level], price, value, chain.groups[level].run.clock, 0.0, 0)


cdef int64_t hold_for_member(
    Account* account, double price, double value, double now, double floor, int segment
) noexcept nogil:
    """As `open_hold`, but −1 if memory has run out."""
    if not make_group_room(account):
        return -1
    hold_in(account, links_of(account.member, account.holds.next_id), price, value)
    return open_hold(account, price, value, now, floor, segment)


cdef inline void release_in(const Chain* chain, const int64_t* links) noexcept nogil:
    cdef int level
    for level in range(chain.depth):
        release(chain.groups[level], links[level], -1.0)


cdef bint release_member(Account* account, int64_t id, double min_to_win) noexcept nogil:
    cdef const Chain* chain = chain_of(account.member, id)
    if is_open(&account.holds, id):
        release_in(chain, links_of(account.member, id))
    return release(account, id, min_to_win)


# Bills


cdef int64_t hold_on(const Account* group, const Mark* mark, int level) noexcept nogil:
    """An id of the mark's day in this group; or with no mark, of the earliest day."""
    cdef int64_t index, period = 0 if mark == NULL else mark.days[level + 1] - group.run.first_day
    if mark != NULL and period >= group.run.period:
        return group.holds.next_id
    for index in range(group.past_day_count - 1, -1, -1):
        if group.past_days[index].period <= period:
            return group.past_days[index].first_id
    return 0


cdef inline void bill_in(Chain* chain, Mark* mark, const int64_t* links, double spend, double delay) noexcept nogil:
    """A bill whose hold is gone has no `links`. A link is 0 if the hold is older than its fleet's knowledge of it."""
    cdef Account* group
    cdef double bid, bid_time, amount
    cdef int64_t id
    cdef int level
    chain.spent += spend
    if mark != NULL:
        mark.spent += spend
    for level in range(chain.depth):
        group, id = chain.groups[level], 0 if links == NULL else links[level]
        bid, bid_time = 0.0, group.run.clock + group.run.setback - delay
        if is_open(&group.holds, id):
            bid, bid_time = slot_of(&group.holds, id).price, slot_of(&group.holds, id).time
            close_hold(group, id)
        # A bill that its ledger cannot count is many times its budget, and as much as it can count says the same.
        amount = spend if can_book(&group.pacer.ledger, spend) else (
            from_ticks(&group.today, max(<int64_t>7e18 - group.pacer.ledger.spent_ticks, 0))
        )
        bill(group, id or hold_on(group, mark, level), amount, bid, bid_time, delay)


cdef void note_odd_bill_in(const Chain* chain, bint over_bid) noexcept nogil:
    cdef int level
    for level in range(chain.depth):
        note_odd_bills(chain.groups[level], not over_bid, over_bid)


cdef inline Mark* mark_of(const Member* member, const Chain* chain, int64_t id) noexcept nogil:
    """NULL once it is forgotten."""
    cdef int index = member.mark_count - 1
    while index >= 0 and member.marks[index].first_id > id:
        index -= 1
    return &member.marks[index] if index >= 0 and member.marks[index].stint == chain.stint else NULL


cdef Settled settle_member(
    Account* account, int64_t id, double spend, double value, double min_to_win, double now
) noexcept nogil:
    cdef Chain* chain = chain_of(account.member, id)
    cdef const int64_t* links = links_of(account.member, id) if chain.depth and is_open(&account.holds, id) else NULL
    cdef double time = now + account.run.setback, delay = time - time_of_hold(account, id, time)
    cdef Settled settled = settle(account, id, spend, value, min_to_win, now)
    if settled != REPEATED:
        bill_in(chain, mark_of(account.member, chain, id), links, spend, delay)
        if settled != BOOKED:
            note_odd_bill_in(chain, settled == OVER_BID)
    return settled


# A `bid` that waits for its `observe` has no hold of its own, and an ordinary one in each group


cdef bint open_in_groups(Account* account, double price, double value) noexcept nogil:
    """False if memory has run out."""
    cdef Member* member = account.member
    if price > 0.0:
        if not (room_in(member.chain) and mark_next(account)):
            return False
        hold_in(account, member.open_links, price, value)
        member.open_chain = member.chain
    return True


cdef void finish_in_groups(Account* account, double spend, double bid) noexcept nogil:
    cdef Member* member = account.member
    cdef int64_t id = account.holds.next_id
    if member.open_chain != NULL:
        if spend > 0.0:
            bill_in(member.open_chain, mark_of(member, member.open_chain, id), member.open_links, spend, 0.0)
            if spend > bid:
                note_odd_bill_in(member.open_chain, True)
        else:
            release_in(member.open_chain, member.open_links)
    elif spend > 0.0 and bid == 0.0:  # any other bid was made before it joined
        mark_next(account)
        bill_in(member.chain, mark_of(member, member.chain, id), NULL, spend, 0.0)
        note_odd_bill_in(member.chain, True)
    member.open_chain = NULL
