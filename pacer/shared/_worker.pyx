"""A worker's agent, which bids from a lease."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from pacer._core cimport Agent, catch_up, optional_amount, read_clock, read_id, release_hold, settle_hold
from pacer._kernel.account cimport JITTER_SECONDS, bill, expire, pass_time
from pacer._kernel.calendar cimport period_start
from pacer._kernel.campaign cimport Account, Day, close_account, refresh_account, spendable
from pacer._kernel.forecast cimport DELAY_BINS
from pacer._kernel.tally cimport Tally
from pacer._kernel.holds cimport Holds
from pacer._kernel.ledger cimport Ledger, can_book, from_ticks, to_ticks
from pacer._kernel.limit cimport OUTCOME_FIELDS, Outcomes
from pacer._kernel.planner cimport exposure_per_auction
from pacer._kernel.rules cimport THROTTLE, greater, lesser, reshade, seed_coin
from pacer._setup cimport amend, open_account
from pacer.shared._planner cimport outcomes_from, pin, turn_day

from pacer.errors import UnknownHoldError, UsageError, bad_amount
from pacer.shared.messages import CHUNK_BITS, ID_BITS, Activity, Position
from pacer.status import Settlement

cdef int WORKER_SHIFT = ID_BITS, CHUNK_SHIFT = CHUNK_BITS
cdef tuple SETTLEMENTS = tuple(Settlement)


cdef class Lessee(Agent):
    """An account whose budget is its lease. Its subclass, `SharedAgent`, fills in the calls that need the store."""

    cdef int64_t worker  # 0 while it has no number
    cdef dict billed     # its keys are the chunks with bills since the last report
    cdef int64_t last_billed
    cdef object wake
    cdef bint woken
    cdef bint stopped
    cdef bint told_time  # the last call gave `now`, so reports go by that and not by the system clock
    cdef bint lease_was_met
    cdef double largest_bid
    cdef double low_water
    cdef double report_time
    cdef double lease_seconds  # ∞ for a lease that never lapses
    cdef double accepted_time  # its clock at the last reply
    cdef double outrun_time  # by the caller's clock, when the next reply is long overdue
    cdef double outrun_seconds
    cdef int64_t report_auctions
    cdef int64_t reported_auctions
    cdef double reported_value  # that came late, as far as the books have confirmed it
    cdef double exposure  # of its first `exposed` funded auctions
    cdef int64_t exposed
    cdef int64_t reported_alerts
    cdef Tally tally

    def _settle_elsewhere(self, hold_id, ticks, value, min_to_win, durable):
        raise NotImplementedError

    def _release_elsewhere(self, hold_id, min_to_win):
        raise NotImplementedError

    def _outrun(self, told_seconds):
        raise NotImplementedError

    def _change(self, changes, paused, now):
        raise NotImplementedError

    def sync(self):
        raise NotImplementedError

    def _refund(self, amount, day, now):
        raise NotImplementedError

    cdef int offered(self, double value, bint told_time) except -1:
        """After each auction: wake the reporting thread if the lease is low or the multiplier is getting old."""
        cdef Account* account = &self.account
        cdef double wanted = lesser(value, account.pacer.learner.max_value) / account.pacer.learner.shading
        cdef double remaining = spendable(account)
        self.largest_bid, self.told_time = greater(wanted, self.largest_bid), told_time
        if not self.woken and (
            remaining < self.low_water
            or (wanted > remaining and self.lease_was_met)
            or account.run.clock >= self.report_time
            or account.run.clock > account.lease_end
            or account.counts.auctions >= self.report_auctions
        ):
            self.woken = True
            self.wake()
        if told_time and isnan(self.outrun_time):
            self.outrun_time = account.run.clock + greater(self.outrun_seconds, 1.0)
        elif told_time and account.run.clock > self.outrun_time:
            self.outrun_time = NAN
            if fabs(account.run.clock - read_clock(None)) > <double>JITTER_SECONDS:  # so never in a real service
                self._outrun(self.outrun_seconds)
        return 0

    def settle(self, hold_id, double spend, now=None, *, value=None, min_to_win=None, durable=None):
        """Book the bill for any worker's hold, once. With `durable=True`, return only when the store has it.

        By default only a bill for another worker's hold waits for the store; `durable=False` never waits.
        """
        cdef double asked = read_clock(now), won = optional_amount("value", value)
        cdef double least = optional_amount("min_to_win", min_to_win)
        cdef int64_t id = read_id(hold_id)
        if not can_book(&self.account.pacer.ledger, spend):
            raise bad_amount("spend", spend)
        if self.lease_seconds < INFINITY:
            if durable is not None and not durable:
                raise UsageError("With lease_seconds, a bill must be durable, or its money could be spent again.")
            durable = True
        catch_up(self)
        if not self.owns(id):
            return self._settle_elsewhere(id, to_ticks(&self.account.pacer.ledger, spend), won, least, durable)
        self.note_billed(id)
        settled = SETTLEMENTS[<int>settle_hold(self, id, spend, won, least, pass_time(&self.account, asked))]
        if durable:
            self.sync()
        return settled

    def observe(self, double spend, prediction=None, value=None, *, min_to_win=None):
        """As an agent's own. With `lease_seconds`, a spend waits for the store."""
        Agent.observe(self, spend, prediction, value, min_to_win=min_to_win)
        if spend > 0.0 and self.lease_seconds < INFINITY:
            self.sync()

    def release(self, hold_id, now=None, *, min_to_win=None):
        """Free a lost bid's money. Another worker's hold is freed after the next reports, and gives False."""
        cdef double asked = read_clock(now), least = optional_amount("min_to_win", min_to_win)
        cdef int64_t id = read_id(hold_id)
        catch_up(self)
        if not self.owns(id):
            self._release_elsewhere(id, least)
            return False
        pass_time(&self.account, asked)
        return release_hold(self, id, least)

    cdef int note_billed(self, int64_t id) except -1:
        if id >> CHUNK_SHIFT != self.last_billed:
            self.billed[id >> CHUNK_SHIFT] = None
            self.last_billed = id >> CHUNK_SHIFT
        return 0

    cdef bint owns(self, int64_t id) except -1:
        if id >> WORKER_SHIFT == 0 or (id >> WORKER_SHIFT == self.worker and id >= self.account.holds.next_id):
            raise UnknownHoldError(f"No worker of this campaign gave out the hold {id}.")
        return id >> WORKER_SHIFT == self.worker and not self.closed

    cdef int change(self, dict changes, int paused, object now) except -1:
        read_clock(now)
        return self._change(changes, None if paused < 0 else bool(paused), now)

    def _reset(self, Agent planner not None, wake, double lease_seconds):
        """Start with the planner's terms, and no money, holds or number."""
        config = planner.config
        catch_up(self)
        close_account(&self.account)
        self.adopt(config, open_account(&self.account, config))
        self.account.leased, self.account.tally = True, &self.tally
        memset(&self.tally, 0, sizeof(Tally))
        self.exposure = self.exposed = self.reported_value = 0
        pin(&self.account, planner.account.pacer.ledger.ticks_per_unit)
        self.account.pacer.ledger.budget_ticks = self.account.today.budget_ticks = 0
        self.follow(planner)
        self.count_days_as(planner)
        self.join_day(planner)
        self.outrun_time, self.lease_seconds = NAN, lease_seconds
        self.awaiting, self.open_bid = False, 0.0
        self.worker, self.billed, self.wake = 0, {}, wake
        self.last_billed = -1
        self.woken, self.report_auctions, self.reported_auctions, self.largest_bid = False, 0, 0, 0.0

    cdef int give_back(self, double amount, object day, object now) except -1:
        read_clock(now)
        self._refund(amount, day, now)
        return 0

    cdef void count_exposure(self) noexcept:
        self.exposure += (self.account.round.funded - self.exposed) * exposure_per_auction(&self.account)
        self.exposed = self.account.round.funded

    cdef void follow(self, Agent planner) noexcept:
        """The books now withhold for the bids that have been reported, so it does so only for later ones."""
        self.count_exposure()
        self.account.round.withheld = self.account.round.withheld_today = 0.0
        self.account.round.hold_ratio = planner.account.round.hold_ratio
        self.account.round.most_value = planner.account.round.most_value
        self.account.round.most_bid = planner.account.round.most_bid
        self.account.round.large_bid = planner.account.round.large_bid
        self.account.run.stopped = planner.account.run.stopped
        self.account.run.paused = planner.account.run.paused
        self.account.pacer.learner.multiplier = planner.account.pacer.learner.multiplier
        self.account.pacer.learner.least_shading = planner.account.pacer.learner.least_shading
        reshade(self.account.pacer.rule, &self.account.pacer.learner)
        refresh_account(&self.account)

    cdef void count_days_as(self, Agent planner) noexcept:
        self.account.run.first_day = self.account.table.first_day = planner.account.table.first_day
        self.account.table.last_period = planner.account.table.last_period

    cdef int join_day(self, Agent planner) except -1:
        cdef Account* account = &self.account
        if account.daily and account.run.period < planner.account.run.period <= account.table.last_period:
            turn_day(self, period_start(&account.table, planner.account.run.period))
        return 0

    def _number(self, int64_t worker):
        cdef Holds* holds = &self.account.holds
        if self.account.counts.bids or not 0 < worker < <int64_t>1 << (63 - WORKER_SHIFT):
            raise ValueError("A worker takes one number, before its first bid.")
        self.worker = worker
        holds.next_id = holds.oldest = holds.remembered = holds.marked_id = worker << WORKER_SHIFT
        self.account.run.day_first_id = self.account.run.unbilled_id = holds.next_id
        if self.account.timed:
            self.account.forecast.cohort_count, self.account.round.end = 0, -INFINITY
        # Workers must not toss the same coins.
        if self.account.pacer.rule == THROTTLE:
            seed_coin(&self.account.pacer.learner, worker)

    def _turn_day(self, now):
        return turn_day(self, -INFINITY if now is None else now)

    def _stop_bidding(self):
        self.stopped = self.account.run.paused = True
        self.limit_to(0)

    def _refuse_bills(self, bint closed):
        self.closed = closed

    cdef void limit_to(self, int64_t free) noexcept:
        cdef Ledger* ledger = &self.account.pacer.ledger
        cdef Ledger* today = &self.account.today
        cdef int64_t open_bid = to_ticks(ledger, self.open_bid)
        catch_up(self)
        ledger.budget_ticks = min(ledger.budget_ticks, ledger.spent_ticks + ledger.held_ticks + open_bid + free)
        today.budget_ticks = min(today.budget_ticks, today.spent_ticks + today.held_ticks + open_bid + free)
        refresh_account(&self.account)

    def _has_news(self):
        catch_up(self)
        return bool(
            self.billed or self.account.pacer.ledger.held_ticks or self.account.counts.auctions > self.reported_auctions
            or (self.account.pacer.limit != NULL and self.account.pacer.limit.totals.late != self.reported_value)
        )

    def _time(self):
        if self.told_time:
            return self.account.run.clock if self.account.run.clock > -INFINITY else None
        # Before any auction it is not known whether the caller keeps a clock of its own.
        return read_clock(None) if self.account.counts.auctions else None

    def _demand(self):
        """All that is spent or held, and the largest bid wanted since the last call."""
        largest_bid, self.largest_bid = self.largest_bid, 0.0
        return self.account.pacer.ledger.spent_ticks + self.account.pacer.ledger.held_ticks, largest_bid

    def _unreported(self, int64_t acknowledged):
        return from_ticks(&self.account.pacer.ledger, self.account.pacer.ledger.spent_ticks - acknowledged)

    def _position(self, int64_t free, now, unacknowledged):
        """Give up free money beyond `free`, then say where things stand."""
        cdef dict billed = {}
        cdef Py_ssize_t index
        self.billed.update(dict.fromkeys(unacknowledged))
        self._turn_day(now)
        if now is not None and now > self.account.lease_end:
            # The books may have taken the lease back, so what its old holds free is not this worker's to spend.
            expire(&self.account, now)
            self.limit_to(0)
        self.limit_to(free)
        # From here to the copies no Python runs, so the totals and the ids are of one instant.
        self.count_exposure()
        cdef Account account = self.account
        cdef double exposure = self.exposure
        cdef double[3 * DELAY_BINS] delays
        cdef int used = 3 * DELAY_BINS
        cdef Outcomes outcomes
        if account.pacer.limit != NULL:
            outcomes = account.pacer.limit.totals
        for index in range(DELAY_BINS):
            totals = self.tally.bins[index]
            delays[3 * index], delays[3 * index + 1], delays[3 * index + 2] = totals.bills, totals.delays, totals.billed
        while used and delays[used - 3] == 0.0:
            used -= 3
        cdef int64_t open_bid = to_ticks(&account.pacer.ledger, self.open_bid)
        cdef bytes memory = PyBytes_FromStringAndSize(<char*>account.past_days, account.past_day_count * sizeof(Day))
        billed, self.billed, self.last_billed = self.billed, billed, -1
        for chunk in billed:
            billed[chunk] = billed_bits(&account.holds, chunk)
        self.reported_auctions = account.counts.auctions

        cdef Day* past = <Day*>PyBytes_AS_STRING(memory)
        days = {
            past[index].period: (past[index].first_id, past[index].spent_ticks)
            for index in range(account.past_day_count)
        }
        days[account.run.period] = (account.run.day_first_id, account.today.spent_ticks)
        return Position(
            account.pacer.ledger.spent_ticks,
            account.pacer.ledger.held_ticks + open_bid,
            account.pacer.ledger.budget_ticks,
            account.run.period,
            account.today.held_ticks + open_bid,
            account.today.budget_ticks,
            days,
            account.holds.remembered,
            Activity(
                account.counts.auctions, account.round.funded, account.round.unfunded, exposure, account.round.holds,
                account.round.values, account.round.prices, account.run.unbilled, account.counts.wins,
                [delays[index] for index in range(used)],
                [(<double*>&outcomes)[index] for index in range(OUTCOME_FIELDS if account.pacer.limit != NULL else 0)],
            ),
            billed,
        )

    def _count_forwarded(self, outcome):
        """The owner counts a forwarded bill when it hears of it. These are the ones that it never will."""
        self.account.counts.repeated_bills += outcome is Settlement.REPEATED
        self.account.counts.late_bills += outcome in (Settlement.LATE, Settlement.FORGOTTEN)

    def _accept(self, Agent planner not None, report, reply, expire_by):
        """Take on the books' terms, bills and lease. Returns what is then spent or held, and the spend they know."""
        cdef Account* account = &self.account
        cdef Ledger* ledger = &account.pacer.ledger
        cdef int64_t id, ticks, before, known = report.position.spent
        position, free, config = report.position, 0 if self.stopped else reply.free, planner.config
        if config != (before_config := self.config):
            catch_up(self)
            self.adopt(config, amend(account, before_config, config, -INFINITY))
        if account.pacer.limit != NULL and position.activity.outcomes:
            self.reported_value = outcomes_from(position.activity.outcomes).late
        self.count_days_as(planner)
        for id, ticks, won, least in reply.bills:
            catch_up(self)
            self.note_billed(id)
            before = ledger.spent_ticks
            if id < account.holds.next_id:
                settle_hold(self, id, from_ticks(ledger, ticks), won, least, account.run.clock)
            else:  # a made-up id, which the books had no way to doubt
                bill(account, id, from_ticks(ledger, ticks), account.run.clock, 0.0)
            known += ledger.spent_ticks - before
        for id, least in reply.losses:
            if id < account.holds.next_id:
                release_hold(self, id, least)
        if expire_by is not None:
            # An idle worker is told no time, so it goes by what the others have told the books.
            idle = self.told_time and account.run.clock == self.accepted_time
            expire(account, greater(expire_by, planner.account.run.clock) if idle else expire_by)
        self.accepted_time = account.run.clock

        cdef int64_t limit = position.spent + position.held + free, day = position.day
        cdef int64_t day_limit = position.days[day][1] + position.day_held + free
        cdef double horizon = config.horizon or INFINITY, sync_seconds = report.sync_seconds
        cdef double lease_end = report.lease_end
        cdef bint met = free >= report.wanted, halted = reply.halted
        catch_up(self)
        ledger.budget_ticks = limit
        account.lease_end = lease_end
        if day == account.run.period and account.daily:
            account.today.budget_ticks = day_limit
        self.follow(planner)
        account.run.paused |= halted or self.stopped  # or it would bid with what its expired holds free
        self.woken, self.lease_was_met = False, met and not self.stopped
        self.low_water = spendable(account) / 2 if met else 0.0
        self.report_time = account.run.clock + 2 * sync_seconds
        self.report_auctions = account.counts.auctions + <int64_t>lesser(sqrt(horizon) / 4 + 1, 1e15)
        self.outrun_time = NAN
        self.outrun_seconds = 20 * sync_seconds
        cdef int64_t used = ledger.spent_ticks + ledger.held_ticks
        if limit < position.limit and not self.stopped:  # the rest goes back only with the next report
            self.wake()
        if planner.account.run.alerts != self.reported_alerts:
            self.alerted, self.reported_alerts = self.reported_alerts, planner.account.run.alerts
            self.warn(self.reported_alerts)
            self.alerted = 0
        return used, known


cdef bytes billed_bits(const Holds* holds, int64_t chunk):
    cdef int64_t size = 1 << (CHUNK_SHIFT - 3), offset = chunk * size - (holds.remembered >> 3), index
    cdef bytes bits = PyBytes_FromStringAndSize(NULL, size)
    for index in range(size):
        PyBytes_AS_STRING(bits)[index] = holds.billed[offset + index] if 0 <= offset + index < holds.billed_bytes else 0
    return bits


def checked_id(hold_id):
    return read_id(hold_id)


def checked_amount(str name, amount):
    return optional_amount(name, amount)
