"""A worker's side of the protocol, for one campaign. It does no I/O: it makes reports and takes replies.

Bids go on in other threads. So whatever must be of one instant is read or set in a stretch that runs no Python and
makes no container, since making one can start the garbage collector.
"""

cimport cython
from libc.math cimport INFINITY, NAN, isnan
from libc.stdint cimport INT64_MAX, int64_t
from libc.string cimport memset

from pacer._agent.membership cimport Membership, Stint
from pacer._agent.setup cimport amend, no_change
from pacer._core cimport catch_up, system_time
from pacer._kernel.account cimport expire
from pacer._kernel.campaign cimport Account, close_account, is_barred, is_group
from pacer._kernel.ledger cimport Ledger, from_ticks, rescaled
from pacer._kernel.limit cimport divisor_at
from pacer._kernel.rules cimport Learner, greater, lesser
from pacer._kernel.tally cimport Tally
from pacer.shared._books cimport Books
from pacer.shared._messages cimport Activity, Notice, Position, Reply, Report
from pacer.shared._planner cimport set_tick, share_terms, turn_day
from pacer.shared._worker cimport Calls, Triggers, WorkerAgent
from pacer.shared.leases cimport Demand
from pacer.shared.timing cimport interval_for_holds, longest_interval, tend_holders, triggers_after
from pacer.shared.totals cimport copy_totals, follow, join_day, take_notices, take_number

from time import monotonic

from pacer._core import await_groups, membership_of
from pacer._support.events import emit
from pacer.errors import StoreError
from pacer.shared.journal import Journal
from pacer.status import Settlement

cdef double RESTING_SYNCS = 900.0  # with no news, after which a fleet's campaign gives its lease back
cdef double IDLE_GAPS = 3.0        # of its longest recent gaps, after which a worker seems to have lost its traffic
cdef double MOST_RAISE = 10.0      # of the use since a report that was only a moment ago, to a whole interval's
cdef double UNSEEN_GAPS = 2.0      # of its longest recent gaps, within which its next auction is sure enough
cdef double TOUCH_INTERVALS = 3.0  # without a report, after which a worker cannot vouch that the store was up
cdef double LARGEST_KEPT = 0.5     # of the largest value, from one report with auctions to the next
cdef double USUAL_AUCTIONS = 10.0  # that the usual value is a mean of
cdef double UNATTENDED_SYNCS = 3.0  # that the lease lasts of a worker that has no thread, and whose bids wait
cdef double OUTRUN_SYNCS = 20.0    # that a simulation's clock may run without a reply
cdef double WARNING_SECONDS = 60.0
cdef int GRACE_REPORTS = 3         # after an outage, in which no hold expires
cdef int REPORTED_MARKS = 3        # today's, and those that may still be billed after midnight in two zones
cdef Py_ssize_t MOST_WAITING = 1_000_000, MOST_PER_REPORT = 2000
cdef frozenset NONE_RECEIVED = frozenset()
cdef list NO_STINTS = []


@cython.final
cdef class Session:
    cdef readonly WorkerAgent agent
    cdef readonly str campaign
    cdef readonly Books books    # as it last saw them
    cdef readonly Report acknowledged  # the last report that had a reply
    cdef readonly object journal       # None until it has had a bill
    cdef readonly bint offline
    cdef readonly bint closed
    cdef bint served             # the last reply had the money for all the bids that were waiting
    cdef readonly bint gone      # the store no longer has its campaign
    cdef bint may_rest
    cdef bint background
    cdef bint resting
    cdef str name
    cdef Report latest
    cdef double sync_seconds
    cdef double retry_seconds
    cdef readonly double replied_at  # by the monotonic clock, like the next two
    cdef double news_at
    cdef double warn_after
    cdef double in_touch_since   # by its reports' clock, like the next two
    cdef double in_touch_until
    cdef double accepted_time
    cdef int grace
    cdef list notices
    cdef int64_t forwarded
    cdef frozenset received
    cdef int64_t known_ticks     # its spend that the books have
    cdef int64_t used_ticks      # spent or held, just after the last reply
    cdef int64_t standing_ticks
    cdef int64_t alerts
    cdef Demand demand
    cdef dict unlinked           # as keys, the campaigns and groups of its process whose groups have to be found
    cdef readonly Py_ssize_t confirmed  # the number of its last stint that the books are known to have
    cdef readonly list counted   # a group's: the stints of the campaigns that have been in it

    def __init__(
        self, WorkerAgent agent not None, Books books not None, str name, double sync_seconds, double lease_seconds,
        bint may_rest, bint background, wake, dict unlinked not None,
    ):
        """The agent starts with the books' terms, and no money, holds or number. No other thread may have it yet."""
        cdef Account* account = &agent.account
        catch_up(agent)
        close_account(account)
        share_terms(agent, books.planner)
        agent._membership, self.unlinked = None, unlinked
        await_groups(agent)
        if agent._membership is not None:
            unlinked[agent.campaign], self.counted = None, []
        memset(&agent.tally, 0, sizeof(Tally))
        agent.tally.origin, agent.tally.first_auction = NAN, INFINITY
        account.leased, account.tally = True, &agent.tally
        agent.awaiting, agent.open_bid = False, 0.0
        agent.worker = agent.levelled = agent.waiters = agent.patient_calls = 0
        agent.billed, agent.last_billed, agent.wake, agent.lease_seconds = {}, -1, wake, lease_seconds
        agent.levels = agent.awaited_value = agent.longest_gap = 0.0
        agent.last_auction = agent.clock_offset = agent.outrun_time = NAN
        agent.outrun_seconds, agent.most_spent_ticks = OUTRUN_SYNCS * sync_seconds, INT64_MAX // 2
        agent.calls, agent.due = Calls(0, 0, 0.0, 0.0, INFINITY, 0.0), -INFINITY
        agent.triggers = Triggers(True, True, True, 0.0, INFINITY, INFINITY, INT64_MAX, 0, 0)
        self.agent, self.campaign, self.name, self.may_rest = agent, agent.campaign, name, may_rest
        self.sync_seconds = self.retry_seconds = sync_seconds
        self.background, agent.unattended = background, False
        self.notices, self.received, self.in_touch_until = [], NONE_RECEIVED, -INFINITY
        self.books, agent._session = books, self
        follow(self.agent, books)
        join_day(self.agent, books)
        books.detach()

    @property
    def worker(self):
        return self.agent.worker

    @property
    def leaving(self):
        return self.agent.closed

    @property
    def forestalled(self):
        """The last reply brought all that was asked for, and other bids have taken some of it."""
        cdef const Ledger* ledger = &self.agent.account.pacer.ledger
        return self.served and ledger.spent_ticks + ledger.held_ticks > self.used_ticks

    @property
    def is_group(self):
        return is_group(&self.agent.account)

    @property
    def is_heard(self):
        """Whether the store knows of this worker, or is about to."""
        return bool(self.agent.worker) or self.latest is not None or not self.may_rest or self.has_news()

    @property
    def is_awaited(self):
        """A bid waits for its lease, or it has spend that the books lack."""
        return self.agent.waiters > 0 or self.agent.account.pacer.ledger.spent_ticks != self.known_ticks

    @property
    def lease_end(self):
        return self.agent.account.lease_end

    @property
    def last_notice(self):
        """Of those that are waiting; None if none is."""
        return self.notices[len(self.notices) - 1] if self.notices else None

    def has_unsent(self, Notice notice not None):
        return not self.closed and notice in self.notices

    @property
    def unreported(self):
        cdef const Ledger* ledger = &self.agent.account.pacer.ledger
        return from_ticks(ledger, ledger.spent_ticks - self.known_ticks)

    def forward(self, Notice notice not None):
        """False if it is closed. That is looked at after the append, so a notice is sent by the close or refused."""
        if len(self.notices) >= MOST_WAITING:
            raise StoreError("Too many other workers' notices are waiting for the store. This one was not taken.")
        if not self.closed:
            self.notices.append(notice)
        return not self.closed

    def stop(self, bint closed):
        """It never bids again, and while it is `closed` it takes no bills. If its last report fails, the books may
        still have it as gone. So its totals are final, and it forwards bills for its own holds like any others."""
        self.agent.closed = self.agent.account.run.paused = True
        self.agent.limit_to(0)
        self.closed = closed

    def make_due(self):
        self.agent.due, self.resting = -INFINITY, False

    def fail(self, bint gone):
        """If the campaign is `gone`, there is nothing to bid from or to bill."""
        cdef Notice notice
        self.offline, self.gone, self.agent.due = True, gone, monotonic() + self.interval()
        if gone:
            if self.agent._membership is not None:
                self.agent._membership.removed = True
            self.agent.account.run.paused = True
            self.agent.limit_to(0)
            while self.notices:
                notice = self.notices.pop()
                notice.outcome = None

    # When to report

    cdef bint has_news(self) noexcept:
        cdef Account* account = &self.agent.account
        cdef const Activity* told = NULL if self.acknowledged is None else &self.acknowledged.activity
        return (
            (self.agent.quote != NULL and self.agent.quote.auctions > 0)
            or account.counts.auctions > (0.0 if told == NULL else told.auctions)
            or account.pacer.ledger.held_ticks > 0 or account.pacer.ledger.spent_ticks != self.known_ticks
            or len(self.agent.billed) > 0 or len(self.notices) > 0 or self.agent.waiters > 0
            or (
                account.pacer.limit != NULL
                and account.pacer.limit.totals.late != (0.0 if told == NULL else told.outcomes.late)
            )
        )

    cdef double interval(self) noexcept:
        return longest_interval(self.agent, self.sync_seconds) if self.may_rest else self.sync_seconds

    cdef void schedule(self, Report report, Reply reply, double clock) noexcept:
        cdef WorkerAgent agent = self.agent
        cdef double seconds = lesser(self.interval(), interval_for_holds(agent, self.books, reply))
        cdef int64_t had = report.position.limit - report.position.spent - report.position.held
        agent.triggers = triggers_after(agent, self.books, report, reply, self.known_ticks, self.sync_seconds)
        if not report.worker:  # campaigns that start together must not fall due together ever after
            seconds *= 0.5 + (agent.worker % 1024) / 2048.0
        # Others' leases may come back soon, but a campaign that is spent must not be asked all day.
        self.retry_seconds = lesser(2.0 * self.retry_seconds, seconds) if reply.short else 0.5 * self.sync_seconds
        agent.due = clock + (self.retry_seconds if reply.short else seconds) - 0.5 * self.sync_seconds
        if not self.may_rest or (reply.others_short and reply.free < had):
            agent.due = -INFINITY  # the rest of its lease goes back only with the next report
        if is_barred(&agent.account):
            agent.due = -INFINITY
        agent.check_spend()

    # Reports

    cdef double time(self) noexcept:
        """Before any auction it is not known whether the caller keeps a clock of its own."""
        cdef WorkerAgent agent = self.agent
        if isnan(agent.last_auction) and not agent.account.counts.auctions:
            return NAN
        if agent.simulated():
            return agent.account.run.clock
        if agent.told_time:
            return greater(system_time() + agent.clock_offset, agent.account.run.clock)
        return system_time()

    cdef void measure_demand(self, double now, double clock) noexcept:
        cdef WorkerAgent agent = self.agent
        cdef const Calls* calls = &agent.calls
        cdef const Ledger* ledger = &agent.account.pacer.ledger
        cdef Demand* demand = &self.demand
        cdef double seconds = clock - self.replied_at if not agent.simulated() else now - self.accepted_time
        cdef double used = from_ticks(ledger, ledger.spent_ticks + ledger.held_ticks - self.used_ticks)
        if calls.count:
            # A report that came early must still ask for a whole interval's worth.
            demand.used = used * greater(lesser(self.sync_seconds / greater(seconds, 0.0), MOST_RAISE), 1.0)
        if calls.largest_value > 0.0:
            demand.largest_value = greater(calls.largest_value, LARGEST_KEPT * demand.largest_value)
            weight = lesser(calls.count / USUAL_AUCTIONS, 1.0) if demand.usual_value > 0.0 else 1.0
            demand.usual_value += weight * (lesser(calls.values / calls.count, 1e300) - demand.usual_value)
        if calls.count or agent.waiters:
            demand.patient = 2 * (calls.patient + agent.waiters) >= calls.count + agent.waiters
            demand.floor = calls.lowest_floor if calls.lowest_floor < INFINITY else demand.floor
        demand.refused, demand.awaited_value = calls.refused, agent.awaited_value
        demand.until = agent.last_auction + IDLE_GAPS * greater(agent.longest_gap, self.interval())
        if isnan(demand.until):
            demand.until = -INFINITY
        demand.wanted = not (self.resting or agent.closed or (self.may_rest and isnan(now)))
        agent.calls = Calls(0, 0, 0.0, 0.0, INFINITY, 0.0)

    cdef int64_t worth_keeping(self) noexcept:
        """The books cannot take money back. So before it reports, a worker gives up what it should not have."""
        cdef const Account* account = &self.agent.account
        cdef const Learner* learner = &account.pacer.learner
        cdef double awaited = self.demand.awaited_value / divisor_at(account.pacer.rule, learner, learner.multiplier)
        if not self.demand.wanted:
            return 0
        return self.standing_ticks + <int64_t>lesser(awaited * account.today.ticks_per_unit, 1e18)

    cdef double unseen_seconds(self) noexcept:
        """A simulation's worker knows the time only at its auctions. One with no thread may report only then."""
        return UNSEEN_GAPS * self.agent.longest_gap if self.agent.simulated() or self.agent.unattended else 0.0

    cdef int set_lease_end(self, Report report) except -1:
        """With no thread, nothing would report that its holds have expired. If its bids wait, they can renew the lease
        when they need it, so it lets the lease lapse in between, holds and all."""
        cdef WorkerAgent agent = self.agent
        report.lease_seconds = agent.lease_seconds
        report.lease_end = report.wall_time if isnan(report.now) else report.now
        if agent.unattended:
            report.lease_seconds = lesser(agent.lease_seconds, UNATTENDED_SYNCS * self.sync_seconds)
        else:
            report.lease_end += self.unseen_seconds()
        report.lease_end += report.lease_seconds
        agent.account.lease_end = lesser(report.lease_end, agent.account.lease_end)  # the reply may never come
        return 0

    cdef list list_stints(self, Report report):
        """Those whose spends the report is to have."""
        cdef Membership membership = self.agent._membership
        cdef Stint stint
        cdef Py_ssize_t number
        if membership is None:
            return NO_STINTS
        if membership.member.is_group:
            report.hold_seconds = membership.member.longest_hold
            report.acknowledged_spends = b"" if self.acknowledged is None else self.acknowledged.stint_spends
            return self.counted
        numbers = []
        for number in range(len(membership.stints) - 1, 0, -1):
            stint = membership.stints[number]
            if stint.places is not None:
                numbers.insert(0, number)
                if stint.chain.first_id <= self.agent.account.holds.remembered and number <= self.confirmed:
                    break
        stints = [membership.stints[number] for number in numbers]
        report.stints = tuple([
            (number, stint.chain.first_id, stint.places, membership.latest_marks(number, REPORTED_MARKS))
            for number, stint in zip(numbers, stints)
        ])
        return stints

    def report(self, bint leaving=False, bint needed=False):
        """None if the store has never heard of this worker, and it is not `needed` for its number."""
        cdef WorkerAgent agent = self.agent
        cdef Account* account = &agent.account
        cdef double clock = monotonic()
        cdef bint news = self.has_news()
        if not (agent.worker or news or needed or self.latest is not None or not (self.may_rest or leaving)):
            return None
        cdef Report report = Report.__new__(Report)
        report.worker, report.name, report.leaving = agent.worker, self.name, leaving
        report.sequence = 1
        if self.latest is not None:
            report.sequence, report.offered = self.latest.sequence + 1, self.latest.offered
        report.forwarded_before, report.forwarded = self.forwarded, tuple(self.notices[:MOST_PER_REPORT])
        report.received, report.billed = self.received, {}
        cdef list stints = self.list_stints(report)
        if self.latest is not self.acknowledged:
            agent.billed.update(self.latest.billed)

        self.news_at = clock if news or self.latest is None else self.news_at
        self.resting = self.may_rest and clock - self.news_at >= RESTING_SYNCS * self.sync_seconds
        catch_up(agent)
        cdef double now = self.time()
        if self.offline or not now <= self.in_touch_until:
            self.in_touch_since = now
        self.measure_demand(now, clock)
        turn_day(agent, now)
        if now > account.lease_end:
            # The books may have taken the lease back, so what its old holds free is not this worker's to spend.
            expire(account, now)
            agent.limit_to(0)
        agent.limit_to(self.worth_keeping())
        agent.unattended |= self.demand.patient and not self.background
        copy_totals(agent, report, stints)
        self.latest, report.demand, report.now, report.wall_time = report, self.demand, now, system_time()
        report.next_within = self.interval() if self.background else self.sync_seconds
        report.in_touch_seconds = now - self.in_touch_since
        self.set_lease_end(report)
        report.unattended = agent.unattended
        for chunk, bits in report.billed.items():
            report.billed[chunk] = int.from_bytes(bits, "little")
        return report

    # Replies

    cdef int take_terms(self, Books books) except -1:
        cdef WorkerAgent agent = self.agent
        cdef Account* account = &agent.account
        cdef double own_ticks = account.today.ticks_per_unit, ticks = books.planner.account.today.ticks_per_unit
        if ticks != own_ticks:
            catch_up(agent)
            set_tick(account, ticks)
            self.known_ticks = rescaled(self.known_ticks, own_ticks, ticks)
        if books.terms_digest != self.books.terms_digest:
            before, config = agent.config, books.planner.config
            if before.group != config.group or (config.group and before.hold_seconds != config.hold_seconds):
                self.unlink()
            catch_up(agent)
            account.run.first_day = books.planner.account.run.first_day
            agent.adopt(config, amend(account, before, config, no_change(), -INFINITY))
        return 0

    def unlink(self):
        """Neither it nor any campaign in it bids until its groups have been found again."""
        cdef Membership membership = membership_of(self.agent), holder
        for holder in (membership, *[holder for holder in membership.holders if self.agent in holder.groups()]):
            if not holder.removed:
                holder.barred, self.unlinked[holder.name] = True, None

    def confirm(self, Py_ssize_t stint):
        """It may bid once the books have its present stint, since they say which groups a forwarded bill is for."""
        cdef Membership membership = self.agent._membership
        self.confirmed = stint
        membership.barred = stint + 1 < len(membership.stints) or self.campaign in self.unlinked

    def look(self, Books books not None):
        """Take on books that were read without a report. False if they call for one."""
        cdef Books known = self.books
        if self.agent.worker:
            return not (books.halted or known.halted) and (books.epoch, books.terms_number, books.corrections) == (
                known.epoch, known.terms_number, known.corrections
            )
        if books.epoch == known.epoch or books.planner.spent >= known.planner.spent:  # or its first report says so
            self.take_terms(books)
            follow(self.agent, books)
            join_day(self.agent, books)
            self.books = books
            books.detach()
        return True

    cdef void take_lease(self, Report report, Reply reply) noexcept:
        cdef WorkerAgent agent = self.agent
        cdef Account* account = &agent.account
        cdef Ledger* ledger = &account.pacer.ledger
        cdef const Position* position = &report.position
        cdef int64_t free = 0 if agent.closed else reply.free, unspent = self.books.planner.unspent(False)
        # Holds expire only here, after the bills that other workers took for them. After an outage those
        # workers need a moment to get through first.
        self.grace = GRACE_REPORTS if self.offline else max(self.grace - 1, 0)
        if not (self.grace or isnan(report.now)):
            # An idle worker is told no time, so it goes by what the others have told the books.
            idle = agent.simulated() and account.run.clock == self.accepted_time
            now = greater(self.books.auction_time, report.now) if idle else report.now
            if is_group(account):
                tend_holders(agent, now, interval_for_holds(agent, self.books, reply) < INFINITY)
            else:
                expire(account, now)
        ledger.budget_ticks, account.lease_end = position.spent + position.held + free, report.lease_end
        if account.daily:
            unspent = min(self.books.planner.unspent(True), unspent)
            if position.day == account.run.period:
                account.today.budget_ticks = position.day_spent + position.day_held + free
        if self.books.planner.unspent(False) < self.books.leased or (
            account.daily and self.books.planner.unspent(True) < self.books.day_leased
        ):
            agent.limit_to(free)  # as after a cut, what its expired holds have freed is no longer there to spend
        if report.demand.awaited_value > 0.0:  # money that a bid has asked for is no sliver, to be saved up
            account.round.whole_bid = account.round.largest_hold = 0.0
        self.accepted_time, self.standing_ticks = account.run.clock, reply.standing
        self.used_ticks, agent.most_spent_ticks = ledger.spent_ticks + ledger.held_ticks, self.known_ticks + unspent
        agent.outrun_time, agent.tally.first_auction, account.round.end = NAN, INFINITY, -INFINITY

    def accept(self, Reply reply not None):
        """The reply to its latest report."""
        cdef WorkerAgent agent = self.agent
        cdef Report report = self.latest
        cdef Books books = reply.books
        cdef bint first = not agent.worker, was_halted = self.books.halted and not first
        cdef double clock = monotonic()
        self.take_terms(books)

        catch_up(agent)
        if first:
            take_number(agent, reply.worker)
        self.books, self.acknowledged, self.known_ticks = books, report, report.position.spent
        self.known_ticks += take_notices(agent, reply)
        self.take_lease(report, reply)
        follow(self.agent, books)
        if report.stints:
            self.confirm(report.stints[len(report.stints) - 1][0])
        self.schedule(report, reply, clock)

        books.detach()
        self.offline, self.gone, self.replied_at = False, False, clock
        self.served = reply.free > 0 and not reply.short
        self.in_touch_until = report.now + lesser(report.lease_seconds, TOUCH_INTERVALS * self.interval())
        self.in_touch_until += self.unseen_seconds()
        self.received = frozenset([bill[0] for bill in reply.bills]) if reply.bills else NONE_RECEIVED
        if report.billed or report.forwarded:
            self.take_outcomes(reply.outcomes, clock)
            self.journal = self.journal or Journal()
            self.journal.add(report, clock)
        self.tell(was_halted)

    cdef int take_outcomes(self, list outcomes, double clock) except -1:
        """The owner counts a forwarded bill when it hears of it. Counted here are the ones that it never will."""
        cdef Notice notice
        for notice, outcome in zip(self.latest.forwarded, outcomes):
            notice.outcome = outcome
            if notice.spend >= 0.0:
                self.agent.account.counts.repeated_bills += outcome is Settlement.REPEATED
                self.agent.account.counts.late_bills += outcome in (Settlement.LATE, Settlement.FORGOTTEN)
        del self.notices[:len(outcomes)]
        self.forwarded += len(outcomes)
        if None in outcomes and clock > self.warn_after:
            self.warn_after = clock + WARNING_SECONDS
            emit("warning", "unknown_holds", campaign=self.campaign, notices=outcomes.count(None))
        return 0

    cdef int tell(self, bint was_halted) except -1:
        cdef int64_t alerts = self.books.planner.account.run.alerts
        if self.books.halted and not was_halted:
            emit("error", "store_lost_writes", campaign=self.campaign)
        elif was_halted and not self.books.halted:
            emit("info", "store_confirmed", campaign=self.campaign)
        if alerts != self.alerts:
            self.agent.alerted, self.alerts = self.alerts, alerts
            self.agent.warn(alerts)
            self.agent.alerted = 0
        return 0


def find_due(list sessions not None, places, double clock, list due not None, list others not None, Py_ssize_t most):
    """Of the sessions at these places, counted round the list: add to `due` the campaigns that need a report, and to
    `others` the places of up to `most` that only have something to say."""
    cdef Session session
    cdef Py_ssize_t place
    for place in range(places.start, places.stop):
        session = sessions[place % len(sessions)]
        if clock >= session.agent.due:
            if session.offline or session.has_news() or (session.agent.worker and not session.resting):
                due.append(session.campaign)
            else:
                session.agent.due = clock + session.interval()
        elif len(others) < most and not session.gone and (session.offline or session.has_news()):
            others.append(place % len(sessions))
