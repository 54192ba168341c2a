"""The lease protocol under seeded faults: the real agents, fleets and commands, with the network and the clock made up.

It checks the invariants of docs/protocol.md, by their numbers there, against an exchange that knows the truth.
"""

import sys
from contextlib import suppress
from dataclasses import dataclass, field

from pacer import (
    Agent,
    AgentConfig,
    AmountError,
    Settlement,
    SharedAgent,
    SharedFleet,
    StoreError,
    UsageError,
)
from pacer.errors import UnknownHoldError
from pacer.shared import admin, applying
from tests.support.markets import T0, flight_of
from tests.support.stage import (
    DAY,
    HOLD_SECONDS,
    LEASE_SECONDS,
    OUTCOMES,
    ROUNDING,
    OverError,
    Process,
    Stage,
    Win,
)

BUDGET = 5.0
CONFIGS = [
    AgentConfig(campaign="c", hold_seconds=HOLD_SECONDS, max_multiplier=most, **terms)
    for most in (0, 1)
    for terms in (
        {"budget": BUDGET, "flight": flight_of(48)},
        {"budget": BUDGET, "horizon": 60},
        {"budget": 1.5 * BUDGET, "daily_budget": BUDGET, "flight": flight_of(48)},
        {"budget": 1.5 * BUDGET, "daily_cap": BUDGET, "flight": flight_of(48), "min_return_on_spend": 1},
    )
]


@dataclass
class Campaign:
    """The truth about one campaign of the name."""

    most: float
    wins: list = field(default_factory=list)
    losses: list = field(default_factory=list)
    refunded: float = 0.0


class Worker(Process):
    def open(self, kind, **options):
        if kind < 0.5:
            self.owner = SharedAgent("", "c", **options)
        else:
            self.owner = SharedFleet("", follow=kind < 0.85, **options)
            if kind >= 0.85:
                self.owner.add("c")

    @property
    def agent(self):
        """A follower's changes, and may be None."""
        return self.owner if isinstance(self.owner, SharedAgent) else self.owner.get("c")


class World(Stage):
    def __init__(self, seed):
        super().__init__(seed)
        draw = self.draw
        self.config, self.lease_seconds = draw.choice(CONFIGS), draw.choice([None, None, LEASE_SECONDS])
        self.campaigns, self.books, self.queued_count = [], None, False
        self.switching = draw.random() < 0.05

    # The invariants

    def on_write(self, write):
        if write.campaign == "c":
            nested, self.nested = self.nested, True  # no thread switches while it looks
            self.check_write(write)
            self.nested = nested

    def check_write(self, write):
        before, books = self.books, self.books_of("c", self.books)
        if isinstance(books, int):
            self.books = None
            return
        self.books, planner = books, books.planner
        assert books.leased == sum(worker.lease for worker in books.workers()), "1: the leases do not add up"
        if books.generation == len(self.campaigns):
            self.campaigns.append(Campaign(self.config.budget))
        elif before is not None and not (books.halted or before.halted):
            truth = self.campaigns[-1]
            if books.corrections > before.corrections:
                truth.refunded += max(before.planner.spent - planner.spent, 0)
            else:
                assert planner.spent >= before.planner.spent - ROUNDING, "4: spend fell"
            if "terms" in write.puts:  # a cut leaves the leases that are out
                truth.most = max(planner.config.budget, planner.spent + books.leased / planner.ticks_per_unit)

    def check(self):
        """Not only the spend, but all that the workers could still add to it without asking."""
        if self.books is None:
            return
        truth, free = self.campaigns[-1], 0.0
        for worker in self.workers + self.frozen:
            if (agent := worker.agent) and self.is_current(agent) and self.now <= agent._session.lease_end:
                free += Agent.remaining.__get__(agent)
        assert self.at_stake(truth.wins) - truth.refunded + free <= truth.most + ROUNDING, (
            "2: the budget can be passed"
        )

    def check_days(self):
        truth = self.campaigns[-1]
        for day in (0, 1) if self.config.daily_budget or self.config.daily_cap else ():
            wins = [win for win in truth.wins if (win.time - T0) // DAY == day]
            assert self.at_stake(wins) - truth.refunded <= BUDGET + ROUNDING, "2: a day's budget was passed"

    def check_bills(self, everything=False):
        truth = self.campaigns[-1]
        least, most = (
            sum(win.spend for win in truth.wins if win.durable or every) for every in (everything, True)
        )
        booked = self.books.planner.spent + truth.refunded
        assert least - ROUNDING <= booked, "3: a durable bill was lost"
        assert booked <= most + ROUNDING, "3: a bill was booked twice"

    def is_current(self, agent):
        return agent._session.books.generation == len(self.campaigns) - 1

    # What workers do

    def start(self):
        self.workers.append(worker := self.surely(Worker, self))
        self.bid(worker)
        self.sync(worker)

    def bid(self, worker, value=None):
        draw, agent = self.draw, worker.agent
        if agent is None:
            return None
        value = value or draw.uniform(0.2, 1.5)
        options = {"floor": 0.9 * value * (draw.random() < 0.2)}
        if worker.patient and not worker.busy:
            options["wait_seconds"] = 0.2  # too short for a second try, and too long to run out
        if agent is worker.owner or draw.random() < 0.5:
            hold = self.call(worker, agent.reserve, value, self.now, **options)
        else:
            (handle,) = handles = worker.owner.handles(["c"])
            worker.owner.prices(handles, [value], self.now)
            hold = self.call(worker, worker.owner.reserve, handle, value, self.now, **options)
        if hold is not None:
            truth = self.campaigns[agent._session.books.generation]
            if draw.random() < 0.2:
                truth.losses.append(hold.id)
            else:
                truth.wins.append(win := Win(hold.id, hold.price, self.spend_for(hold), self.now, agent))
                if draw.random() < 0.9:
                    self.notify(draw.choice([worker, draw.choice(self.workers)]), win)
        return hold

    def notify(self, worker, win=None):
        """Any bill may come again, to any worker, even that of a campaign since deleted."""
        wins = self.draw.choice(self.campaigns).wins
        if (agent := worker.agent) is None or not (win or wins) or (worker.busy and self.lease_seconds):
            return
        win, settled = win or self.draw.choice(wins), None
        durable = self.durability_for(worker)
        with suppress(StoreError, UnknownHoldError):
            if agent._session.closed and worker.busy:
                return
            settled = self.call(worker, agent.settle, win.id, win.spend, self.now, durable=durable)
        own = agent is win.owner and not worker.leaving
        taken = settled not in (None, Settlement.PENDING) and self.is_current(agent)
        win.durable |= taken and bool(durable or self.lease_seconds or not own)
        queued = own and self.queued_count and not worker.patient
        win.in_time |= (taken or queued) and self.now <= win.time + HOLD_SECONDS

    def lose(self, worker):
        if (losses := self.campaigns[-1].losses) and (agent := worker.agent) and not agent._session.closed:
            with suppress(UnknownHoldError):
                agent.release(self.draw.choice(losses), self.now)

    def sync(self, worker):
        with suppress(StoreError):
            self.call(worker, worker.owner.sync)

    def call(self, worker, function, *arguments, **keywords):
        profiling = self.switching and not self.nested and sys.getprofile() is None
        if profiling:
            sys.setprofile(self.at_every_function)
        try:
            return super().call(worker, function, *arguments, **keywords)
        finally:
            if profiling:
                sys.setprofile(None)

    def at_every_function(self, frame, event, _):
        """The interpreter may switch threads at the entry of any. Cached ones would make a seed unrepeatable."""
        module, name = frame.f_globals["__name__"], frame.f_code.co_name
        shared = module.startswith(("pacer.shared", "pacer.fleet")) and name not in (
            "_revisions",
            "_process_name",
        )
        if event == "call" and shared and self.draw.random() < 0.3:
            self.meanwhile()

    # What happens to workers

    def kill(self, worker):
        self.workers.remove(worker)
        if self.books is not None:
            self.start()

    def leave(self, worker):
        with suppress(StoreError):
            worker.leaving = True
            self.call(worker, self.close, worker)
            self.kill(worker)

    def close(self, worker):
        calm, self.calm = self.calm, True
        try:
            worker.owner.close()
        finally:
            self.calm = calm

    # What people do

    def update(self, worker):
        changes = self.draw.choice(
            [
                {"budget": self.config.budget * self.draw.choice([0.6, 1, 1.2])},
                {"algorithm": self.draw.choice(["pid", "adaptive", "throttle"])},
                {"max_value": 1.0, "bid_shading": None},
                {"budget": 1e11}
                if "horizon" in self.config.model_fields_set
                else {"step_scale": 1.0},  # beyond what the ledgers count
            ]
        )
        if (agent := worker.agent) is not None:
            with suppress(StoreError):
                self.call(worker, agent.update, self.now, **changes)
            if changes.get("budget") == 1e11:
                with suppress(StoreError):
                    admin.amend(self.operator, "c", {"budget": BUDGET}, None, self.now)

    def pause(self, worker):
        for paused in (True, False):
            with suppress(StoreError, UsageError):
                admin.amend(self.operator, "c", {}, paused, self.now)
            self.sync(worker)

    def refund(self, worker):
        if (agent := worker.agent) is not None:
            with suppress(StoreError, AmountError):
                self.call(worker, agent.refund, 0.3, self.now)

    def apply(self, state):
        applying.apply(
            self.operator, {"c": applying.Wanted(lambda stored: stored or self.config, state)}, False
        )

    def retire(self, worker):
        with suppress(StoreError):
            admin.retire(self.operator, "c")
        self.sync(worker)
        self.bid(self.draw.choice(self.workers))
        self.surely(self.apply, "active")

    def remake(self, worker):
        self.check_days()
        for _ in range(self.draw.choice([1, 2])):
            self.surely(admin.retire, self.operator, "c")
            self.surely(admin.delete, self.operator, "c", True)
            if self.draw.random() < 0.3:
                self.sync(worker)
            self.surely(self.apply, "active")
        self.start()
        OUTCOMES["remade"] += 1

    # What happens to the store

    def outage(self, worker):
        """Every worker's thread goes on trying, so each is through within `lease_seconds` of the end."""
        self.thaw(worker)
        self.network.down = self.queued_count = True
        for _ in range(4):
            self.bid(self.draw.choice(self.workers))
        self.now += self.draw.choice([2, 40])
        self.everyone_reports()
        self.network.down = self.queued_count = False
        for _ in range(2):
            self.bid(worker, 1.5)
            self.sync(worker)
            self.now += 1
            self.check()
        self.surely(self.everyone_reports)

    def failover(self, worker):
        self.thaw(worker)
        self.surely(self.lose_writes)

    def lose_writes(self):
        living = {worker.connection: worker for worker in self.workers}
        self.everyone_reports()
        for _ in range(3):
            self.bid(worker := self.draw.choice(self.workers))
            self.sync(worker)
        known, sessions = self.books, [worker.agent._session for worker in self.workers if worker.agent]
        sessions = [session for session in sessions if self.is_current(session.agent) and session.worker]
        lost = self.network.roll_back(self.draw.randint(1, min(8, len(self.network.history))))
        self.books = self.books_of("c", self.books)
        if isinstance(self.books, int) or (
            self.books.generation,
            self.books.terms_number,
            self.books.corrections,
        ) != (
            known.generation,
            known.terms_number,
            known.corrections,
        ):
            raise OverError
        rows = {row.number: row for row in self.books.workers() if not row.left}
        all_here = rows.keys() <= {session.worker for session in sessions}
        all_here &= all(write.author in living for write in lost)
        all_here &= known.workers_made - self.books.workers_made == sum(
            not self.books.ever_had(session.worker) for session in sessions
        )
        losers = [
            session
            for session in sessions
            if getattr(self.books.worker(session.worker), "sequence", 0) < session.acknowledged.sequence
        ]
        if not losers or any(write.author not in living for write in lost):
            raise OverError
        # Until a worker that has lost something reports, the store cannot know.
        self.draw.choice(losers).agent.sync()
        for _ in range(2):
            for session in self.draw.sample(sessions, len(sessions)):
                session.agent.sync()
        if all_here:
            assert not self.books.halted, (
                "5: living workers could account for everything, but it stays halted"
            )
        elif self.books.halted:
            assert not any(
                self.bid(worker) for worker in self.workers if worker.agent in [s.agent for s in sessions]
            )
            raise OverError
        self.check_bills()
        OUTCOMES["recovered"] += 1

    # A schedule

    def run(self):
        self.apply("active")
        for _ in range(self.draw.choice([2, 3])):
            self.start()
        self.calm, self.network.loss = False, self.draw.choice([0.0, 0.03, 0.1])
        actions = {self.bid: 45, self.sync: 22, self.notify: 6, self.lose: 3, self.wait: 8, self.deliver: 3}
        actions |= {self.kill: 0.6, self.leave: 0.7, self.freeze: 2, self.thaw: 2, self.outage: 0.7}
        actions |= {self.failover: 0.7, self.update: 1.5, self.pause: 0.3, self.refund: 0.7}
        actions |= {self.retire: 0.3, self.remake: 0.2}
        self.play(actions, 24)
        self.finish()

    def finish(self):
        """Once every notice has been sent again and all have reported, the books are the exchange's."""
        self.thaw(None)
        self.calm, self.network.loss, truth = True, 0.0, self.campaigns[-1]
        self.check_bills()
        self.check_days()
        current = [worker.agent for worker in self.workers if worker.agent and self.is_current(worker.agent)]
        if not (current := [agent for agent in current if not agent._session.closed]):
            return
        for win in truth.wins:
            if not win.durable:
                self.draw.choice(current).settle(win.id, win.spend, self.now, durable=True)
        for agent in current:
            agent.sync()
        self.check_bills(everything=True)
        assert not self.books.halted, "6: it halted with no write lost"
        OUTCOMES["pressed"] += self.books.planner.spent + self.books.leased / 1e9 > 0.9 * BUDGET
