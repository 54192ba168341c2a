"""The books' agent. It never bids: it keeps a shared campaign's terms, all its spend, and its one multiplier.

It has no rule of its own for learning. It hands a worker's sums to the functions that an agent hands its events to.
"""

cimport cython
from libc.math cimport INFINITY, isnan
from libc.stdlib cimport realloc
from libc.string cimport memmove

from pacer._agent.setup cimport amend, make_change, no_change, open_account, open_like
from pacer._agent.status cimport spend_by_day
from pacer._core cimport amended, catch_up
from pacer._kernel.account cimport (
    book_on, catch_up_days, close_rounds, count_auctions, count_wins, expect_cost, follow_clock_back, in_flight,
    learn_bills, likely_value, note_auctions_seen, note_bids, note_losses, note_outcomes, note_win, pass_time,
    taught_by,
)
from pacer._kernel.calendar cimport DAILY, period_at, period_start
from pacer._kernel.campaign cimport CORRECTED, UNBILLED, Day, blame, by_week, clear_unbilled, flight_end
from pacer._kernel.days cimport limit_of_today
from pacer._kernel.forecast.costs cimport add_payments
from pacer._kernel.forecast.state cimport DELAY_BINS
from pacer._kernel.forecast.values cimport add_sample
from pacer._kernel.ledger cimport MOST_TICKS, Ledger, from_ticks, to_ticks
from pacer._kernel.planner cimport paced_level
from pacer._kernel.rules cimport greater, lesser
from pacer._kernel.tally cimport BillTotals
from pacer._kernel.ticks cimport ROOMY_TICKS
from pacer._kernel.transition cimport Change

from contextlib import nullcontext

from pacer.errors import AUTO_NEEDS_FLIGHT, AmountError, UsageError

cdef extern from "Python.h":
    void PyObject_GC_UnTrack(void* instance)

cdef double SKEW_SECONDS = 600.0   # a report that is further behind the books shows that the clock was set back
cdef double LATE_REPORTS = 10.0    # and so many intervals more, since a simulation's may be long
cdef double SUM_ERROR = 1e-3       # seconds that a mean time may be out, which must not put it before its own round


cdef int share_terms(Agent agent, Agent model) except -1:
    """Give an agent with a zeroed account another's terms, without reading or checking them again."""
    agent.schedule, agent.common, agent.campaign = model.schedule, model.common, model.campaign
    agent.budget, agent.renewing_budget = model.budget, model.renewing_budget
    return open_like(&agent.account, &model.account)


cdef int set_tick(Account* account, double ticks_per_unit) except -1:
    cdef Change change = no_change()
    change.ticks_per_unit = ticks_per_unit
    return make_change(account, &change)


cdef int64_t turn_day(Agent agent, double now) noexcept:
    """Open the day of `now`, which may be NaN, if that is a later one. Returns the day."""
    cdef Account* account = &agent.account
    if account.timed and now < flight_end(account) and period_at(&account.table, now) > account.run.period:
        catch_up(agent)
        catch_up_days(account, now)
    return account.run.period


cdef Day* past_day(Account* account, int64_t period) except NULL:
    """A day that closed with no spend was not kept, and its first bill may still come."""
    cdef int64_t index = account.past_day_count
    while index > 0 and account.past_days[index - 1].period > period:
        index -= 1
    if index > 0 and account.past_days[index - 1].period == period:
        return &account.past_days[index - 1]
    cdef Day* days = <Day*>realloc(account.past_days, (account.past_day_count + 1) * sizeof(Day))
    if days == NULL:
        raise MemoryError()
    memmove(days + index + 1, days + index, (account.past_day_count - index) * sizeof(Day))
    days[index] = Day(period, 0, limit_of_today(account), 0)
    account.past_days, account.past_day_count = days, account.past_day_count + 1
    return &days[index]


cdef object shareable(object config):
    if config.hold_fraction == "auto" and config.flight is None:
        raise UsageError(AUTO_NEEDS_FLIGHT)
    return config


cdef double wins_in(const Activity* news) noexcept:
    cdef double wins = 0.0
    cdef int index
    for index in range(DELAY_BINS):
        wins += greater(news.bins[index].bills, 0.0)
    return wins


@cython.final
cdef class Planner(Agent):
    def __init__(self, config):
        self.adopt(config, open_account(&self.account, shareable(config)))
        self.account.run.tick_pinned = True

    cdef Planner twin(self):
        """One with the same terms, to load a state into."""
        cdef Planner twin = Planner.__new__(Planner)
        PyObject_GC_UnTrack(<void*>twin)  # see `_messages.pyx`
        share_terms(twin, self)
        return twin

    cdef object moving(self, object before, object config):
        """Its groups are other records, which the workers find for themselves."""
        return nullcontext()

    def amend(self, dict changes not None, paused, now):
        """Only for the books to call, since they then see to the tick."""
        shareable(amended(self.config, changes))
        return bool(self.change(changes, -1 if paused is None else bool(paused), now))

    @property
    def ticks_per_unit(self):
        return self.account.pacer.ledger.ticks_per_unit

    @property
    def paused(self):
        return bool(self.account.run.paused)

    def ticks_of(self, str name, double amount):
        if not 0.0 <= amount * self.account.pacer.ledger.ticks_per_unit <= 1e18:
            raise AmountError(f"{name} must be a number, 0 or more and in the budget's unit, but is {amount!r}.")
        return to_ticks(&self.account.pacer.ledger, amount)

    cdef double least_budget(self) noexcept:
        """One that has none leases as if it had all that fits its tick with room to spare."""
        cdef double least = lesser(self.account.budget, self.account.day_limit)
        return least if least < INFINITY else 0.5 * ROOMY_TICKS / self.account.today.ticks_per_unit

    cdef int64_t unspent(self, bint today) noexcept:
        """Ticks left of today's budget, or of the whole and the week's, less what bids are expected to cost beyond
        their holds. A worker's whole lease counts against the week, so it needs none of its own for that."""
        cdef const Ledger* ledger = &self.account.today if today else &self.account.pacer.ledger
        cdef double withheld = self.account.round.withheld_today if today else self.account.round.withheld
        withheld = lesser(withheld, from_ticks(ledger, MOST_TICKS))
        cdef int64_t left = ledger.budget_ticks - ledger.spent_ticks
        if by_week(&self.account) and not today:
            left = min(self.account.week_ticks - self.account.today.spent_ticks, left)
        return left - to_ticks(ledger, withheld)

    def take_correction(self, correction, now):
        self.correct(correction, now)

    def add_spend(self, int64_t ticks, day=None):
        """Book spend that no report brought, on a `day` counted from 1970 or else on the present one. The plan starts
        anew from it, and nothing is learned."""
        cdef Account* account = &self.account
        cdef Change change = no_change()
        cdef int64_t period = account.run.period
        if day is not None and account.timed:
            period = max(min(day - account.table.first_day, period), 0)
        change.new_plan = period == account.run.period or account.renewal != DAILY
        self.book(period, ticks)
        blame(account, CORRECTED, 0, 0)
        self.adopt(self.config, amend(account, self.config, self.config, change, account.run.clock))

    def spend_by_day(self):
        """As `daily_spend`, but for any flight. Days that are no longer kept are missing."""
        return spend_by_day(&self.account)

    cdef int book(self, int64_t period, int64_t ticks) except -1:
        cdef Account* account = &self.account
        if not 0 <= ticks < 8e18 - account.pacer.ledger.spent_ticks:
            raise AmountError("This spend is too far beyond the budget to be booked. Check its unit.")
        book_on(account, past_day(account, period) if period < account.run.period else NULL, ticks)
        return 0

    cdef int learn(self, const Activity* news, Report report) except -1:
        """From a worker's auctions, bids and bills since its last report, before their money is booked."""
        cdef Account* account = &self.account
        cdef double first = lesser(report.first_auction, report.now), wins = wins_in(news), bid_time, day_start
        cdef const BillTotals* bills
        cdef int index
        if not isnan(report.now) and (news.auctions > 0.0 or wins > 0.0 or report.demand.awaited_value > 0.0):
            follow_clock_back(account, report.now, SKEW_SECONDS + LATE_REPORTS * report.next_within)
            if account.timed and news.sample.count + news.funded + news.unfunded > 0.0:
                in_flight(account, first, pass_time(account, first))
            pass_time(account, report.now)
        note_auctions_seen(account, <int64_t>news.auctions)
        account.counts.outranked += <int64_t>news.outranked
        if account.timed:
            count_auctions(account, <int64_t>news.funded, True)
            count_auctions(account, <int64_t>news.unfunded, False)
            account.round.extra_levels += news.levels - news.funded * paced_level(account)
            add_sample(&account.round.sample, &news.sample, 1.0)
            add_payments(&account.round.payments, &news.payments, 1.0)
        if account.automatic_holds:
            expect_cost(account, news.likely_cost)
        if news.unbilled < news.prices:
            note_losses(account, lesser(news.prices - news.unbilled, account.run.unbilled + news.prices))
        if news.bids > 0.0:
            note_bids(account, <int64_t>news.bids, news.values, news.prices, wins == 0.0)
        if wins > 0.0:
            count_wins(account, <int64_t>wins)
        day_start = period_start(&account.table, account.run.period) if account.daily else -INFINITY
        for index in range(DELAY_BINS):
            bills = &news.bins[index]
            if bills.bills > 0.0:
                bid_time = report.bills_origin + bills.bid_times / bills.bills + SUM_ERROR
                if account.timed and bid_time >= first:  # its auction has just been counted in the present round
                    bid_time = greater(bid_time, account.forecast.round_began - account.run.setback + SUM_ERROR)
                learn_bills(
                    account, bills.bills, bills.billed, bid_time + account.run.setback, bills.delays / bills.bills,
                    bid_time >= day_start,
                )
        if account.pacer.limit != NULL and (news.outcomes.wins > 0.0 or news.outcomes.late > 0.0):
            note_outcomes(account, &news.outcomes)
        return 0

    cdef void plan(self, const Activity* news, Report report) noexcept:
        """Once the money is booked. An agent ends a round at its next auction. So do the books if a bid is waiting
        for them; otherwise they cannot wait for that auction, since this reply must serve for it."""
        cdef Account* account = &self.account
        if not account.timed:
            if news.funded > 0.0 and account.pacer.ledger.remaining > 0.0:
                close_rounds(account, <int64_t>news.funded)
        elif report.demand.awaited_value > 0.0 or (
            account.round.funded + account.round.unfunded and news.auctions + wins_in(news) > 0.0
            and not (report.demand.patient and report.unattended)  # whose next bid will wait
        ):
            in_flight(account, account.run.clock, account.run.clock)

    cdef void hear_of_bill(self, double spend, double value, bint orphaned) noexcept:
        """Before a bill for another worker's hold is booked. Its owner will report it, unless it is `orphaned`."""
        cdef Account* account = &self.account
        cdef double delay = account.forecast.delay if account.timed else 0.0
        if orphaned and spend > 0.0:
            count_wins(account, 1)
            bid_time = account.run.clock + account.run.setback - delay
            learn_bills(account, 1.0, taught_by(account, spend, 0.0), bid_time, delay, True)
            if account.pacer.limit != NULL:
                note_win(account, likely_value(account, spend), value, spend)
        elif spend > 0.0 and account.run.alerts & UNBILLED:  # the owner may be dead, so this does not wait for it
            clear_unbilled(account)
