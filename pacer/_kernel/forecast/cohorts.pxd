# The record that costs and delays are estimated from: recent rounds one by one, and older ones merged.

from libc.math cimport INFINITY, exp, fabs, log
from libc.stdint cimport int64_t
from libc.string cimport memmove

from pacer._kernel.calendar cimport DAY
from pacer._kernel.forecast.delays cimport forget_delays
from pacer._kernel.forecast.state cimport COHORTS, Cohort, Forecast
from pacer._kernel.forecast.tuning cimport FADED, MOST_BILLS, PATIENT_HOLDS
from pacer._kernel.hints cimport rarely
from pacer._kernel.rules cimport greater, lesser

cdef extern from *:
    const double INSTANT "1e-3"  # seconds: what a cohort whose auctions all bear one time is taken to last


cdef inline Cohort* newest(Forecast* forecast) noexcept nogil:
    return &forecast.cohorts[forecast.cohort_count - 1]


cdef inline Cohort* cohort_at(Forecast* forecast, double time) noexcept nogil:
    """NULL for a bid from before the oldest."""
    cdef int64_t index = min(forecast.last_billed, forecast.cohort_count - 1)
    while rarely(index + 1 < forecast.cohort_count and forecast.cohorts[index + 1].start <= time):
        index += 1
    while rarely(index >= 0 and forecast.cohorts[index].start > time):
        index -= 1
    forecast.last_billed = max(index, 0)
    return NULL if index < 0 else &forecast.cohorts[index]


cdef inline double share_since(const Cohort* cohort, double time) noexcept nogil:
    if cohort.start >= time:
        return 1.0
    return greater((cohort.start + cohort.seconds - time) / cohort.seconds, 0.0) if cohort.seconds > 0.0 else 0.0


cdef inline void distrust_cohorts(Forecast* forecast, double start, double end) noexcept nogil:
    """By the share of each that lies in this time. The present round's is all of it, if any."""
    cdef Cohort* cohort
    cdef double within
    cdef int index
    for index in range(forecast.cohort_count):
        cohort = &forecast.cohorts[index]
        within = share_since(cohort, start) - share_since(cohort, end) if cohort.auctions > 0.0 else cohort.start < end
        cohort.trust = lesser(cohort.trust, 1.0 - within)


cdef inline void remove_cohort(Forecast* forecast, int index) noexcept nogil:
    forecast.cohort_count -= 1
    memmove(&forecast.cohorts[index], &forecast.cohorts[index + 1], (forecast.cohort_count - index) * sizeof(Cohort))


cdef inline bint drop_oldest(Forecast* forecast, double time, double hold_seconds) noexcept nogil:
    """If it has half faded, and no bill for it is likely to come. A day is kept in any case, to notice slower bills."""
    cdef double bills = 0.0, wait = PATIENT_HOLDS * greater(forecast.delays.longest, hold_seconds)
    cdef int index
    if time - forecast.cohorts[1].start < greater(wait, <double>DAY):
        return False
    for index in range(1, forecast.cohort_count):
        bills += forecast.cohorts[index].bills
    if not bills > 0.5 * FADED * MOST_BILLS:
        return False
    forget_delays(&forecast.delays, bills / (bills + forecast.cohorts[0].bills))
    remove_cohort(forecast, 0)
    return True


cdef inline void merge(Cohort* older, const Cohort* newer, double steepness) noexcept nogil:
    """At the level that gives the same cost. Only as much of each is kept as it is trusted beside the other."""
    cdef double trust = greater(older.trust, newer.trust), lowest = lesser(older.level, newer.level)
    cdef double first = older.trust / trust if trust > 0.0 else 1.0
    cdef double second = newer.trust / trust if trust > 0.0 else 1.0
    cdef double auctions = first * older.auctions + second * newer.auctions
    cdef double dear = first * older.auctions * exp(steepness * (lowest - older.level))
    dear += second * newer.auctions * exp(steepness * (lowest - newer.level))
    older.level = lowest - log(dear / auctions) / steepness if dear > 0.0 else greater(older.level, newer.level)
    older.seconds, older.auctions, older.trust = newer.start + newer.seconds - older.start, auctions, trust
    older.billed, older.bills = first * older.billed + second * newer.billed, first * older.bills + second * newer.bills


cdef inline void merge_closest(Forecast* forecast, double time) noexcept nogil:
    """The two neighbours that are shortest for their age, and most alike in cost."""
    cdef double least = INFINITY, loss, end, youngest = INSTANT + time - newest(forecast).start
    cdef double steepness = greater(forecast.costs.steepness, 1.0)
    cdef Cohort* older
    cdef int index, best = 0
    for index in range(forecast.cohort_count - 1):
        older = &forecast.cohorts[index]
        end = older[1].start + older[1].seconds
        loss = (end - older.start + INSTANT) / (time - end + youngest)
        loss *= 1.0 + 2.0 * steepness * fabs(older.level - older[1].level)
        if loss < least:
            least, best = loss, index
    merge(&forecast.cohorts[best], &forecast.cohorts[best + 1], steepness)
    remove_cohort(forecast, best + 1)


cdef inline void open_cohort(Forecast* forecast, double time, int64_t first_id, double hold_seconds) noexcept nogil:
    """There must be room for one more, up to `COHORTS`."""
    if forecast.cohort_count and not newest(forecast).auctions > 0.0:
        forecast.cohort_count -= 1
    if forecast.cohort_count == COHORTS and not drop_oldest(forecast, time, hold_seconds):
        merge_closest(forecast, time)
    forecast.cohorts[forecast.cohort_count] = Cohort(time, first_id, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
    forecast.cohort_count += 1


cdef inline void fill_cohort(Cohort* cohort, double seconds, double auctions, double level) noexcept nogil:
    cohort.seconds, cohort.auctions, cohort.level = seconds, auctions, level
