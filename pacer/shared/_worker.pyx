"""A worker's agent, which bids from a lease, and notices when that calls for a report."""

from libc.math cimport INFINITY, NAN, fabs, isnan

from pacer._core cimport (
    catch_up, optional_amount, read_clock, read_id, refuse_group, release_hold, settle_hold, system_time,
)
from pacer._kernel.account cimport JITTER_SECONDS, auction_time, in_flight, pass_time
from pacer._kernel.campaign cimport (
    Account, biddable, groups_divisor, highest_bid, is_barred, refresh_account, spendable,
)
from pacer._kernel.ledger cimport Ledger, can_book, from_ticks, to_ticks
from pacer._kernel.limit cimport divisor_at
from pacer._kernel.planner cimport paced_level
from pacer._kernel.rules cimport Learner, greater, lesser
from pacer.shared._messages cimport CHUNK_BITS, ID_BITS

from pacer.errors import StoreError, UnknownHoldError, UsageError, bad_amount
from pacer.status import Settlement

cdef tuple SETTLEMENTS = tuple(Settlement)
cdef double GAP_KEPT = 0.9  # at each auction, so the longest gap is that of about the last ten


cdef inline double paced_value(const Account* account, double value) noexcept:
    """The most that it would bid, if money were no object."""
    cdef const Learner* learner = &account.pacer.learner
    cdef double divisor = greater(divisor_at(account.pacer.rule, learner, learner.multiplier), groups_divisor(account))
    return lesser(lesser(value, learner.max_value) / divisor, highest_bid(account))


cdef inline object settle_own(WorkerAgent agent, int64_t id, double spend, double won, double least, double asked):
    """None, with nothing booked, if the hold is another worker's."""
    if not can_book(&agent.account.pacer.ledger, spend):
        raise bad_amount("spend", spend)
    catch_up(agent)
    if not agent.owns(id):
        if spend * agent.account.pacer.ledger.ticks_per_unit > 1e18:  # or the books would refuse every later report
            raise bad_amount("spend", spend)
        return None
    agent.note_billed(id)
    settled = SETTLEMENTS[<int>settle_hold(agent, id, spend, won, least, pass_time(&agent.account, asked))]
    agent.check_spend()
    return settled


cdef class WorkerAgent(Agent):
    """An account whose budget is its lease. Its subclass, `SharedAgent`, fills in the calls that need the store."""

    def _settle_elsewhere(self, hold_id, spend, value, min_to_win, durable):
        raise NotImplementedError

    def _release_elsewhere(self, hold_id, min_to_win):
        raise NotImplementedError

    def _outrun(self, told_seconds):
        raise NotImplementedError

    def _change(self, changes, paused, now):
        raise NotImplementedError

    def _correct(self, correction, now):
        raise NotImplementedError

    def _wait(self, value, now, floor, seconds):
        raise NotImplementedError

    def _wait_async(self, value, now, floor, seconds):
        raise NotImplementedError

    def sync(self):
        raise NotImplementedError

    def _try_sync(self):
        try:
            self.sync()
        except StoreError:
            return False
        return True

    cdef bint simulated(self) noexcept:
        return self.told_time and not fabs(self.clock_offset) <= <double>JITTER_SECONDS

    cdef void note_time(self, bint told_time) noexcept:
        cdef double now = self.account.run.clock
        self.told_time = told_time
        if told_time and isnan(self.outrun_time):  # the first auction since a reply
            self.clock_offset, self.outrun_time = now - system_time(), now + greater(self.outrun_seconds, 1.0)
        if now != self.last_auction:
            self.longest_gap = greater(now - self.last_auction, GAP_KEPT * self.longest_gap)
            self.last_auction = now

    cdef tuple groups(self):
        return () if self._membership is None else self._membership.groups()

    cdef int offered(self, double value, double floor, double price, bint told_time) except -1:
        cdef WorkerAgent group
        if self.account.member != NULL:
            for group in self.groups():
                group.note_offer(lesser(value, self.account.pacer.learner.max_value), floor, price, told_time)
        return self.note_offer(value, floor, price, told_time)

    cdef int note_offer(self, double value, double floor, double price, bint told_time) except -1:
        """After each auction: wake the reporting thread if the lease is low, or much is at stake."""
        cdef Account* account = &self.account
        cdef Calls* calls = &self.calls
        cdef Triggers* triggers = &self.triggers
        cdef double wanted = paced_value(account, value), remaining = spendable(account), now = account.run.clock
        value = lesser(value, account.pacer.learner.max_value)
        calls.count, calls.values = calls.count + 1, calls.values + value
        calls.largest_value, calls.lowest_floor = greater(value, calls.largest_value), lesser(floor, calls.lowest_floor)
        if self.patient_calls:
            calls.patient, self.patient_calls = calls.patient + 1, self.patient_calls - 1
        if price == 0.0 and remaining < floor <= wanted:
            calls.refused = greater(floor, calls.refused)
        self.note_time(told_time)
        # What took several intervals to come about can wait for the next round, where it shares a trip.
        cdef bint slow = now >= triggers.time, mounting = (
            remaining < triggers.low_water or account.round.prices > triggers.prices
            or account.counts.auctions >= triggers.auctions
        )
        if mounting:
            self.due = -INFINITY
        if triggers.armed and (
            (self.simulated() if slow else mounting)
            or (triggers.on_large_bid and wanted > remaining)
            or (account.daily and account.run.period != triggers.day)
            or now > account.lease_end or (is_barred(account) and triggers.on_barring)
        ):
            triggers.armed, self.due = False, -INFINITY
            self.wake(self.campaign)
        if told_time and now > self.outrun_time:
            self.outrun_time = NAN
            if self.simulated():
                self._outrun(self.outrun_seconds)
        return 0

    cpdef bint _lacks(self, double value, object now, double floor) except -1:
        """Whether its lease or a group's is too small for this bid, and there may be more. It counts no auction."""
        cdef double asked = read_clock(now), worth = lesser(value, self.account.pacer.learner.max_value)
        cdef WorkerAgent group
        if not self.is_open(asked, now is not None):
            return False
        cdef bint short = self.is_short(value, floor) or is_barred(&self.account)
        for group in self.groups():
            if not group.is_open(asked, now is not None):
                return False
            short |= group.is_short(worth, floor)
        return short

    cdef bint is_open(self, double asked, bint told_time) noexcept:
        cdef Account* account = &self.account
        catch_up(self)
        cdef double time = auction_time(account, asked)
        self.note_time(told_time)
        return not (account.run.paused or account.run.stopped or account.timed and not in_flight(account, asked, time))

    cdef bint is_short(self, double value, double floor) noexcept:
        cdef const Account* account = &self.account
        cdef double wanted = paced_value(account, value)
        if account.run.period == self.triggers.day or not account.daily:
            left = from_ticks(&account.today, self.most_spent_ticks - account.pacer.ledger.spent_ticks)
            wanted = lesser(wanted, left)
        return biddable(account) < wanted >= floor

    cdef object wait_for_lease(self, double value, object now, double floor, double seconds, bint awaited):
        cdef WorkerAgent group
        refuse_group(self)
        self.patient_calls += 1
        for group in self.groups():
            group.patient_calls += 1
        if self._lacks(value, now, floor):
            return (self._wait_async if awaited else self._wait)(value, now, floor, seconds)

    def _count_waiter(self, double value, double floor, int change):
        """Each report asks for the money of all the bids that are waiting."""
        value = lesser(lesser(value, self.account.pacer.learner.max_value), 1e150)
        self.waiters += change
        self.awaited_value = greater(self.awaited_value + change * value, 0.0) if self.waiters > 0 else 0.0
        self.calls.lowest_floor = lesser(floor, self.calls.lowest_floor)

    def settle(self, hold_id, double spend, now=None, *, value=None, min_to_win=None, durable=None):
        """Book the bill for any worker's hold, once. With `durable=True`, return only when the store has it.

        By default only a bill for another worker's hold waits for the store; `durable=False` never waits.
        """
        cdef double asked = read_clock(now), won = optional_amount("value", value)
        cdef double least = optional_amount("min_to_win", min_to_win)
        cdef int64_t id = read_id(hold_id)
        if self.lease_seconds < INFINITY:
            if durable is not None and not durable:
                raise UsageError("With lease_seconds, a bill must be durable, or its money could be spent again.")
            durable = True
        if (settled := settle_own(self, id, spend, won, least, asked)) is None:
            return self._settle_elsewhere(id, spend, won, least, durable)
        if durable:
            self.sync()
        elif self.unattended and not (durable is None and self._try_sync()):
            return Settlement.PENDING
        return settled

    def _settle_own(self, int64_t id, double spend, double min_to_win):
        """For a caller that then waits for the store in its own way. None if the hold is another worker's."""
        return settle_own(self, id, spend, -1.0, min_to_win, system_time())

    def observe(self, double spend, prediction=None, value=None, *, min_to_win=None):
        """As an agent's own. With `lease_seconds`, a spend waits for the store."""
        Agent.observe(self, spend, prediction, value, min_to_win=min_to_win)
        self.check_spend()
        if spend > 0.0 and self.lease_seconds < INFINITY:
            self.sync()
        elif spend > 0.0 and self.unattended:
            self._try_sync()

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

    cdef void check_spend(self) noexcept:
        if self.account.pacer.ledger.spent_ticks > self.triggers.spent_ticks:
            self.due = -INFINITY
        if self.account.member != NULL and self.account.member.chain.depth:
            (<WorkerAgent>self.groups()[0]).check_spend()

    cdef int note_billed(self, int64_t id) except -1:
        if id >> CHUNK_BITS != self.last_billed:
            self.billed[id >> CHUNK_BITS] = None
            self.last_billed = id >> CHUNK_BITS
        return 0

    cdef bint owns(self, int64_t id) except -1:
        refuse_group(self)
        if id >> ID_BITS == 0 or (id >> ID_BITS == self.worker and id >= self.account.holds.next_id):
            raise UnknownHoldError(f"No worker of this campaign gave out the hold {id}.")
        return id >> ID_BITS == self.worker and not self.closed

    cdef int change(self, dict changes, int paused, object now) except -1:
        read_clock(now)
        return self._change(changes, None if paused < 0 else bool(paused), now)

    cdef int correct(self, object correction, object now) except -1:
        read_clock(now)
        self._correct(correction, now)
        return 0

    cdef void count_levels(self) noexcept:
        self.levels += (self.account.round.funded - self.levelled) * paced_level(&self.account)
        self.levelled = self.account.round.funded

    cdef void limit_to(self, int64_t free) noexcept:
        """Give up any free money beyond this."""
        cdef Ledger* ledger = &self.account.pacer.ledger
        cdef Ledger* today = &self.account.today
        cdef int64_t open_bid = to_ticks(ledger, self.open_bid)
        catch_up(self)
        ledger.budget_ticks = min(ledger.budget_ticks, ledger.spent_ticks + ledger.held_ticks + open_bid + free)
        today.budget_ticks = min(today.budget_ticks, today.spent_ticks + today.held_ticks + open_bid + free)
        refresh_account(&self.account)


def checked_id(hold_id):
    return read_id(hold_id)


def checked_amount(str name, amount):
    return optional_amount(name, amount)
