# Pacing by the clock. With no count of auctions, a round is a slice of time: its target is its share, by
# expected traffic, of what is left, and its spend is the bills that came in during it. The agent's rule then
# takes one step. Since targets come from what is left, any past shortfall or excess is spread over the rest.

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from pacer._kernel.rules cimport ADAM, ADAPTIVE, MU, OFTRL, PID, SGD, THROTTLE, Learner, Rule, greater, lesser, step


cdef enum:
    ROUNDS = 10000  # in a flight, or in each day of one with a daily budget


cdef struct Timetable:
    const double* times
    const double* progress
    const double* period_starts
    Py_ssize_t knots
    Py_ssize_t periods


cdef struct ClockRounds:
    double next_round   # the time at which the present round ends
    double round_time   # when it began
    double round_progress
    bint restart        # the present round teaches nothing: it spans a pause, a renewal or a new plan
    int64_t funded      # its auctions that met money to bid with
    int64_t unfunded
    double alarm        # bills of this much end it early
    double largest_hold  # made in it
    double whole_bid    # the largest of the last round that made any
    double calm_multiplier  # μ when holds last took little of what was left
    double usual_gap    # progress from one round to the next
    double counted      # progress of this period that saw traffic
    double skipped      # and that fell in gaps
    double longest_skip
    double headroom     # how far log(1+μ) may still rise before the last rise has shown in the bills
    double bills        # fading sums over recent bills
    double bill_sum
    double bill_square_sum
    double delay_sum
    double all_bill_squares


cdef inline Py_ssize_t span_at(const double* starts, Py_ssize_t spans, double time) noexcept nogil:
    """The last of the spans that starts by `time`, or the first."""
    cdef Py_ssize_t low = 0, middle
    while spans - low > 1:
        middle = (low + spans) // 2
        if starts[middle] <= time:
            low = middle
        else:
            spans = middle
    return low


cdef inline double traffic_in(const Timetable* table, Py_ssize_t knot) noexcept nogil:
    return (table.progress[knot + 1] - table.progress[knot]) / (table.times[knot + 1] - table.times[knot])


cdef inline double progress_at(const Timetable* table, double time) noexcept nogil:
    cdef Py_ssize_t knot = span_at(table.times, table.knots - 1, time)
    if time >= table.times[knot + 1]:
        return table.progress[knot + 1]
    return table.progress[knot] + traffic_in(table, knot) * greater(time - table.times[knot], 0.0)


cdef inline double round_seconds(const Timetable* table, Py_ssize_t period) noexcept nogil:
    return (table.period_starts[period + 1] - table.period_starts[period]) / <double>ROUNDS


cdef inline void note_bill(ClockRounds* rounds, double spend, double delay) noexcept nogil:
    rounds.bills += 1.0
    rounds.bill_sum += spend
    rounds.bill_square_sum += spend * spend
    rounds.delay_sum += delay
    rounds.all_bill_squares += spend * spend


cdef inline double typical_bill(const ClockRounds* rounds) noexcept nogil:
    return rounds.bill_square_sum / rounds.bill_sum


cdef inline double count_progress(ClockRounds* rounds, double gap, double ordinary_gap) noexcept nogil:
    """How much of a gap between rounds was the usual wait. The rest was an outage, and nobody's underspend."""
    rounds.usual_gap = greater(rounds.usual_gap, ordinary_gap)
    cdef double counted = lesser(gap, 8.0 * rounds.usual_gap)
    rounds.usual_gap += 0.1 * (counted - rounds.usual_gap)
    rounds.counted += counted
    rounds.skipped += gap - counted
    rounds.longest_skip = greater(rounds.longest_skip, gap - counted)
    return counted


cdef inline void learn_round(
    ClockRounds* rounds,
    Rule rule,
    Learner* learner,
    double step_scale,
    const Timetable* table,
    Py_ssize_t period,
    double now,
    double left,
    double held,
    double spend,
) noexcept nogil:
    """One step for the round that ends `now`. It began with `left` to spend, and was billed `spend`."""
    cdef double begins = table.period_starts[period], ends = table.period_starts[period + 1]
    cdef double progress = progress_at(table, now), final = progress_at(table, ends)
    cdef double whole = final - progress_at(table, begins)
    cdef double traffic = traffic_in(table, span_at(table.times, table.knots - 1, rounds.round_time))
    cdef double counted = count_progress(
        rounds, progress - rounds.round_progress, traffic * round_seconds(table, period)
    )
    cdef double to_come = final - progress + counted
    if left <= 0.0 or rounds.funded == 0 or to_come <= 0.0:
        return
    # One long gap is an outage. More are the way this traffic comes, so the rest will have them too.
    cdef double gaps = greater(rounds.skipped - rounds.longest_skip, 0.0)
    cdef double stretch = 1.0 + gaps / rounds.counted if rounds.counted > 0.0 else 1.0
    cdef double pace = left / to_come * stretch * whole  # what the whole period would cost at the planned rate
    cdef double target = lesser(pace * counted / whole, left)
    # Auctions that found all the money held say nothing about the price.
    cdef double underspend = target * rounds.funded / (rounds.funded + rounds.unfunded) - spend
    if rounds.unfunded == 0 and 8.0 * held < left:
        rounds.calm_multiplier = learner.multiplier

    # Overspending by 1/gain of the budget raises log(1+μ) by 1. Few bills are noisy, and slow bills make a
    # high gain swing, so both lower it. The first bills of all get a higher one, to find the scale quickly.
    cdef double gain = 200.0, delay = 0.0
    if rounds.bill_square_sum > 0.0:
        delay = rounds.delay_sum / rounds.bills
        gain = lesser(pace / sqrt(lesser(rounds.all_bill_squares, 0.5 * pace * typical_bill(rounds))), gain)
    if rule == ADAPTIVE:  # the three terms of adaptive_step, with rounds measured in traffic
        learner.memory.adaptive.rounds += ROUNDS * counted / whole
        gain = ROUNDS / learner.memory.adaptive.rounds + 0.1 * pace / sqrt(rounds.all_bill_squares)
        gain = lesser(gain + 0.5 * whole / to_come, 1000.0)
    elif step_scale > 0.0:
        gain *= step_scale
    gain = lesser(0.4 * (ends - begins) / delay, gain)
    if spend > 0.0:
        rounds.bills *= 0.99
        rounds.bill_sum *= 0.99
        rounds.bill_square_sum *= 0.99
        rounds.delay_sum *= 0.99
    cdef double unit = pace / gain
    rounds.alarm = 0.2 * unit
    cdef double step_size
    if step_scale > 0.0:
        # Bills for old bids keep coming after μ has risen. Answering them all would halt the campaign.
        rounds.headroom = lesser(rounds.headroom + 0.7 * (now - rounds.round_time) / delay, 0.7)
        underspend = lesser(greater(underspend, -rounds.headroom * unit), 0.5 * unit)
        rounds.headroom = lesser(rounds.headroom + underspend / unit, 0.7)
        step_size = lesser(gain * counted / whole, 0.5) if rule == ADAM or rule == MU else 1.0 / unit
        if rule != MU and rule != PID and rule != THROTTLE:  # those already work on log(1+μ)
            step_size *= 1.0 + learner.multiplier
        learner.step_size = step_size
    learner.target_spend = unit  # the scale of adam's guard
    step(SGD if rule == ADAPTIVE else rule, learner, underspend, underspend)
    if rule == OFTRL:  # the plan already carries old underspend, which the sum would count again
        learner.memory.anchor = greater(learner.memory.anchor, 0.0)
