# What a fleet asks of each candidate's account. A live fleet and a replayed one both go through these.

from libc.float cimport DBL_MAX
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint32_t

from pacer._agent.ranking cimport Rank, rank_for
from pacer._kernel.account cimport admit, auction_time, count_auctions, in_flight, next_expiry, readmit
from pacer._kernel.campaign cimport Account, biddable, flight_end, price_for
from pacer._kernel.groups cimport admit_member, member_price, readmit_member
from pacer._kernel.rules cimport THROTTLE, lesser


# An agent's price until `good_until`, kept in a fleet's own array so that pricing need not visit the agent.
cdef struct Quote:
    double divisor
    double ceiling
    double good_until
    uint32_t auctions  # priced from this quote, and not yet known to the agent
    uint32_t generation


cdef inline void withdraw(Account* account, Quote* quote) noexcept nogil:
    """Count what was priced from the quote, and end it, since the price may change."""
    account.counts.auctions += quote.auctions
    if quote.divisor < INFINITY:
        count_auctions(account, quote.auctions, quote.ceiling > 0.0)
        account.counts.outranked += quote.auctions * (quote.ceiling > 0.0)
    quote.auctions, quote.good_until = 0, -INFINITY


cdef inline void publish(Account* account, Quote* quote, double asked, double now) noexcept nogil:
    """Quote a timed account's price for as long as only time could change it."""
    quote.divisor, quote.ceiling = INFINITY, 0.0
    if asked < account.table.start:
        quote.good_until = account.table.start
    elif now >= flight_end(account):
        quote.good_until = INFINITY
    else:
        if in_flight(account, asked, now):
            quote.divisor = account.pacer.learner.divisor
            quote.ceiling = price_for(&account.pacer, DBL_MAX, biddable(account), 0.0, 0)
        quote.good_until = account.round.end
        if not account.leased:
            quote.good_until = lesser(quote.good_until, next_expiry(account))
        elif quote.ceiling > 0.0:
            quote.good_until = lesser(quote.good_until, account.lease_end)


cdef inline bint rank_by_quote(Rank* rank, Quote* quote, double value, double floor, double time) noexcept nogil:
    """A bid that is neither cut nor under its floor ranks by its quote alone. False for any other."""
    cdef double paced = value / quote.divisor
    if time < quote.good_until and quote.auctions != 0xFFFFFFFFU and (
        quote.ceiling == 0.0 or (paced > 0.0 and floor <= paced <= quote.ceiling)
    ):
        quote.auctions += 1
        rank[0] = Rank(lesser(paced, quote.ceiling), paced)
        return True
    return False


cdef inline double visit(Account* account, Quote* quote, double value, double asked, int64_t request) noexcept nogil:
    """Count an auction, renew the quote, and return the most that may be bid."""
    withdraw(account, quote)
    cdef double now = auction_time(account, asked)
    if account.member != NULL:  # whose price changes with every bid of its groups, so it has no quote
        return admit_member(account, value, asked, now, request)
    cdef double most = admit(account, value, INFINITY, asked, now)
    # A quote is one divisor for all auctions, which neither a coin nor a learned bid is.
    if account.timed and value > 0.0 and account.pacer.rule != THROTTLE and account.pacer.shader == NULL:
        publish(account, quote, asked, now)
    return most


cdef inline Rank rank_by_visit(
    Account* account, Quote* quote, double value, double floor, double asked, int64_t request
) noexcept nogil:
    cdef Rank rank = rank_for(account, value, visit(account, quote, value, asked, request), floor)
    account.counts.outranked += rank.worth > 0.0
    return rank


cdef inline double chosen_price(
    Account* account, double value, double asked, double floor, int segment
) noexcept nogil:
    """The bid in an auction that has been counted. Its quote must have been withdrawn."""
    account.counts.outranked -= account.counts.outranked > 0
    cdef double now = auction_time(account, asked)
    if account.member == NULL:
        return price_for(&account.pacer, value, readmit(account, value, INFINITY, asked, now), floor, segment)
    return member_price(account, value, readmit_member(account, value, asked, now), floor, segment)
