# What an auction costs. Near the present λ it is Aλ⁻ᵏ, where k is the market's steepness.
#
#   In:   the cohorts, the share of each one's bills that has come, and what bills were as a share of their bids
#   Out:  `Costs`
#
# The model is only local, so a cohort counts by how near its λ was. It fades by bills and not by time, so that a
# campaign with few wins remembers for longer.

from libc.math cimport exp, log, pow, sqrt

from pacer._kernel.forecast.state cimport COHORTS, Cohort, Costs, Forecast, Payments
from pacer._kernel.forecast.tuning cimport (
    FADED, FEW_BILLS, FEWEST_BILLS, FIRST_PRICE_SHARE, LEAST_STEEPNESS, MEMORY_SHARE, MOST_BILLS, MOST_STEEPNESS,
    NARROW_WIN, NEARNESS, OUT_OF_LINE, PAYMENTS_KEPT, PRIOR_BILLS, STEEPNESS_DOUBT, USUAL_STEEPNESS, WHOLE_PRICE,
)
from pacer._kernel.rules cimport greater, lesser

cdef extern from *:
    const double FURTHEST "40.0"  # in log cost. The model says nothing of use so far out, and must stay finite.


cdef struct Present:  # what the fit needs to know of the campaign
    double level
    double usual_bid
    double memory     # in bills
    double bills_due  # in the last round, had it kept to its pace
    bint throttled    # λ thins the auctions and leaves the bids alone, so k is 1


cdef struct Evidence:  # weighted sums over the cohorts. x is a cohort's level, less the present one.
    double billed
    double bills
    double billed_x
    double auctions   # that would have cost as much at the present level, and the same times x and x²
    double auctions_x
    double auctions_xx
    double centre     # the level at which most bills were won, if that was a fair number


cdef inline void note_payment(Payments* payments, double spend, double bid) noexcept nogil:
    payments.bills += 1.0
    if spend > WHOLE_PRICE * bid:
        payments.whole += 1.0
    else:
        payments.spend += spend
        payments.narrow += spend * (spend > NARROW_WIN * WHOLE_PRICE * bid)


cdef inline void add_payments(Payments* sums, const Payments* news, double kept) noexcept nogil:
    sums.bills, sums.whole = kept * sums.bills + news.bills, kept * sums.whole + news.whole
    sums.spend, sums.narrow = kept * sums.spend + news.spend, kept * sums.narrow + news.narrow


cdef inline void learn_payments(Costs* costs, const Payments* news) noexcept nogil:
    add_payments(&costs.payments, news, 1.0 / (1.0 + news.bills / PAYMENTS_KEPT))


cdef inline bint pays_whole_bids(const Payments* payments) noexcept nogil:
    """As at first price. Until a bill shows otherwise, it is the safe thing to assume."""
    return payments.whole >= FIRST_PRICE_SHARE * payments.bills


cdef inline double steepness_paid(const Payments* payments) noexcept nogil:
    """At second price, a bill shows every lower bid that would have won. So the narrow wins give the slope of spend
    just under the present bids. A bill for its whole bid shows nothing."""
    if pays_whole_bids(payments) or not payments.spend > 0.0:
        return USUAL_STEEPNESS
    cdef double bills = payments.bills - payments.whole, kept = 1.0 - payments.narrow / payments.spend
    kept = (bills * kept + FEW_BILLS * pow(NARROW_WIN, USUAL_STEEPNESS)) / (bills + FEW_BILLS)
    return greater(log(kept) / log(NARROW_WIN), LEAST_STEEPNESS)


cdef inline double dearer_by(double steepness, double fall) noexcept nogil:
    return exp(lesser(greater(steepness * fall, -FURTHEST), FURTHEST))


cdef inline double cost_at(const Costs* costs, double level) noexcept nogil:
    return costs.cost * dearer_by(costs.steepness, costs.level - level)


cdef inline double level_for(const Costs* costs, double cost) noexcept nogil:
    return costs.level + log(costs.cost / cost) / costs.steepness


cdef inline double win_steepness(const Costs* costs, bint throttled) noexcept nogil:
    """Each bill grows at most as fast as the bid, and their number by the rest."""
    return costs.steepness if throttled else greater(costs.steepness - 1.0, 0.5 * costs.steepness)


cdef inline void expect_bills(double* expected, const Forecast* forecast, double time, bint throttled) noexcept nogil:
    """For each cohort: its own if all have come, and else by the model. Before there is one, by its auctions."""
    cdef const Costs* costs = &forecast.costs
    cdef const Cohort* cohort
    cdef double chance = costs.cost / costs.typical_bill if forecast.started else 1.0
    cdef int index
    for index in range(forecast.cohort_count):
        cohort = &forecast.cohorts[index]
        if time - cohort.start - cohort.seconds > forecast.delays.longest and cohort.bills > 0.0:
            expected[index] = cohort.bills
        else:
            fall = (costs.level - cohort.level) * forecast.started
            expected[index] = lesser(chance * dearer_by(win_steepness(costs, throttled), fall), 1.0) * cohort.auctions


cdef inline double nearness(double distance, double steepness) noexcept nogil:
    """Close to a Gaussian, but with tails that never leave it nothing to go by."""
    cdef double weight = 1.0 / (1.0 + 0.125 * NEARNESS * steepness * distance * distance)
    return weight * weight * weight * weight


cdef inline double memory_for(double bills_to_come, double step_scale) noexcept nogil:
    """A share of what is left to win, so that it follows the market more closely as the end nears."""
    return greater(lesser(MEMORY_SHARE * bills_to_come, MOST_BILLS), FEWEST_BILLS) / step_scale


cdef inline Evidence weigh(const Forecast* forecast, const double* arrived, const Present* present) noexcept nogil:
    """Bills that were expected and never came age the past as real ones do."""
    cdef const Costs* costs = &forecast.costs
    cdef Evidence evidence = Evidence(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, present.level)
    cdef double since = 0.0, fade = 1.0, most = FEW_BILLS, near, own, later, weight, x, auctions
    cdef double usual_chance = costs.usual_cost / costs.typical_bill
    cdef const Cohort* cohort
    cdef int index
    for index in range(forecast.cohort_count - 1, -1, -1):
        cohort = &forecast.cohorts[index]
        if not cohort.auctions * cohort.trust > 0.0:
            continue
        x = cohort.level - present.level
        near = nearness(x, costs.steepness) * cohort.trust
        auctions = cohort.auctions * arrived[index] * dearer_by(costs.steepness, -x)
        own = near * greater(lesser(usual_chance * auctions, cohort.auctions), cohort.bills)
        since += own / present.memory
        later, fade = fade, exp(-since)
        weight = (later - fade) * present.memory / own if own > 1e-6 * present.memory else later
        if weight * cohort.trust * cohort.bills > most:
            most, evidence.centre = weight * cohort.trust * cohort.bills, cohort.level
        weight *= near
        evidence.billed += weight * cohort.billed
        evidence.bills += weight * cohort.bills
        evidence.billed_x += weight * cohort.billed * x
        evidence.auctions += weight * auctions
        evidence.auctions_x += weight * auctions * x
        evidence.auctions_xx += weight * auctions * x * x
        if since > FADED:
            break
    return evidence


cdef inline double next_steepness(const Costs* costs, const Evidence* evidence) noexcept nogil:
    """One Newton step of a Poisson regression of spend on level, with a prior at what the payments suggest."""
    cdef double prior = steepness_paid(&costs.payments), steepness = costs.steepness
    cdef double precision = 1.0 / (STEEPNESS_DOUBT * STEEPNESS_DOUBT * steepness * steepness)
    cdef double slope = precision * steepness * log(prior / steepness), mean
    if evidence.billed > 0.0 and evidence.auctions > 0.0:
        mean = evidence.auctions_x / evidence.auctions
        slope += evidence.bills * (mean - evidence.billed_x / evidence.billed)
        precision += evidence.bills * greater(evidence.auctions_xx / evidence.auctions - mean * mean, 0.0)
    steepness += lesser(greater(slope / precision, -0.5 * steepness), 0.5 * steepness)
    return lesser(greater(steepness, LEAST_STEEPNESS), MOST_STEEPNESS)


cdef inline void move_to(Costs* costs, double level) noexcept nogil:
    """The same model, stated at another level."""
    cdef double factor = dearer_by(costs.steepness, costs.level - level)
    costs.cost, costs.usual_cost, costs.level = costs.cost * factor, costs.usual_cost * factor, level


cdef inline double fit_costs(Forecast* forecast, const double* arrived, const Present* present) noexcept nogil:
    """Returns the level at which most of its recent bills were won, or the present one if there were few."""
    cdef Costs* costs = &forecast.costs
    move_to(costs, present.level)
    cdef Evidence evidence = weigh(forecast, arrived, present)
    cdef double steepness = 1.0 if present.throttled else next_steepness(costs, &evidence)
    if evidence.auctions > 0.0:  # as if it had been weighed at the new steepness
        evidence.auctions *= dearer_by(costs.steepness - steepness, evidence.auctions_x / evidence.auctions)
    if evidence.bills + present.usual_bid > 0.0:
        costs.typical_bill = evidence.billed + PRIOR_BILLS * present.usual_bid
        costs.typical_bill /= evidence.bills + PRIOR_BILLS * (present.usual_bid > 0.0)
    costs.typical_bill = greater(costs.typical_bill, 1e-200)
    cdef double prior = PRIOR_BILLS * costs.typical_bill, prior_auctions = prior / costs.usual_cost
    if evidence.bills > 1.0 and evidence.auctions > 0.0:  # or a last estimate of nearly 0 would outweigh any bills
        prior_auctions = lesser(prior_auctions, evidence.auctions)
    costs.cost = greater((evidence.billed + prior) / (evidence.auctions + prior_auctions), 1e-200)
    costs.usual_cost *= pow(costs.cost / costs.usual_cost, present.bills_due / (1.0 + present.bills_due))
    costs.steepness, costs.bills = steepness, evidence.bills
    return evidence.centre


cdef inline void take_back_outliers(Forecast* forecast, double amount) noexcept nogil:
    """For a refund: unlearn up to this much of the bills that were out of line, newest first. Giving back ordinary
    bills does not make the market any cheaper."""
    cdef double[COHORTS] means
    cdef Cohort* cohort
    cdef double excess, taken = 0.0
    cdef int index, count = 0, place
    for index in range(forecast.cohort_count):
        cohort = &forecast.cohorts[index]
        if cohort.bills > 0.0:
            place, count = count, count + 1
            while place and means[place - 1] > cohort.billed / cohort.bills:
                means[place], place = means[place - 1], place - 1
            means[place] = cohort.billed / cohort.bills
    for index in range(forecast.cohort_count - 1 if count else -1, -1, -1):
        cohort = &forecast.cohorts[index]
        excess = cohort.billed - means[(count - 1) // 2] * cohort.bills
        if excess > OUT_OF_LINE * means[(count - 1) // 2] * sqrt(cohort.bills):
            excess = lesser(excess, amount - taken)
            cohort.billed, taken = cohort.billed - excess, taken + excess
