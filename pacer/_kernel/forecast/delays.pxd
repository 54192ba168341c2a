# How late bills are. A bin's share is the bills seen in it ÷ the bills that are old enough to have shown that delay,
# so the estimate does not take the slow bills that are still out for losses.
#
#   In:   each bill's delay, and how many bills each cohort is expected to bring
#   Out:  the share of each cohort's bills that has come, and the mean delay

from libc.math cimport ldexp
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from pacer._kernel.forecast.state cimport COHORTS, DELAY_BINS, Cohort, Delays, Forecast
from pacer._kernel.forecast.tuning cimport FEW_BILLS, FRONTIER, TRIAL_SHARE
from pacer._kernel.rules cimport greater, lesser

cdef extern from *:
    const double LEAST_BILLS "0.1"  # in a bin that is fading, under which it is emptied


cdef struct Span:  # a share of all bills, which come evenly between two delays
    double low
    double high
    double share


cdef struct Lateness:
    int count
    Span spans[DELAY_BINS + 1]
    double longest
    double mean


cdef struct Arrivals:
    double bills  # that the estimate had to go by
    double delay  # their mean
    double shares[COHORTS]


cdef inline int bin_of(double delay) noexcept nogil:
    """By the exponent of the double, which is 1,023 from one second on."""
    cdef int64_t bits
    memcpy(&bits, &delay, 8)
    return min(max((bits >> 52) - 1022, 0), DELAY_BINS - 1)


cdef inline void note_delay(Delays* delays, double bills, double delay) noexcept nogil:
    cdef int index = bin_of(delay)
    delays.bills[index] += bills
    delays.mean[index] += (delay - delays.mean[index]) * bills / delays.bills[index]
    delays.longest = greater(delay, delays.longest)


cdef inline double seconds_reached(const Span* span, double age) noexcept nogil:
    """The integral, from 0 to `age`, of the share of the span that has passed."""
    if age >= span.high:
        return age - 0.5 * (span.low + span.high)
    return 0.5 * (age - span.low) * (age - span.low) / (span.high - span.low) if age > span.low else 0.0


cdef inline double reached(const Span* span, const Cohort* cohort, double time) noexcept nogil:
    """The share of the span that has passed, on average over the cohort's auctions."""
    cdef double oldest = time - cohort.start, youngest = oldest - cohort.seconds
    if youngest >= span.high:
        return 1.0
    if not oldest - youngest > 1e-6:
        return (oldest - span.low) / (span.high - span.low) if span.low < oldest < span.high else oldest >= span.high
    return (seconds_reached(span, oldest) - seconds_reached(span, youngest)) / (oldest - youngest)


cdef inline double arrived(const Lateness* lateness, const Cohort* cohort, double time) noexcept nogil:
    cdef double share = 0.0
    cdef int index
    if time - cohort.start - cohort.seconds >= lateness.longest:
        return 1.0
    for index in range(lateness.count):
        share += lateness.spans[index].share * reached(&lateness.spans[index], cohort, time)
    return lesser(share, 1.0)


cdef inline Span span_of(const Delays* delays, int index, double oldest) noexcept nogil:
    """The widest span within a bin that has its bills' mean, once the bids are old enough for that to be fair."""
    cdef double low = ldexp(0.5, index) if index else 0.0, high = delays.longest, mean = delays.mean[index]
    if index < DELAY_BINS - 1:
        high = lesser(ldexp(1.0, index), high)
    if oldest > 2.0 * high:
        low, high = greater(2.0 * mean - high, low), lesser(2.0 * mean - low, high)
    return Span(lesser(low, high), high, 0.0)


cdef inline const Cohort* first_real(const Forecast* forecast, const double* weights, double total) noexcept nogil:
    """Those before it bring too few bills to show how slow the slowest are, however old they may be."""
    cdef double bills = weights[0]
    cdef int index = 0
    while index + 1 < forecast.cohort_count and bills < lesser(FEW_BILLS, TRIAL_SHARE * total):
        index += 1
        bills += weights[index]
    return &forecast.cohorts[index]


cdef inline double fit_lateness(
    Lateness* lateness, const Forecast* forecast, const double* weights, double time, double hold_seconds
) noexcept nogil:
    """Returns how many bills it had to go by. With none, all are taken to come as their holds expire."""
    cdef const Delays* delays = &forecast.delays
    cdef double total = 0.0, bills = 0.0, shares = 0.0, frontier = 0.0, shown
    cdef Span* span
    cdef int index, cohort
    for cohort in range(forecast.cohort_count):
        total += weights[cohort]
    cdef double oldest = time - first_real(forecast, weights, total).start, frontier_from = oldest
    lateness.count, lateness.longest, lateness.mean = 0, 0.0, 0.0
    for index in range(DELAY_BINS):
        if not (delays.bills[index] > 0.0 and total > 0.0):
            continue
        span = &lateness.spans[lateness.count]
        span[0], shown = span_of(delays, index, oldest), total
        for cohort in range(forecast.cohort_count - 1, -1, -1):
            if time - forecast.cohorts[cohort].start - forecast.cohorts[cohort].seconds >= span.high:
                break
            shown -= weights[cohort] * (1.0 - reached(span, &forecast.cohorts[cohort], time))
        span.share = delays.bills[index] / greater(shown / total, 1e-9)
        if 2.0 * span.high > oldest:
            frontier, frontier_from = frontier + span.share, lesser(span.low, frontier_from)
        bills, shares, lateness.count = bills + delays.bills[index], shares + span.share, lateness.count + 1
    span = &lateness.spans[lateness.count]
    if bills == 0.0:
        span[0], shares, lateness.count = Span(hold_seconds, hold_seconds, 1.0), 1.0, 1
    elif oldest > 0.0 and (delays.longest > FRONTIER * oldest or (bills < FEW_BILLS and oldest < hold_seconds)):
        # Bills may still be coming for the very first bids. They go on at that rate for as long as a hold lasts
        # or, if they have already outlasted it, for as long again.
        if bills < FEW_BILLS:
            frontier, frontier_from = shares, 0.0
        span[0] = Span(oldest, hold_seconds if delays.longest <= hold_seconds else 2.0 * oldest, 0.0)
        if span.high > oldest:
            span.share = frontier * (span.high - oldest) / greater(oldest - frontier_from, (1.0 - FRONTIER) * oldest)
            shares, lateness.count = shares + span.share, lateness.count + 1
    for index in range(lateness.count):
        span = &lateness.spans[index]
        span.share /= shares
        lateness.longest = greater(span.high, lateness.longest)
        lateness.mean += span.share * 0.5 * (span.low + span.high)
    return bills


cdef inline void estimate_arrivals(
    Arrivals* arrivals, const Forecast* forecast, const double* expected, double time, double hold_seconds
) noexcept nogil:
    """`expected` is how many bills each cohort brings in all."""
    cdef Lateness lateness
    cdef int index
    arrivals.bills = fit_lateness(&lateness, forecast, expected, time, hold_seconds)
    arrivals.delay = lateness.mean if arrivals.bills else 0.0
    for index in range(forecast.cohort_count):
        arrivals.shares[index] = arrived(&lateness, &forecast.cohorts[index], time)


cdef inline double bills_later_than(const Delays* delays, double seconds) noexcept nogil:
    cdef double bills = 0.0
    cdef int index
    for index in range(DELAY_BINS):
        bills += delays.bills[index] * (delays.mean[index] > seconds)
    return bills


cdef inline void forget_delays(Delays* delays, double kept) noexcept nogil:
    """Keep this share of each bin."""
    cdef double longest = 0.0
    cdef int index
    for index in range(DELAY_BINS):
        delays.bills[index] *= kept if delays.bills[index] * kept >= LEAST_BILLS else 0.0
        if delays.bills[index] > 0.0:
            longest = ldexp(1.0, index) if index < DELAY_BINS - 1 else delays.longest
    delays.longest = lesser(longest, delays.longest)
