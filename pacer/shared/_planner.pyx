"""The books' agent. It never bids: it keeps a shared campaign's terms, all its spend, and its one multiplier."""

cimport cython
from libc.math cimport INFINITY

from pacer._core cimport amended, catch_up
from pacer._kernel.account cimport follow_clock_back, count_wins, in_flight, note_outcomes, note_unbilled, pass_time
from pacer._kernel.calendar cimport HOUR, period_at
from pacer._kernel.campaign cimport Round, flight_end, refresh_account, withhold_more
from pacer._kernel.ledger cimport from_ticks, scale_to_fit, to_ticks
from pacer._kernel.limit cimport OUTCOME_FIELDS
from pacer._kernel.planner cimport note_bill
from pacer._kernel.rules cimport greater, learn, lesser
from pacer._kernel.steady cimport note_counted_spend, raised
from pacer._kernel.terms cimport catch_up_days
from pacer._setup cimport amend

from pacer._calendar import period_count
from pacer.errors import AUTO_NEEDS_FLIGHT, AmountError, UsageError

cdef double ROOM = 1000.0          # how far a budget may grow, since workers report in ticks and those cannot change
cdef double COARSEST_FOR_ROOM = 1e6  # ticks a unit: that room is not worth rounding a bill by more
cdef double ENDLESS_DAYS = 3653.0  # counted on for a flight with no end; the room takes care of more


cdef void pin(Account* account, double ticks_per_unit) noexcept:
    account.run.tick_pinned = True
    account.pacer.ledger.ticks_per_unit = account.today.ticks_per_unit = ticks_per_unit


cdef int64_t turn_day(Agent agent, double now) noexcept:
    """Renew a daily budget if `now` is in a later day. Returns the day."""
    cdef Account* account = &agent.account
    if account.daily and now < flight_end(account) and period_at(&account.table, now) > account.run.period:
        catch_up(agent)
        catch_up_days(account, now)
    return account.run.period


cdef Outcomes outcomes_from(object sums) except *:
    cdef Outcomes outcomes
    cdef int index
    for index in range(OUTCOME_FIELDS):
        (<double*>&outcomes)[index] = greater(sums[index], 0.0) if index < len(sums) else 0.0
    return outcomes


cdef object shareable(object config):
    if config.hold_fraction == "auto" and config.flight is None:
        raise UsageError(AUTO_NEEDS_FLIGHT)
    return config


cdef double largest_budget(object config) except -1.0:
    """The most that the ledgers need to count. A lifetime cap that the days could never reach does not matter."""
    cdef double budget = INFINITY if config.budget is None else config.budget
    day_limit = config.daily_cap if config.daily_budget is None else config.daily_budget
    if day_limit is None:
        return budget
    cdef double all_days = day_limit * lesser(period_count(config.flight), ENDLESS_DAYS)
    return greater(lesser(all_days, budget), config.daily_budget or 0.0)


@cython.final
cdef class Planner(Agent):
    def __init__(self, config):
        Agent.__init__(self, **dict(shareable(config)))
        cdef double own = self.account.pacer.ledger.ticks_per_unit
        pin(&self.account, greater(scale_to_fit(own, ROOM * largest_budget(config)), lesser(own, COARSEST_FOR_ROOM)))
        self.adopt(config, amend(&self.account, config, config, -INFINITY))

    def amend(self, dict changes not None, paused, now):
        if largest_budget(shareable(amended(self.config, changes))) * self.ticks_per_unit > 1e18:
            raise AmountError("A shared budget cannot grow this far beyond its first. Make a new campaign for it.")
        return bool(self.change(changes, -1 if paused is None else bool(paused), now))

    @property
    def ticks_per_unit(self):
        return self.account.pacer.ledger.ticks_per_unit

    @property
    def largest_bill(self):
        return self.account.forecast.largest_bill if self.account.timed else 0.0

    @property
    def paused(self):
        return bool(self.account.run.paused)

    def unspent(self):
        """Ticks left of the budget, and of today's or None, less what bids are expected to cost beyond their holds."""
        cdef Account* account = &self.account
        cdef double most = from_ticks(&account.today, 1_000_000_000_000_000_000)
        total = account.pacer.ledger.budget_ticks - account.pacer.ledger.spent_ticks
        total -= to_ticks(&account.today, lesser(account.round.withheld, most))
        today = account.today.budget_ticks - account.today.spent_ticks
        today -= to_ticks(&account.today, lesser(account.round.withheld_today, most))
        return total, today if account.daily else None

    def take_back(self, double amount, day, now):
        self.give_back(amount, day, now)

    def correct(self, int64_t ticks):
        """Book spend that no report brought. The plan starts anew from it, so the rule must not answer it too."""
        cdef double unlearned = self.account.run.unlearned
        self.book(self.account.run.period, ticks)
        self.account.run.unlearned = unlearned
        self.adopt(self.config, amend(&self.account, self.config, self.config, self.account.run.clock))

    def turn_day(self, now):
        return turn_day(self, -INFINITY if now is None else now)

    def book(self, int64_t period, int64_t ticks):
        cdef Account* account = &self.account
        cdef Py_ssize_t index = account.past_day_count - 1
        if not 0 <= ticks < 8e18 - account.pacer.ledger.spent_ticks:
            raise AmountError("This spend is too far beyond the budget to be booked. Check its unit.")
        account.pacer.ledger.spent_ticks += ticks
        if period >= account.run.period or index < 0 or not account.daily:
            account.today.spent_ticks += ticks
            account.run.unlearned += from_ticks(&account.today, ticks)
        else:
            while index > 0 and account.past_days[index].period > period:
                index -= 1
            account.past_days[index].spent_ticks += ticks
        refresh_account(account)

    def learn_from(self, news, double sync_seconds, now):
        """Learn as one agent would have that saw a worker's auctions and bills since its last report."""
        cdef Account* account = &self.account
        cdef int64_t auctions = max(news.auctions, 0), funded = max(news.funded, 0), _
        cdef double spend = account.run.unlearned
        cdef bint timely = now is not None and (auctions > 0 or news.wins > 0)
        account.counts.auctions += auctions
        account.counts.bids += max(news.holds, 0)
        if timely:
            follow_clock_back(account, now, 600.0 + 10.0 * sync_seconds)  # reports lag, and workers' clocks differ
            pass_time(account, now)
        if news.wins > 0:
            account.run.unbilled += news.unbilled
            count_wins(account, news.wins)
        elif news.unbilled:
            note_unbilled(account, news.unbilled, True)
        cdef Outcomes outcomes = outcomes_from(news.outcomes)
        if account.pacer.limit != NULL:
            note_outcomes(account, &outcomes)
        if account.timed:
            self.add_to_round(news, timely and auctions > 0, sync_seconds)
        elif funded and account.pacer.ledger.remaining > 0.0:
            note_counted_spend(
                &account.pacer.steady, &account.pacer.ledger,
                spend * raised(account.pacer.rule, 1.0 + account.pacer.learner.multiplier), account.counts.auctions,
            )
            for _ in range(funded):
                learn(account.pacer.rule, &account.pacer.learner, spend / funded)
            account.run.unlearned = 0.0

    cdef int add_to_round(self, object news, bint has_auctions, double sync_seconds) except -1:
        cdef Account* account = &self.account
        cdef Round* round = &account.round
        cdef double now = account.run.clock, time = now + account.run.setback, bills, seconds, billed
        cdef double since = lesser(time - account.forecast.round_began, sync_seconds)
        if has_auctions and (not account.forecast.cohort_count or time - account.forecast.round_began > <double>HOUR):
            # These auctions belong to no earlier round, so theirs begins where the report does.
            account.run.clock = now - sync_seconds
            in_flight(account, now, greater(account.run.clock, account.table.start))
            account.run.clock = now
        round.funded += max(news.funded, 0)
        round.unfunded += max(news.unfunded, 0)
        round.holds += max(news.holds, 0)
        round.exposure += greater(news.exposure, 0.0)
        round.values += greater(news.values, 0.0)
        round.prices += greater(news.prices, 0.0)
        for bills, seconds, billed in zip(news.delays[0::3], news.delays[1::3], news.delays[2::3]):
            if bills > 0.0 and account.forecast.cohort_count:
                bid_time = greater(time - 0.5 * since - seconds / bills, account.forecast.began)
                note_bill(account, bills, billed, bid_time, seconds / bills)
            if account.automatic_holds:
                withhold_more(round, -billed, True)
        if account.automatic_holds:
            withhold_more(round, lesser(news.prices, news.holds * round.large_bid) * round.hold_ratio, True)
        if round.holds > round.most_holds or round.prices > round.most_prices:
            round.end = -INFINITY
        if has_auctions:
            in_flight(account, now, now)
        return 0
