# Bids with no holds, for as long as holds could make no difference.
#
# A hold only lowers what may be bid. While a campaign has far more money than all its open bids, none of them needs
# one, and a bid comes down to a few sums in a `Slate`. Each bid is also noted among the `Recent` ones, so the holds
# can be made afterwards if the money runs low. The account then is just as a live one would be.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from pacer._kernel.campaign cimport Account, flight_end, highest_bid, recount_held, unheld
from pacer._kernel.forecast.state cimport Sample
from pacer._kernel.forecast.tuning cimport ABSURD
from pacer._kernel.forecast.values cimport note_value
from pacer._kernel.holds cimport Holds, Slot, make_room, resize_ring, slot_of
from pacer._kernel.rules cimport THROTTLE, greater, lesser

cdef extern from *:
    const double BIDS_SHARE "0.45"  # of the money. Rounding to a whole tick can double a hold, so it is under half.


cdef struct Slate:  # two cache lines, which are all that the usual bid touches
    double until        # −∞ while every bid needs its account
    double divisor
    double max_value
    double ceiling
    double most_value
    double most_prices  # beyond these the round ends, or holds might matter
    int64_t last_id
    int64_t last_entry  # of its latest bid; this alone is kept while it has holds
    # The account's own, which are out of date there
    int64_t next_id
    Sample sample
    double values
    double prices
    double largest_bid
    double unbilled


cdef struct Standing:
    bint may_skip_holds
    bint skips_holds
    double retry_at  # while it has holds: when to see if it still needs them
    double noted_from  # its earlier bids are not among the recent ones
    double mark      # a bound on its open bids is the sum of those before this time and of those since
    double before_mark
    double since_mark


cdef struct Entry:
    double price  # 0 once its notice has come
    double time
    int64_t id
    int64_t earlier  # the same campaign's entry before it, or −1


cdef struct Recent:  # a ring of bids, which goes back for at least `seconds`
    Entry* entries
    int64_t count  # ever
    int64_t oldest  # that is still there
    int64_t capacity  # 0 or a power of two
    double seconds


cdef inline Entry* entry_at(const Recent* recent, int64_t number) noexcept nogil:
    return &recent.entries[number & (recent.capacity - 1)]


cdef inline bint fit_entries(Recent* recent, int64_t more, double now) noexcept nogil:
    """False if memory has run out."""
    cdef int64_t oldest = recent.count + more - recent.capacity, number
    cdef Recent grown = recent[0]
    if oldest <= recent.oldest:
        return True
    if oldest <= recent.count and now > entry_at(recent, oldest - 1).time + recent.seconds:
        recent.oldest = oldest
        return True
    grown.capacity = max(recent.capacity, 1)
    while grown.capacity < recent.count + more - recent.oldest:
        grown.capacity *= 2
    if (entries := <Entry*>malloc(grown.capacity * sizeof(Entry))) == NULL:
        return False
    grown.entries = entries
    for number in range(recent.oldest, recent.count):
        entry_at(&grown, number)[0] = entry_at(recent, number)[0]
    free(recent.entries)
    recent[0] = grown
    return True


cdef inline void add_entry(Recent* recent, Slate* slate, double price, double now, int64_t id) noexcept nogil:
    entry_at(recent, recent.count)[0] = Entry(price, now, id, slate.last_entry)
    slate.last_entry = recent.count
    recent.count += 1


cdef inline bint can_skip_holds(const Account* account, double bill_delay) noexcept nogil:
    """The others learn from their holds, share them with a group, or change their price from one bid to the next."""
    return (
        account.timed and account.member == NULL and account.pacer.limit == NULL and account.pacer.shader == NULL
        and account.pacer.rule != THROTTLE and bill_delay <= account.hold_seconds
        and not (account.automatic_holds or account.stops_unbilled or account.outgrown)
    )


cdef inline double bid_on_slate(Slate* slate, double value, double now, double own_floor) noexcept nogil:
    """What `offer` and `count_bid` come to for the usual bid, which takes an id. For any other it returns 0."""
    cdef double worth = lesser(value, slate.max_value), price = lesser(worth / slate.divisor, slate.ceiling)
    cdef double prices = slate.prices + price
    if not (
        now < slate.until and price > 0.0 and price >= own_floor and value <= ABSURD * slate.most_value
        and prices <= slate.most_prices and slate.next_id <= slate.last_id
    ):
        return 0.0
    note_value(&slate.sample, worth)
    slate.values += lesser(worth, slate.most_value)
    slate.prices, slate.largest_bid = prices, greater(price, slate.largest_bid)
    slate.unbilled += price
    slate.next_id += 1
    return price


cdef inline int64_t slate_bids(const Slate* slate, const Account* account) noexcept nogil:
    """Those that the account has not heard of."""
    return slate.next_id - account.holds.next_id


cdef inline void book_slate(const Slate* slate, Standing* standing, Account* account) noexcept nogil:
    """Bring the account up to date. To do so twice is harmless."""
    cdef int64_t bids = slate_bids(slate, account)
    account.counts.auctions += bids
    account.counts.bids += bids
    account.round.funded += bids
    account.round.holds += bids
    account.holds.next_id = account.holds.oldest = slate.next_id
    standing.since_mark += slate.prices - account.round.prices
    account.round.sample, account.round.values, account.round.prices = slate.sample, slate.values, slate.prices
    account.round.largest_hold, account.run.unbilled = slate.largest_bid, slate.unbilled


cdef inline double spare_money(Standing* standing, const Account* account) noexcept nogil:
    """How much more may be bid before holds could cut a bid, or make it wait for a whole one."""
    if account.run.clock > standing.mark + account.hold_seconds:
        standing.mark, standing.before_mark, standing.since_mark = account.run.clock, standing.since_mark, 0.0
    return BIDS_SHARE * unheld(account, True) - account.round.whole_bid - standing.before_mark - standing.since_mark


cdef inline void fill_slate(Slate* slate, const Account* account, double spare, bint bidding) noexcept nogil:
    slate.until = lesser(account.round.end, flight_end(account)) if bidding else -INFINITY
    slate.divisor, slate.max_value = account.pacer.learner.divisor, account.pacer.learner.max_value
    slate.ceiling, slate.most_value = highest_bid(account), account.round.most_value
    slate.most_prices = lesser(account.round.most_prices, account.round.prices + spare)
    slate.next_id = account.holds.next_id
    slate.last_id = slate.next_id - 1 + account.round.most_holds - account.round.holds
    slate.sample, slate.values, slate.prices = account.round.sample, account.round.values, account.round.prices
    slate.largest_bid, slate.unbilled = account.round.largest_hold, account.run.unbilled


cdef inline bint make_holds(Slate* slate, Standing* standing, Account* account, const Recent* recent) noexcept nogil:
    """Those that the account would have by now, once it is up to date. False if memory has run out."""
    cdef Holds* holds = &account.holds
    cdef int64_t number = slate.last_entry, oldest = holds.next_id, capacity = 4, id
    cdef const Entry* entry
    slate.until, standing.skips_holds, standing.retry_at = -INFINITY, False, account.round.end
    while number >= recent.oldest and not account.run.clock > entry_at(recent, number).time + account.hold_seconds:
        entry = entry_at(recent, number)
        oldest, number = entry.id if entry.price > 0.0 else oldest, entry.earlier
    while capacity <= holds.next_id - oldest:
        capacity *= 2
    if not resize_ring(holds, capacity):
        return False
    number = slate.last_entry
    for id in range(holds.next_id - 1, oldest - 1, -1):
        entry = entry_at(recent, number)
        slot_of(holds, id)[0], number = Slot(entry.price, 0.0, entry.time), entry.earlier
    # No bill comes twice in a replay, so which have come need not be known.
    holds.oldest = holds.marked_id = oldest
    holds.remembered = oldest & ~7
    if holds.billed_bytes:
        memset(holds.billed, 0, holds.billed_bytes)
    recount_held(account)
    return make_room(holds)


cdef inline void drop_holds(Slate* slate, Standing* standing, Account* account) noexcept nogil:
    """If there is money to spare for as many again, so that it will not soon need them back."""
    cdef int64_t id
    standing.retry_at = account.round.end
    standing.mark, standing.before_mark, standing.since_mark = account.run.clock, 0.0, 0.0
    if not (account.run.clock > standing.noted_from + account.hold_seconds and spare_money(standing, account) > 0.0):
        return
    for id in range(account.holds.oldest, account.holds.next_id):
        standing.before_mark += slot_of(&account.holds, id).price
    if spare_money(standing, account) > standing.before_mark:
        standing.skips_holds, account.holds.oldest = True, account.holds.next_id
        recount_held(account)
        fill_slate(slate, account, 0.0, False)
