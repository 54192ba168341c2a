"""The best fixed multiplier in hindsight, found exactly.

Any fixed μ buys a prefix of a campaign's steps, in falling order of their ratios.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from pacer._kernel.ledger cimport Ledger, from_ticks, open_ledger
from pacer._kernel.rules cimport greater
from replay.engine.auction_format cimport AuctionFormat, read_format
from replay.logs._columns cimport cells_of, writable_cells_of
from replay.measures._steps cimport Step, checked_ledger, price_ticks

import numpy as np

from replay.measures._steps import STEP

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


cdef struct Part:
    const Step* steps
    const int64_t* starts


def solve(list parts not None, budgets not None, limits not None, auction, scales not None):
    """Each campaign's best multiplier for value, frontier, and value at each of `scales` times its budget.

    `parts` are pairs of steps and starts, in the log's order. A frontier is rows of (spend, value), from the best point
    for utility to the best for value. Returns the multipliers, the frontiers end to end, their sizes, and the curves.
    """
    cdef AuctionFormat format
    read_format(&format, auction)
    cdef Py_ssize_t campaigns = len(budgets), points = len(scales), part_count = len(parts), campaign, count, index
    # At second price every step adds utility as well as value, so the last point is best for both.
    cdef bint keep_frontier = format.pay_bid or format.slots > 1
    memory, counts = np.empty((part_count, sizeof(Part)), np.uint8), np.zeros(campaigns, np.int64)
    cdef Part* part = <Part*>writable_cells_of(memory, np.uint8, memory.shape)
    held = [(steps, np.array(starts)) for steps, starts in parts[:part_count]]
    for index, (steps, starts) in enumerate(held):
        part[index].steps = <const Step*>cells_of(steps, STEP, (len(steps),))
        part[index].starts = <const int64_t*>cells_of(starts, np.int64, (campaigns + 1,))
        if starts[0] < 0 or starts[campaigns] > len(steps) or np.any(np.diff(starts) < 0):
            raise ValueError("The starts do not fit the steps.")
        counts += np.diff(starts)
    # The frontiers' room is only reserved: few of its pages are ever touched.
    gathered, frontiers = np.empty(counts.max(), STEP), np.empty((campaigns + keep_frontier * counts.sum(), 2))
    multipliers, sizes, curves = np.empty(campaigns), np.empty(campaigns, np.int64), np.zeros((campaigns, points))
    cdef const double* budget = <const double*>cells_of(budgets, np.float64, (campaigns,))
    cdef const double* limit = <const double*>cells_of(limits, np.float64, (campaigns,))
    cdef const double* scale = <const double*>cells_of(scales, np.float64, (points,))
    cdef Step* own = <Step*>writable_cells_of(gathered, STEP, gathered.shape)
    cdef double* multiplier = <double*>writable_cells_of(multipliers, np.float64, (campaigns,))
    cdef int64_t* size = <int64_t*>writable_cells_of(sizes, np.int64, (campaigns,))
    cdef double* curve = <double*>writable_cells_of(curves, np.float64, curves.shape)
    cdef Search search
    search.frontier = <Point*>writable_cells_of(frontiers, np.float64, frontiers.shape)
    search.pay_bid, search.keep_frontier = format.pay_bid, keep_frontier
    for campaign in range(campaigns):
        checked_ledger(&search.ledger, budget[campaign])
    with nogil:
        for campaign in range(campaigns):
            count = gather(part, part_count, campaign, own)
            open_ledger(&search.ledger, budget[campaign])
            search.limit, search.points, search.random = limit[campaign], 0, 1
            search.value, search.last_taken, search.first_refused = 0.0, INFINITY, 0.0
            # A campaign with no money cannot bid, so it cannot have even what is free.
            if count and search.ledger.budget_ticks:
                descend(&search, own, count)
            if search.points == 0:
                extend_frontier(&search)
            multiplier[campaign], size[campaign] = best_multiplier(&search), search.points
            search.frontier += search.points
            if points and search.ledger.budget_ticks:
                trace_curve(&search, own, count, budget[campaign], scale, points, curve + campaign * points)
    return multipliers, frontiers[:sizes.sum()].copy(), sizes, curves


cdef Py_ssize_t gather(const Part* parts, Py_ssize_t part_count, Py_ssize_t campaign, Step* steps) noexcept nogil:
    cdef Py_ssize_t count = 0, index, more
    for index in range(part_count):
        more = parts[index].starts[campaign + 1] - parts[index].starts[campaign]
        memcpy(steps + count, parts[index].steps + parts[index].starts[campaign], more * sizeof(Step))
        count += more
    return count


cdef inline int64_t bin_of(double ratio) noexcept nogil:
    cdef int64_t bits
    memcpy(&bits, &ratio, 8)
    return bits >> BIN_SHIFT


cdef void trace_curve(
    const Search* search, const Step* steps, Py_ssize_t count, double budget, const double* scales, Py_ssize_t points,
    double* values,
) noexcept nogil:
    """The value that each of these rising multiples of the budget could buy, where a tie can be bought in part."""
    cdef Py_ssize_t index, point = 0, first = CURVE_BINS, last = 0
    cdef int64_t top = bin_of(1.0 + best_multiplier(search)) + CURVE_BINS // 2
    cdef Bin[CURVE_BINS] bins
    cdef Bin* own
    cdef double part, limit = search.limit
    cdef bint stops
    cdef Point reached = Point(0.0, 0.0), after
    for index in range(count):
        point = min(max(top - bin_of(steps[index].ratio), 0), CURVE_BINS - 1)
        first, last = min(first, point), max(last, point + 1)
    memset(bins + first, 0, max(last - first, 0) * sizeof(Bin))
    for index in range(count):
        own = &bins[min(max(top - bin_of(steps[index].ratio), 0), CURVE_BINS - 1)]
        own.value += steps[index].value
        own.least_ratio = min(own.least_ratio or INFINITY, steps[index].ratio)
        own.spend += (
            from_ticks(&search.ledger, steps[index].spend_ticks)
            if steps[index].spend_ticks <= search.ledger.budget_ticks else steps[index].value / steps[index].ratio
        )
    point = 0
    for index in range(first, last):
        if bins[index].least_ratio:
            after.value = reached.value + bins[index].value
            after.spend = after.value / bins[index].least_ratio if search.pay_bid else reached.spend + bins[index].spend
            if stops := breaks(limit, after.value, after.spend):  # so it buys only the part that keeps the limit
                part = greater(reached.value - limit * reached.spend, 0.0)
                part /= part + limit * after.spend - after.value
                after.spend = reached.spend + part * (after.spend - reached.spend)
                after.value = reached.value + part * bins[index].value
            while point < points and scales[point] * budget < after.spend:
                values[point] = reached.value + (after.value - reached.value) * (
                    (scales[point] * budget - reached.spend) / (after.spend - reached.spend)
                )
                point += 1
            reached = after
            if stops:
                break
    for index in range(point, points):
        values[index] = reached.value
