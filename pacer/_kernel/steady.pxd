# The multiplier that would have spent a budget evenly, had it been known from the start.
#
# With λ = 1+μ, an auction costs about Aλ⁻ᵏ. So A = Σ spend·λᵏ ÷ auctions, and the steady λ is (A ÷ target)^(1/k).
# While spend is on target the exponent hardly matters. The start, where μ is still being found, counts for a
# tenth. The last eighth of the budget, where bids are cut and μ runs wild, does not count.

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from pacer._kernel.ledger cimport Ledger
from pacer._kernel.rules cimport THROTTLE, Rule, greater


cdef struct Steady:
    double spend
    double auctions
    int64_t last_auction  # on a horizon: that of the last bill
    bint settled          # a quarter of the budget has gone


cdef inline double raised(Rule rule, double divisor) noexcept nogil:
    """λᵏ. Throttling thins the auctions, so k is 1. A lower bid wins fewer and pays less for each: real logs have k
    from 0.4 to 7.6, and 2 serves them all."""
    return divisor if rule == THROTTLE else divisor * divisor


cdef inline double rooted(Rule rule, double power) noexcept nogil:
    return power if rule == THROTTLE else sqrt(power)


cdef inline bint nearly_spent(const Ledger* ledger) noexcept nogil:
    return ledger.spent_ticks > ledger.budget_ticks - (ledger.budget_ticks >> 3)


cdef inline void discount(Steady* steady, double share) noexcept nogil:
    steady.spend *= share
    steady.auctions *= share


cdef inline void note_spend(Steady* steady, const Ledger* ledger, double raised_spend, double auctions) noexcept nogil:
    if not nearly_spent(ledger):
        steady.spend += raised_spend
        steady.auctions += auctions
    if not steady.settled and ledger.spent_ticks > ledger.budget_ticks >> 2:
        steady.settled = True
        discount(steady, 0.1)


cdef inline void note_counted_spend(
    Steady* steady, const Ledger* ledger, double raised_spend, int64_t auction
) noexcept nogil:
    """On a horizon, for a bill that is not booked yet, at the campaign's `auction`th."""
    note_spend(steady, ledger, raised_spend, auction - steady.last_auction)
    steady.last_auction = auction


cdef inline void renew_steady(Steady* steady) noexcept nogil:
    """A period counts for 0.7 of the next, so about three set the figure."""
    discount(steady, 0.7)


cdef inline double steady_from(const Steady* steady, Rule rule, double unbilled_auctions, double target) noexcept nogil:
    """μ, for a target spend an auction; −1 until there is a bill to tell by."""
    if not (steady.spend > 0.0 and target > 0.0 and steady.auctions + unbilled_auctions > 0.0):
        return -1.0
    return greater(rooted(rule, steady.spend / (steady.auctions + unbilled_auctions) / target) - 1.0, 0.0)
