# A limit on return: value won ÷ spend is to end at γ or above. It has a divisor of its own, the learner's
# `limit_divisor`, and the larger of that and 1+μ divides the bid.

from libc.stdint cimport int64_t
from libc.stdlib cimport free

from pacer._kernel.forecast.conversions cimport Conversions
from pacer._kernel.rules cimport THROTTLE, Learner, Rule, greater


cdef enum:
    OUTCOME_FIELDS = 14


cdef struct Outcomes:  # sums, which a worker reports in this order. v is a win's predicted value, and z its bill.
    double wins
    double predicted
    double predicted_squares  # only stored, like `assumed_squares`
    double spend
    double spend_squares
    double divided_spend     # Σ z × the divisor that won it
    double reported          # r, where a bill came with its value
    double reported_squares
    double reported_products  # Σ rv
    double surprises         # how many r were not v
    double assumed           # v, where it came with none
    double assumed_squares
    double late              # values that came by themselves
    double late_squares


cdef struct Worth:  # of the predictions, as of the last calibration. The first three are real value ÷ predicted.
    double ratio
    double recent
    double hopeful    # the most that the recent one could well be
    double total      # the value won, and still to come
    double doubtful   # how much of that may not be spent yet; ∞ while nothing has come, or reports have stopped
    double predicted  # what the total is for


cdef struct Recent:  # two of those sums, fading
    double predicted
    double divided_spend


cdef struct ReturnLimit:
    Outcomes totals
    double ratio    # γ
    double action   # the value of a conversion; 0 if it was not given
    double budget   # of the whole, or of four weeks if that is less
    double length   # of the horizon in auctions, or of the flight in seconds; times are in the same unit
    bint timed
    double began
    double time
    double forgiven  # added to the slack, so that a new γ is not held against earlier spend
    Recent recent
    Worth worth
    Conversions* conversions  # NULL while every value has been as predicted
    double next_fit  # the sum of predicted and reported value at which to calibrate again
    int64_t next_look  # the count of auctions at which to think again, if none has been won


cdef inline void add_win(
    Outcomes* sums, double predicted, double reported, double spend, double divisor
) noexcept nogil:
    """`reported` is −1 for none."""
    sums.wins += 1.0
    sums.predicted += predicted
    sums.predicted_squares += predicted * predicted
    sums.spend += spend
    sums.spend_squares += spend * spend
    sums.divided_spend += spend * divisor
    if reported < 0.0:
        sums.assumed += predicted
        sums.assumed_squares += predicted * predicted
    else:
        sums.reported += reported
        sums.reported_squares += reported * reported
        sums.reported_products += reported * predicted
        sums.surprises += reported != predicted


cdef inline double divisor_at(Rule rule, const Learner* learner, double multiplier) noexcept nogil:
    return learner.limit_divisor if rule == THROTTLE else greater(1.0 + multiplier, learner.limit_divisor)


cdef inline double real_value(const ReturnLimit* limit) noexcept nogil:
    return limit.totals.reported + limit.totals.late


cdef inline void free_limit(ReturnLimit* limit) noexcept nogil:
    if limit != NULL:
        free(limit.conversions)
    free(limit)


cdef void add_outcomes(Outcomes* totals, const Outcomes* news) noexcept nogil
cdef void keep_limit(
    ReturnLimit* limit, const Outcomes* news, double time, int64_t auctions, Rule rule, Learner* learner
) noexcept nogil
cdef void change_limit(ReturnLimit* limit, double ratio, Learner* learner) noexcept nogil
cdef void refund_spend(ReturnLimit* limit, double amount, Rule rule, Learner* learner) noexcept nogil
cdef void retract_value(ReturnLimit* limit, double amount, Rule rule, Learner* learner) noexcept nogil
cdef void disregard_time(
    ReturnLimit* limit, double start, double end, double now, Rule rule, Learner* learner
) noexcept nogil
