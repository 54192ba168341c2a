"""The best fixed multiplier in hindsight, found exactly.

Hold the rivals' bids as they were. As 1+μ falls past value ÷ price to beat, a campaign gains that auction,
or a better slot in it: one `Step`. Any fixed μ buys a prefix of the steps in falling order of that ratio.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy, memset

from pacer._kernel.ledger cimport Ledger, from_ticks, open_ledger, to_ticks
from pacer._kernel.rules cimport greater
from replay.engine.auction_format cimport AuctionFormat, read_format
from replay.logs._columns cimport Columns, cells_of, writable_cells_of

import numpy as np

STEP = np.dtype([("ratio", np.float64), ("value", np.float64), ("spend_ticks", np.int64)])

cdef packed struct Step:
    double ratio
    double value
    int64_t spend_ticks

cdef struct Point:
    double spend
    double value

cdef enum:
    CURVE_BINS = 512  # of ratios, 32 to a doubling, around the best multiplier's
    BIN_SHIFT = 47    # leaves a double's exponent and five bits more

cdef struct Bin:
    double spend
    double value
    double least_ratio

cdef struct Search:
    Ledger ledger  # its spent_ticks are those of the steps taken
    bint pay_bid
    bint keep_frontier
    double limit          # on return; 0 for none
    double value
    double last_taken     # the lowest ratio bought
    double first_refused  # the highest ratio that does not fit; 0 if all do
    Point* frontier
    Py_ssize_t points
    uint64_t random


cdef inline int64_t price_ticks(const Ledger* ledger, double price) noexcept nogil:
    """Prices beyond the budget all count as just beyond it, so that no sum overflows."""
    if price * ledger.ticks_per_unit > 2e18:
        return ledger.budget_ticks + 1
    return min(to_ticks(ledger, price), ledger.budget_ticks + 1)


cdef void visit_steps(
    Columns log,
    const AuctionFormat* format,
    const double* top_bids,
    const int32_t* top_rows,
    const Ledger* ledgers,
    int64_t* cursors,
    Step* steps,
) noexcept nogil:
    """Advance each campaign's cursor once for each of its steps, and write the step there if asked to."""
    cdef int depth = format.slots + 1, slot, rival, own
    cdef Py_ssize_t auction, row, first
    cdef const double* top
    cdef const int32_t* rows
    cdef double reserve, least, value, price, cheapest
    cdef int64_t ticks, ticks_before
    cdef int32_t campaign
    cdef Step* step
    for auction in range(log.auctions):
        top, rows, first = top_bids + auction * depth, top_rows + auction * depth, log.starts[auction]
        reserve = log.reserve[auction] if log.reserve != NULL else 0.0
        cheapest = greater(top[depth - 1], reserve)
        for row in range(first, log.starts[auction + 1]):
            value = log.value[row]
            if value < cheapest or value <= 0.0:
                continue
            campaign = log.campaign[row]
            own = depth
            for slot in range(depth):
                if rows[slot] == row - first and top[slot] > 0.0:
                    own = slot
            ticks_before = 0
            least = reserve if log.own_floor == NULL else greater(log.own_floor[row], reserve)
            for slot in range(format.slots - 1, -1, -1):
                rival = slot + (own <= slot)
                price = greater(top[rival], least)
                # Even μ = 0 loses a tie with an earlier row.
                if value < price or (value == top[rival] and rows[rival] < row - first):
                    break
                if steps != NULL:
                    paid = least if format.one_bidder else price
                    ticks = price_ticks(&ledgers[campaign], format.click_rates[slot] * paid)
                    step = &steps[cursors[campaign]]
                    step.ratio = value / price if price > 0.0 else INFINITY
                    step.value = (format.click_rates[slot] - format.click_rates[slot + 1]) * value
                    step.spend_ticks = ticks - ticks_before
                    ticks_before = ticks
                cursors[campaign] += 1


def steps_by_campaign(Columns log not None, auction, top_bids not None, top_rows not None, budgets not None):
    """Every campaign's steps, in the log's order, and where each campaign's begin."""
    cdef AuctionFormat format
    read_format(&format, auction)
    cdef const double* top = <const double*>cells_of(top_bids, np.float64, (log.auctions, format.slots + 1))
    cdef const int32_t* rows = <const int32_t*>cells_of(top_rows, np.int32, (log.auctions, format.slots + 1))
    cdef const double* budget = <const double*>cells_of(budgets, np.float64, (log.campaigns,))
    memory, counts = np.empty(log.campaigns * sizeof(Ledger), np.uint8), np.zeros(log.campaigns, np.int64)
    cdef Ledger* ledgers = <Ledger*>writable_cells_of(memory, np.uint8, memory.shape)
    cdef int64_t* cursors = <int64_t*>writable_cells_of(counts, np.int64, counts.shape)
    cdef Py_ssize_t campaign
    for campaign in range(log.campaigns):
        checked_ledger(&ledgers[campaign], budget[campaign])

    with nogil:
        visit_steps(log, &format, top, rows, ledgers, cursors, NULL)
    starts = np.concatenate([[0], np.cumsum(counts)])
    found = np.empty(starts[log.campaigns] + 1, STEP)
    cdef Step* steps = <Step*>writable_cells_of(found, STEP, found.shape)
    counts[:] = starts[:log.campaigns]
    with nogil:
        visit_steps(log, &format, top, rows, ledgers, cursors, steps)
    return found[:starts[log.campaigns]], starts


cdef int checked_ledger(Ledger* ledger, double budget) except -1:
    if not (budget == 0.0 or 1e-100 <= budget <= 1e100):
        raise ValueError(f"{budget!r} is not a budget.")
    open_ledger(ledger, budget)
    return 0


cdef inline Point position(const Search* search) noexcept nogil:
    if search.pay_bid:
        return Point(search.value / search.last_taken, search.value)
    return Point(from_ticks(&search.ledger, search.ledger.spent_ticks), search.value)


cdef inline void extend_frontier(Search* search) noexcept nogil:
    """Keep the upper convex hull of (spend, value): every mix of value and utility is best at a corner."""
    cdef Point new = position(search), last, before
    while search.points >= 2:
        last, before = search.frontier[search.points - 1], search.frontier[search.points - 2]
        if (
            (last.value - before.value) * (new.spend - last.spend)
            > (new.value - last.value) * (last.spend - before.spend)
        ):
            break
        search.points -= 1
    # While utility still rises, the earlier corners are best for no mix.
    if search.points and new.value - new.spend >= search.frontier[0].value - search.frontier[0].spend:
        search.points = 0
    search.frontier[search.points] = new
    search.points += 1


cdef inline bint breaks(double limit, double value, double spend) noexcept nogil:
    """Not by mere rounding."""
    return value < limit * spend * (1.0 - 1e-9)


cdef bint take(Search* search, const Step* steps, Py_ssize_t count) noexcept nogil:
    """Buy all of these steps if they fit the budget together, else none."""
    cdef double value = 0.0, lowest = search.last_taken
    cdef int64_t ticks = search.ledger.spent_ticks
    cdef Py_ssize_t index
    for index in range(count):
        value += steps[index].value
        lowest = min(lowest, steps[index].ratio)
        ticks = min(ticks + steps[index].spend_ticks, search.ledger.budget_ticks + 1)
    value += search.value
    if search.pay_bid:
        ticks = price_ticks(&search.ledger, value / lowest)
    if ticks > search.ledger.budget_ticks or breaks(search.limit, value, from_ticks(&search.ledger, ticks)):
        return False
    search.value, search.last_taken, search.ledger.spent_ticks = value, lowest, ticks
    return True


cdef bint descend(Search* search, Step* steps, Py_ssize_t count) noexcept nogil:
    """Buy steps from the highest ratio down, sorting only as far as needed. True if they all fit."""
    cdef Py_ssize_t above, below, index
    cdef double pivot
    while count > 0:
        search.random = search.random * 6364136223846793005ULL + 1442695040888963407ULL
        pivot = steps[(search.random >> 24) % <uint64_t>count].ratio
        above, below, index = 0, count, 0
        while index < below:
            if steps[index].ratio > pivot:
                steps[index], steps[above] = steps[above], steps[index]
                above += 1
                index += 1
            elif steps[index].ratio < pivot:
                below -= 1
                steps[index], steps[below] = steps[below], steps[index]
            else:
                index += 1
        if search.keep_frontier or not take(search, steps, above):
            if not descend(search, steps, above):
                return False
        if not take(search, steps + above, below - above):
            search.first_refused = pivot
            return False
        if search.keep_frontier:
            extend_frontier(search)
        steps += below
        count -= below
    return True


cdef inline double best_multiplier(const Search* search) noexcept nogil:
    """A range of μ buys the same steps. Its middle is the safest from rounding at either end."""
    cdef double lowest = greater(search.first_refused, 1.0)
    if search.pay_bid and search.value > 0.0:
        lowest = greater(lowest, search.limit)
        lowest = greater(lowest, search.value / from_ticks(&search.ledger, search.ledger.budget_ticks))
    if search.first_refused == 0.0 and lowest == 1.0:
        return 0.0
    if search.last_taken == INFINITY:
        return 2.0 * lowest - 1.0
    return greater(0.5 * (lowest + search.last_taken) - 1.0, 0.0)


def solve(steps, double budget, double limit, auction):
    """One campaign's best multiplier for value, and its frontier as rows of (spend, value).

    The frontier runs from the best point for utility to the best for value. `steps` is reordered.
    """
    cdef AuctionFormat format
    cdef Search search
    cdef Py_ssize_t count = len(steps)
    cdef Step* first = <Step*>writable_cells_of(steps, STEP, (count,))
    read_format(&format, auction)
    checked_ledger(&search.ledger, budget)
    search.pay_bid, search.limit = format.pay_bid, limit
    # At second price every step adds utility as well as value, so the last point is best for both.
    search.keep_frontier = format.pay_bid or format.slots > 1
    frontier = np.empty((1 + count * search.keep_frontier, 2))
    search.frontier, search.points = <Point*>writable_cells_of(frontier, np.float64, frontier.shape), 0
    search.value, search.last_taken, search.first_refused, search.random = 0.0, INFINITY, 0.0, 1
    with nogil:
        # A campaign with no money cannot bid, so it cannot have even what is free.
        if count and search.ledger.budget_ticks:
            descend(&search, first, count)
        if search.points == 0:
            extend_frontier(&search)
    return best_multiplier(&search), frontier[:search.points].copy()


cdef inline int64_t bin_of(double ratio) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, &ratio, 8)
    return bits >> BIN_SHIFT


def value_curve(steps, double budget, double limit, double multiplier, auction, scales):
    """The value that each of these rising multiples of the budget could buy, where a tie can be bought in part."""
    cdef Py_ssize_t count = len(steps), points = len(scales), index, point = 0
    cdef const Step* step = <const Step*>cells_of(steps, STEP, (count,))
    cdef const double* scale = <const double*>cells_of(scales, np.float64, (points,))
    curve = np.zeros(points)
    cdef double* values = <double*>writable_cells_of(curve, np.float64, (points,))
    cdef bint pay_bid = auction.kind == "first-price"
    cdef int64_t top = bin_of(1.0 + multiplier) + CURVE_BINS // 2
    cdef Bin[CURVE_BINS] bins
    cdef Bin* own
    cdef double part
    cdef bint stops
    cdef Point reached = Point(0.0, 0.0), after
    cdef Ledger ledger
    checked_ledger(&ledger, budget)
    if not ledger.budget_ticks:
        return curve
    with nogil:
        memset(bins, 0, sizeof(bins))
        for index in range(count):
            own = &bins[min(max(top - bin_of(step[index].ratio), 0), CURVE_BINS - 1)]
            own.value += step[index].value
            own.least_ratio = min(own.least_ratio or INFINITY, step[index].ratio)
            own.spend += (
                from_ticks(&ledger, step[index].spend_ticks) if step[index].spend_ticks <= ledger.budget_ticks
                else step[index].value / step[index].ratio
            )
        for index in range(CURVE_BINS):
            if bins[index].least_ratio:
                after.value = reached.value + bins[index].value
                after.spend = after.value / bins[index].least_ratio if pay_bid else reached.spend + bins[index].spend
                if stops := breaks(limit, after.value, after.spend):  # so it buys only the part that keeps the limit
                    part = greater(reached.value - limit * reached.spend, 0.0)
                    part /= part + limit * after.spend - after.value
                    after.spend = reached.spend + part * (after.spend - reached.spend)
                    after.value = reached.value + part * bins[index].value
                while point < points and scale[point] * budget < after.spend:
                    values[point] = reached.value + (after.value - reached.value) * (
                        (scale[point] * budget - reached.spend) / (after.spend - reached.spend)
                    )
                    point += 1
                reached = after
                if stops:
                    break
        for index in range(point, points):
            values[index] = reached.value
    return curve
