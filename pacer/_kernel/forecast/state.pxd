# What a campaign has learned. Each estimator in this folder keeps its own part of it.
#
# λ = 1+μ is the divisor, and a "level" is its logarithm.

from libc.stdint cimport int64_t, uint8_t
from libc.stdlib cimport free, realloc

from pacer._kernel.calendar cimport WEEK_HOURS


cdef enum:
    COHORTS = 14     # each about twice as long as the next, they span from one round to some days
    DELAY_BINS = 18  # under a second, and then doubling, up to 36 hours


cdef struct Cohort:  # the auctions of some consecutive rounds, and the bills that they have brought so far
    double start     # by the holds' clock, which never falls; on a horizon, in auctions
    int64_t first_id
    double billed
    float seconds
    float auctions
    float bills
    float level      # at which today's values would give the same bids
    float trust      # the share of it that counts as evidence


cdef struct Delays:  # of the cohorts' bills
    double bills[DELAY_BINS]
    float mean[DELAY_BINS]
    double longest


cdef struct Payments:  # the bills whose bids are known
    double bills
    double whole   # how many were for their whole bid
    double spend   # the others' sum
    double narrow  # the part of that which a slightly lower bid would have lost


cdef struct Costs:  # an auction costs `cost` × exp(−steepness × (its level − `level`))
    double level
    double cost
    double usual_cost    # the same, smoothed over about one bill
    double steepness
    double typical_bill
    double bills         # behind the estimate, and that of the pending spend
    double safe_level    # the lowest that has been tried of late, or that is known to be affordable
    Payments payments    # fading


cdef struct Sample:  # of log value
    double count
    double sum
    double squares


cdef struct Values:
    Sample usual     # fading
    Sample unusual   # since they began to differ from that
    double since     # when they did; after a jump, when that was
    double jumps     # fading
    bint settling    # they have jumped, and how far is not yet well known
    double sum       # fading sums over the holds made, and the auctions that they came from
    double holds
    double funded


cdef struct Later:  # the traffic expected after the present hour
    double auctions  # in hours that follow a learned profile
    double progress  # of the other hours, to be taken at the recent rate


cdef enum Sighting:  # the last of an hour of the week
    TRUSTED
    DOUBTED   # it was quiet, which may have been an outage. Its rate is that of the time before.
    TOO_EARLY  # it came before the first real traffic, so it can only bear a later quiet hour out


cdef struct Profile:
    float rates[WEEK_HOURS]  # −1 where there is none
    uint8_t sightings[WEEK_HOURS]


cdef struct Traffic:
    double auctions  # fading sums, whose ratio is the recent rate
    double progress
    double surge_seconds  # for how long the rate has been far over that; negative for far under
    double counted   # fading seconds with traffic, and in gaps within an hour
    double skipped
    double longest_skip
    double first_gap  # the longest while the rate was still rough
    double seen      # fading auctions, and how many the profile expected
    double expected
    double typical   # the profile's mean rate, and its highest
    double busiest
    double expected_rate  # in the present hour; −1 if unknown
    int64_t hour
    int64_t busy_hour    # the last that was not quiet
    double hour_auctions
    double hour_seconds  # how much of it is being watched
    bint hour_unwatched  # the campaign was paused or out of money, so its caller may have left it out
    bint surprised   # this hour was expected to be quiet, and is not
    Later today
    Later flight
    Profile* profile  # NULL until an hour has passed


cdef struct Pending:  # spent, but not yet billed
    double all
    double today


cdef struct Forecast:
    int64_t cohort_count  # the last is the present round's
    int64_t cohort_room
    int64_t last_billed   # where to start looking for the next bill's
    Cohort* cohorts       # it grows, so that an idle campaign stays small
    Delays delays
    Costs costs
    Values values
    Traffic traffic
    Pending pending
    bint started     # there is enough to forecast from
    bint warm        # the first multiplier was given
    double age       # the seconds that have had traffic; on a horizon, the auctions
    double round_began
    double round_seconds  # as planned
    double first_level
    double choked    # the recent share of auctions that found the money held
    double period_auctions
    double plan_auctions
    double to_come   # auctions, until the present plan ends
    double delay     # the bills' mean


cdef inline bint room_for_cohorts(Forecast* forecast, int64_t count) noexcept nogil:
    """False if memory has run out."""
    cdef Cohort* cohorts
    if count > forecast.cohort_room:
        cohorts = <Cohort*>realloc(forecast.cohorts, count * sizeof(Cohort))
        if cohorts == NULL:
            return False
        forecast.cohorts, forecast.cohort_room = cohorts, count
    return True


cdef inline void free_forecast(Forecast* forecast) noexcept nogil:
    if forecast != NULL:
        free(forecast.traffic.profile)
        free(forecast.cohorts)
    free(forecast)
