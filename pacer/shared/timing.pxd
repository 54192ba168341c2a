# When a worker's next report is needed.

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int64_t

from pacer._agent.membership cimport Membership
from pacer._core cimport relay_seconds
from pacer._kernel.account cimport expire, next_expiry
from pacer._kernel.campaign cimport Account, is_barred, paced_seconds, spendable
from pacer._kernel.forecast.rounds cimport first_risk
from pacer._kernel.ledger cimport from_ticks, to_ticks
from pacer._kernel.rules cimport greater, lesser
from pacer.shared._books cimport Books
from pacer.shared._messages cimport Reply, Report
from pacer.shared._worker cimport Triggers, WorkerAgent
from pacer.shared.leases cimport LEASE_SHARE

cdef extern from *:
    const double STAKE "0.002"          # of the budget: what all workers together may have spent and not reported
    const double LONGEST_SYNCS "180.0"  # between reports, so that 10,000 campaigns take about 60 an interval
    const double RENEWAL_SHARE "0.67"   # of `lease_seconds`, after which a lease is renewed
    const double SLACK_SYNCS "2.0"      # a report that is due goes with the next round, and then needs time itself
    const double STEP_SHARE "0.25"      # of √horizon, which is about how many auctions a rule takes to respond


cdef inline double longest_interval(WorkerAgent agent, double sync_seconds) noexcept:
    """That a fleet's campaign goes without a report, while it has a lease or news."""
    cdef const Account* account = &agent.account
    cdef double seconds = LONGEST_SYNCS * sync_seconds, lease = agent.lease_seconds
    if account.timed:  # the time in which an even spend comes to the stake
        seconds = lesser(seconds, STAKE * paced_seconds(account))
    if agent.track != NULL:
        seconds = lesser(seconds, relay_seconds(account))
    return greater(lesser(seconds, lesser(RENEWAL_SHARE * lease, lease - SLACK_SYNCS * sync_seconds)), sync_seconds)


cdef inline double share_of_budget(Books books) noexcept:
    return books.planner.least_budget() / max(books.leaseholders, 1)


cdef inline double interval_for_holds(WorkerAgent agent, Books books, Reply reply) noexcept:
    """Only a report frees the money of an expired hold, which matters if it is much, or is wanted elsewhere."""
    cdef double held = from_ticks(&agent.account.today, agent.account.pacer.ledger.held_ticks)
    cdef double little = 0.0 if reply.others_short else LEASE_SHARE * share_of_budget(books)
    return agent.account.hold_seconds if held > little else INFINITY


cdef inline int tend_holders(WorkerAgent group, double now, bint pressed) except -1:
    """A group's holds end with its campaigns', since only their replies bring the bills that other workers took. Those
    of a campaign that has gone expire here. If the group is `pressed` for the money, the others are made due."""
    cdef Membership holder
    for holder in group._membership.holders:
        if now > next_expiry(holder.account):
            if holder.removed:
                expire(holder.account, now)
            elif pressed:
                (<WorkerAgent>holder.owner).due = -INFINITY
    return 0


cdef inline Triggers triggers_after(
    WorkerAgent agent, Books books, Report report, Reply reply, int64_t known_ticks, double sync_seconds
) noexcept:
    cdef const Account* account = &agent.account
    cdef const Account* whole = &books.planner.account
    cdef double share = share_of_budget(books), horizon = INFINITY if account.timed else agent.common["horizon"]
    cdef double cold_risk = INFINITY
    if whole.timed and whole.planned and not whole.forecast.started:
        cold_risk = first_risk(whole) / max(books.leaseholders, 1)
    return Triggers(
        armed=not agent.closed,
        on_barring=not is_barred(account),
        on_large_bid=reply.met and not report.demand.patient,
        low_water=0.5 * lesser(spendable(account), from_ticks(&account.today, reply.standing)),
        time=greater(report.now, account.run.clock) + SLACK_SYNCS * sync_seconds,
        prices=account.round.prices + cold_risk,
        spent_ticks=known_ticks + to_ticks(&account.today, STAKE * share),
        auctions=account.counts.auctions + <int64_t>lesser(STEP_SHARE * sqrt(horizon) + 1.0, 1e15),
        day=report.position.day,
    )
