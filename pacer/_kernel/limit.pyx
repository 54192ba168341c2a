"""Sets the divisor that keeps a limit on return. docs/limits.md explains the method."""

from libc.math cimport INFINITY, exp, fabs, pow, sqrt
from libc.stdlib cimport calloc
from libc.string cimport memset

from pacer._kernel.forecast.conversions cimport (
    LAGS, Calibration, calibrate, disregard_spans, note_report, ripen, take_back_value,
)
from pacer._kernel.forecast.tuning cimport (
    CREDIT, CREDIT_DOUBT, FIRST_TRUST, GIANT, HASTE, HOPE_SHARE, LAST_STEP, LAST_STRETCH, LATER_TRUST, LEAST_STEEPNESS,
    LONGEST_SCALE, LOOK_AUCTIONS, MOST_REPAYING, MOST_STEEPNESS, NEWTON_STEPS, OPTIMISM, PAID_WINS, PENDING_DOUBT,
    PENDING_SHARE, PROOF_RAISE, PROOF_SHARE, PROOF_WINS, RECENT_WINS, REFIT_CONVERSIONS, REFIT_SHARE, REPAYABLE,
    SILENT_CONVERSIONS, SMALL_WIN, STALL_RUNS, STARVED, TRUSTED_CONVERSIONS, UNLUCKY_CONVERSIONS, WHOLE_PRICE,
    WINS_PER_STEP,
)
from pacer._kernel.rules cimport lesser, set_divisor

cdef double MOST_DIVISOR = 1e100
cdef double TRACE = 1e-140  # of late value, which is left when all is retracted, since values still come that way


cdef void add_outcomes(Outcomes* totals, const Outcomes* news) noexcept nogil:
    cdef size_t index
    for index in range(<size_t>OUTCOME_FIELDS):
        (<double*>totals)[index] = lesser((<double*>totals)[index] + (<const double*>news)[index], 1e300)


cdef inline double scale_of(const ReturnLimit* limit) noexcept nogil:
    return lesser(limit.length, LONGEST_SCALE) if limit.timed else limit.length


cdef double share_left(const ReturnLimit* limit) noexcept nogil:
    cdef double past = greater(limit.time - limit.began, 1e-9), ahead = greater(limit.length - limit.time, 0.0)
    ahead = lesser(ahead, scale_of(limit))
    return greater(ahead / (past + ahead), LAST_STRETCH)


# What the wins are worth


cdef inline double taken_on_trust(const Outcomes* sums) noexcept nogil:
    """A bill that came with no value counts as its prediction, until any value comes by itself."""
    return sums.assumed if sums.late == 0.0 else 0.0


cdef double unit_of(const Outcomes* sums) noexcept nogil:
    """One report's worth of noise: a conversion's value, or about one win's for reports that follow the predictions."""
    cdef double real = sums.reported + sums.late, squares = sums.reported_squares + sums.late_squares
    cdef double noise = squares - real / (sums.predicted - taken_on_trust(sums)) * sums.reported_products
    return greater(greater(noise, squares / (sums.wins + 1.0)) / real, 1e-150)


cdef void note_news(ReturnLimit* limit, const Outcomes* news) noexcept nogil:
    """After they are added to the totals. The record begins with the first value that was not as predicted."""
    cdef const Outcomes* sums = &limit.totals
    cdef double predicted = news.predicted - news.assumed * (sums.late == 0.0), value = news.reported + news.late
    if limit.conversions == NULL:
        limit.conversions = <Conversions*>calloc(1, sizeof(Conversions))
        if limit.conversions == NULL:
            return
        limit.conversions.time = limit.conversions.last_report = limit.began
        limit.conversions.opened = -INFINITY
        predicted, value = sums.predicted - taken_on_trust(sums), real_value(limit)
        limit.next_fit = 0.0
    elif 0.0 < news.late == sums.late:
        predicted += sums.assumed - news.assumed
    limit.conversions.fresh += predicted
    if value > 0.0:
        ripen(limit.conversions, limit.time, scale_of(limit))
        note_report(limit.conversions, value, limit.began, scale_of(limit), limit.worth.ratio, unit_of(sums))


cdef inline double doubt(double trust, double loss) noexcept nogil:
    """1 while the loss is within what the predictions are trusted for, and then falling."""
    return greater(trust / loss * (trust / loss), 1e-100) if loss > trust else 1.0


cdef double starving(const ReturnLimit* limit, double left) noexcept nogil:
    """How much higher to bid, since predictions that are far too low would win too little ever to show it."""
    if limit.budget == INFINITY:
        return 0.0
    cdef double lack = greater(1.0 - limit.totals.spend / (STARVED * limit.budget * (1.0 - left) + 1e-300), 0.0)
    return PROOF_RAISE * left * lack * lesser((1.0 - left) / PROOF_SHARE, 1.0)


cdef Worth worth_of(ReturnLimit* limit) noexcept nogil:
    """There must be a record of conversions."""
    cdef const Outcomes* sums = &limit.totals
    cdef double left = share_left(limit), real = real_value(limit), ratio, hope
    cdef double trust = limit.ratio * limit.budget * (FIRST_TRUST + LATER_TRUST * (1.0 - left)) + 1e-150
    if limit.budget == INFINITY:  # with no budget to take a share of, it goes by the size of a conversion
        trust = UNLUCKY_CONVERSIONS * (limit.action or (unit_of(sums) if real > TRACE else INFINITY))
    ripen(limit.conversions, limit.time, scale_of(limit))
    if not real > TRACE:
        ratio = doubt(greater(trust, UNLUCKY_CONVERSIONS * limit.action), limit.conversions.silent[0])
        hope = starving(limit, left) * greater(1.0 - sums.wins / PROOF_WINS, 0.0)
        return Worth(1.0, ratio, ratio * (1.0 + hope), 0.0, INFINITY, sums.predicted)
    cdef Calibration known = calibrate(
        limit.conversions, limit.began, scale_of(limit), limit.worth.ratio, unit_of(sums), LAGS if sums.late else 1
    )
    cdef double recent = known.recent * doubt(trust, known.ratio * known.overdue)
    cdef double total = real - known.disregarded_value + known.ratio * (known.unripe + known.excused)
    hope = OPTIMISM * left / sqrt(known.seen + TRUSTED_CONVERSIONS)
    hope += starving(limit, left) * lesser(OPTIMISM / sqrt(known.seen), 1.0)
    cdef bint stopped = known.ratio * known.overdue > SILENT_CONVERSIONS * unit_of(sums)
    cdef double doubtful = (PENDING_DOUBT * known.error + PENDING_SHARE * left) * known.ratio * known.unripe
    return Worth(
        known.ratio, recent, recent * (1.0 + hope), total + taken_on_trust(sums), INFINITY if stopped else doubtful,
        sums.predicted,
    )


cdef void refit(ReturnLimit* limit) noexcept nogil:
    cdef const Outcomes* sums = &limit.totals
    cdef double all = sums.predicted + sums.reported
    if limit.conversions != NULL:
        limit.worth = worth_of(limit)
        limit.next_fit = all
        if real_value(limit) > TRACE:
            limit.next_fit += lesser(REFIT_SHARE * all, REFIT_CONVERSIONS * unit_of(sums))


cdef inline double value_won(const ReturnLimit* limit) noexcept nogil:
    return limit.worth.total + limit.worth.recent * (limit.totals.predicted - limit.worth.predicted)


# The divisor


cdef double balancing_divisor(
    double start, double level, double usual, double steepness, double slack, double most
) noexcept nogil:
    """Newton's method in log d, for d = level × (1 − slack × (d ÷ usual)ᵏ). With no root it gives the `most`."""
    cdef double divisor = lesser(start, most if slack < 0.0 else level), used, slope, step
    cdef int _
    for _ in range(<int>NEWTON_STEPS):
        used = slack * pow(divisor / usual, steepness)
        slope = divisor + level * steepness * used
        if not slope > 0.0:
            return most
        step = lesser(greater((level * (1.0 - used) - divisor) / slope, -1.0), 1.0)
        if fabs(step) < LAST_STEP:  # as it nearly always is after one win
            return lesser(divisor * (1.0 + step), most)
        divisor = lesser(divisor * exp(step), most)
    return divisor


cdef double divisor_for(const ReturnLimit* limit, double present) noexcept nogil:
    """The one at which the slack so far, and that to come, would be used up by the end.

    At the divisor `even`, a win that pays its whole bid just keeps the limit. Wins pay a share p of their bids, so
    those at a divisor d return d ÷ (p × even) of the limit. The slack is used up where

        d = p × even × (1 − slack ÷ what the spend to come at d will owe)

    At second price, a bid under that of `even` would only lose wins that make up a shortfall. So it is never made.
    """
    cdef const Outcomes* sums = &limit.totals
    cdef const Worth* worth = &limit.worth
    cdef double left = share_left(limit), owed = limit.ratio * sums.spend, even = limit.ratio / worth.hopeful
    if not (sums.spend > 0.0 and limit.recent.predicted > 0.0) or worth.doubtful == INFINITY:
        return even
    cdef double seen = limit.recent.divided_spend / limit.recent.predicted
    cdef double paid = (seen * sums.wins + PAID_WINS) / (sums.wins + PAID_WINS)
    cdef bint pays_whole = seen > WHOLE_PRICE
    # At second price, wins grow as the bid to the power p ÷ (1 − p). Spend is taken to grow as they do.
    cdef double steepness = LEAST_STEEPNESS if pays_whole else seen / (1.0 - seen)
    steepness = lesser(greater(steepness, LEAST_STEEPNESS), MOST_STEEPNESS)
    cdef double hope = 1.0 + HOPE_SHARE * (worth.hopeful / worth.recent - 1.0)
    cdef double slack = hope * value_won(limit) - owed + limit.forgiven
    cdef double spare = slack if slack < 0.0 else HASTE * greater(slack - worth.doubtful, 0.0)
    cdef double divisor = balancing_divisor(
        present, paid * even, sums.divided_spend / sums.spend, steepness, spare / owed * (1.0 - left) / left,
        even * (MOST_REPAYING if pays_whole else 1.0),
    )
    # It bids above `even` only on slack in hand, or that can be made up, counted in standard deviations of the spend.
    cdef double credit = greater(CREDIT, REPAYABLE * (1.0 - paid)) * lesser(left / (1.0 - left), 1.0) * owed
    credit = greater(credit - CREDIT_DOUBT * worth.doubtful, 0.0)
    cdef double x = greater(slack + credit - worth.doubtful, 0.0) / (limit.ratio * sqrt(sums.spend_squares))
    return greater(divisor, even / (1.0 + x + 0.5 * x * x))


cdef void steer(ReturnLimit* limit, Rule rule, Learner* learner) noexcept nogil:
    learner.limit_divisor = lesser(greater(divisor_for(limit, learner.limit_divisor), 1.0), MOST_DIVISOR)
    set_divisor(rule, learner)


cdef inline int64_t wins_per_step(const Outcomes* sums) noexcept nogil:
    """As many as make one small win between them."""
    return 1 + <int64_t>lesser(SMALL_WIN * sums.wins, WINS_PER_STEP - 1.0)


cdef void keep_limit(
    ReturnLimit* limit, const Outcomes* news, double time, int64_t auctions, Rule rule, Learner* learner
) noexcept nogil:
    cdef const Outcomes* sums = &limit.totals
    limit.time = greater(time, limit.time)
    add_outcomes(&limit.totals, news)
    if news.spend > 0.0:
        kept = 1.0 / (1.0 + RECENT_WINS * news.wins / sums.wins)
        limit.recent.predicted = lesser(kept * limit.recent.predicted + news.predicted, 1e300)
        limit.recent.divided_spend = lesser(kept * limit.recent.divided_spend + news.divided_spend, 1e300)
    if sums.surprises > 0.0 or sums.late > 0.0:
        note_news(limit, news)
        if news.wins == 0.0 or news.late > 0.0 or sums.predicted + sums.reported >= limit.next_fit:
            refit(limit)
        # A long run of losses is a stall, which time alone mends.
        usual = auctions / (sums.wins + 1.0) if sums.reported + sums.late > 0.0 else 0.0
        limit.next_look = auctions + <int64_t>lesser(LOOK_AUCTIONS + STALL_RUNS * usual, 1e15)
    elif news.wins == 1.0 and news.spend < SMALL_WIN * sums.spend and <int64_t>sums.wins % wins_per_step(sums):
        return
    steer(limit, rule, learner)


# Changes


cdef void change_limit(ReturnLimit* limit, double ratio, Learner* learner) noexcept nogil:
    """With a new ratio the calibration stays, and the slack starts from 0."""
    if limit.ratio != ratio:
        limit.ratio = ratio
        refit(limit)
        limit.forgiven = ratio * limit.totals.spend - value_won(limit)
        learner.limit_divisor = lesser(greater(ratio / limit.worth.hopeful, 1.0), MOST_DIVISOR)


cdef double squares_without(double squares, double total, double amount, double count) noexcept nogil:
    """A sum of squares of at most `count` amounts, once `amount` leaves their `total`. It may have been one or many."""
    cdef double rest = greater(total - amount, 0.0)
    if amount * amount <= squares * (1.0 + 1e-9):
        return lesser(greater(squares - amount * amount, rest * rest / (count + 1.0)), rest * rest)
    return squares * rest / total


cdef void refund_spend(ReturnLimit* limit, double amount, Rule rule, Learner* learner) noexcept nogil:
    cdef Outcomes* sums = &limit.totals
    cdef double kept = greater(1.0 - amount / sums.spend, 0.0)
    sums.spend, sums.divided_spend = kept * sums.spend, kept * sums.divided_spend
    # A false bill must not stay the measure of the others.
    sums.spend_squares = lesser(sums.spend_squares, GIANT * sums.spend * sums.spend / (sums.wins + 1.0))
    limit.recent = Recent(sums.predicted, sums.divided_spend)
    limit.forgiven = lesser(limit.forgiven, limit.ratio * sums.spend)
    steer(limit, rule, learner)


cdef void retract_value(ReturnLimit* limit, double amount, Rule rule, Learner* learner) noexcept nogil:
    """It must be no more than the `real_value`."""
    cdef Outcomes* sums = &limit.totals
    cdef Outcomes nothing
    memset(&nothing, 0, sizeof(Outcomes))
    sums.surprises += 1.0
    note_news(limit, &nothing)
    if limit.conversions != NULL:
        take_back_value(limit.conversions, amount)
    # It leaves the squares too, or a false conversion of absurd size would stay the measure of the others.
    cdef double late = lesser(amount, sums.late)
    sums.late_squares = squares_without(sums.late_squares, sums.late, late, sums.wins)
    sums.reported_squares = squares_without(sums.reported_squares, sums.reported, amount - late, sums.wins)
    sums.late = greater(sums.late - late, TRACE * (sums.late > 0.0))
    sums.reported = greater(sums.reported - (amount - late), 0.0)
    refit(limit)
    steer(limit, rule, learner)


cdef void disregard_time(
    ReturnLimit* limit, double start, double end, double now, Rule rule, Learner* learner
) noexcept nogil:
    if limit.conversions != NULL:
        limit.time = greater(now, limit.time)
        ripen(limit.conversions, limit.time, scale_of(limit))
        disregard_spans(limit.conversions, start, end, limit.began)
        refit(limit)
        steer(limit, rule, learner)
