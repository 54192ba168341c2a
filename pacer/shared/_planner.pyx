"""The books' agent. It never bids: it keeps a shared campaign's terms, all its spend, and its one multiplier."""

cimport cython
from libc.math cimport INFINITY

from pacer._core cimport catch_up
from pacer._kernel.account cimport flight_end, follow_clock_back, in_flight, pass_time, refresh_account
from pacer._kernel.clock cimport span_at
from pacer._kernel.ledger cimport from_ticks, scale_to_fit
from pacer._kernel.rules cimport learn
from pacer._setup cimport amend

from pacer.config import AgentConfig
from pacer.errors import AmountError, UsageError
from pacer.flight import period_count


cdef void pin(Account* account, double ticks_per_unit) noexcept:
    account.run.tick_pinned = True
    account.pacer.ledger.ticks_per_unit = account.today.ticks_per_unit = ticks_per_unit


cdef int64_t turn_day(Agent agent, double now) noexcept:
    """Renew a daily budget if `now` is in a later day. Returns the day."""
    cdef Account* account = &agent.account
    if account.daily and now < flight_end(account):
        if span_at(account.table.period_starts, account.table.periods, now) > account.run.period:
            catch_up(agent)
            in_flight(account, now, pass_time(account, now))
    return account.run.period


cdef double largest_budget(object config) except -1.0:
    if config.daily_budget is None:
        return config.budget
    if config.budget is None:
        return config.daily_budget * period_count(config.flight)
    return max(config.budget, config.daily_budget)


@cython.final
cdef class Planner(Agent):
    def __init__(self, config):
        """Workers report in ticks, so the tick can never change. It leaves room for a budget 1,000 times larger."""
        Agent.__init__(self, **dict(config))
        pin(&self.account, scale_to_fit(self.account.pacer.ledger.ticks_per_unit, 1000 * largest_budget(config)))
        self.adopt(config, amend(&self.account, config, -INFINITY))

    def amend(self, dict changes not None, paused, now):
        if "daily_budget" in changes and not self.account.daily:
            raise UsageError("This campaign has no daily budget to change.")
        if largest_budget(AgentConfig(**dict(self.config) | changes)) * self.ticks_per_unit > 1e18:
            raise AmountError("A shared budget cannot grow this far beyond its first. Make a new campaign for it.")
        return bool(self.change(changes, -1 if paused is None else bool(paused), now))

    @property
    def ticks_per_unit(self):
        return self.account.pacer.ledger.ticks_per_unit

    def unspent(self):
        """Ticks left of the budget, and of today's or None."""
        cdef Account* account = &self.account
        total = account.pacer.ledger.budget_ticks - account.pacer.ledger.spent_ticks
        return total, account.today.budget_ticks - account.today.spent_ticks if account.daily else None

    def turn_day(self, now):
        return turn_day(self, -INFINITY if now is None else now)

    def book(self, int64_t period, int64_t ticks):
        cdef Account* account = &self.account
        cdef Py_ssize_t index = account.past_day_count - 1
        if not 0 <= ticks < 8e18 - account.pacer.ledger.spent_ticks:
            raise AmountError("This spend is too far beyond the budget to be booked. Check its unit.")
        account.pacer.ledger.spent_ticks += ticks
        if period >= account.run.period or index < 0:
            account.today.spent_ticks += ticks
            account.run.unlearned += from_ticks(&account.today, ticks)
        else:
            while index > 0 and account.past_days[index].period > period:
                index -= 1
            account.past_days[index].spent_ticks += ticks
        refresh_account(account)

    def learn_from(self, news, double sync_seconds, now):
        """Step the multiplier, as one agent would have that saw a worker's auctions since its last report."""
        cdef Account* account = &self.account
        cdef int64_t auctions = news.auctions, funded = news.funded, _
        cdef double spend = account.run.unlearned
        account.counts.auctions += auctions
        if auctions and now is not None:
            follow_clock_back(account, now, 600.0 + 10.0 * sync_seconds)  # reports lag, and workers' clocks differ
            pass_time(account, now)
        if account.timed:
            account.rounds.funded += funded
            account.rounds.unfunded += news.unfunded
            account.rounds.bills += news.bills
            account.rounds.bill_sum += news.bill_sum
            account.rounds.bill_square_sum += news.bill_square_sum
            account.rounds.all_bill_squares += news.bill_square_sum
            account.rounds.delay_sum += news.delay_sum + news.bills * sync_seconds
            if spend > account.rounds.alarm:
                account.rounds.next_round = -INFINITY
            if auctions and now is not None:
                in_flight(account, now, account.run.clock)
        elif funded and account.pacer.ledger.remaining > 0.0:
            for _ in range(funded):
                learn(account.pacer.rule, &account.pacer.learner, spend / funded)
            account.run.unlearned = 0.0
