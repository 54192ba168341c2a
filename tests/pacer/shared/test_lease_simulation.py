"""The lease protocol under seeded faults: the real workers and books, with the network and the clock made up.

A failure names its seed. To run that one alone: PACER_SEED=123 pytest tests/pacer/shared/test_lease_simulation.py
PACER_SCHEDULES=5000 runs more of them.
"""

import math
import os
import random
from dataclasses import dataclass

import pytest

from pacer import AgentConfig, Settlement
from pacer.shared import admin
from pacer.shared._worker import Lessee
from pacer.shared.books import Books
from pacer.shared.records import Operation, transact
from pacer.shared.reporting import reporting
from pacer.shared.session import Session, worker_name
from tests.support.markets import T0, flight_of
from tests.support.workers import MemoryStore

SCHEDULES, STEPS, HOLD_SECONDS, BUDGET = int(os.environ.get("PACER_SCHEDULES", 250)), 150, 10, 5.0


class Worker(Lessee):
    def _settle_elsewhere(self, hold_id, ticks, value, min_to_win, durable):
        self.notices.append(self._session.forward(hold_id, ticks, value, min_to_win))

    def sync(self):
        """A durable bill is in the store before the exchange is answered, so this report is not lost."""
        self.world.sync(self)

    def _outrun(self, told_seconds):
        """Here the schedule decides when a reply comes."""

    def _release_elsewhere(self, hold_id, min_to_win):
        self._session.forward(hold_id, None, -1.0, min_to_win)


@dataclass
class Win:
    """What the exchange knows, which is the truth."""

    id: int
    price: float
    spend: float
    time: float
    owner: Worker
    in_time: bool = False
    durable: bool = False

    @property
    def day(self):
        return (self.time - T0) // 86_400


class World:
    def __init__(self, seed):
        self.rng, self.store, self.now = random.Random(seed), MemoryStore(), T0 + 86_400 - 40
        kinds = [{"budget": BUDGET, "flight": flight_of(48)}, {"budget": BUDGET, "horizon": 60}]
        terms = self.rng.choice(
            [*kinds, {"budget": 1.5 * BUDGET, "daily_budget": BUDGET, "flight": flight_of(48)}]
        )
        self.config = AgentConfig(campaign="c", hold_seconds=HOLD_SECONDS, max_multiplier=1, **terms)
        self.workers, self.wins, self.losses, self.reports, self.replies = [], [], [], [], []
        self.backup, self.frozen = None, []
        self.lease_seconds = self.rng.choice([math.inf, math.inf, 6.0])
        for _ in range(3):
            self.start()

    def start(self):
        worker = Worker.__new__(Worker)
        worker.notices, worker.settled, worker.world = [], [], self
        worker._session = Session(
            worker,
            transact(self.store, "c", admin.joining(self.config, worker_name())),
            1.0,
            lambda: None,
            self.lease_seconds,
        )
        self.workers.append(worker)
        worker.reserve(0.0, now=self.now)
        self.sync(worker)

    def bid(self, worker):
        if hold := worker.reserve(self.rng.uniform(0.2, 1.5), now=self.now):
            if self.rng.random() < 0.25:
                return self.losses.append(hold.id)
            spend = round(hold.price * self.rng.choices([0.5, 1, 1.3], [4, 15, 1])[0], 9)
            self.wins.append(Win(hold.id, hold.price, spend, self.now, worker))
            if self.rng.random() < 0.95:
                self.notify(self.rng.choice([worker, self.rng.choice(self.workers)]), self.wins[-1])
        return None

    def notify(self, worker, win=None):
        if self.wins:
            win = win or self.rng.choice(self.wins)
            if worker.settle(win.id, win.spend, now=self.now) is not None:
                win.in_time |= self.now <= win.time + HOLD_SECONDS
                worker.settled.append(win)

    def lose(self, worker):
        if self.losses:
            worker.release(self.rng.choice(self.losses), now=self.now)

    def send(self, worker, leaving=False):
        self.reports.append((worker, worker._session.report(leaving=leaving), list(worker.settled)))

    def arrive(self, _, index=None):
        """A report reaches the store; it stays in the network, so it may come again, and out of order."""
        if self.reports:
            worker, report, settled = self.reports[
                self.rng.randrange(len(self.reports)) if index is None else index
            ]
            if reply := transact(self.store, "c", reporting(report)):
                forwarded = {hold_id for hold_id, *_ in report.forwarded}
                for win in self.wins:
                    win.in_time |= win.id in forwarded and self.now <= win.time + HOLD_SECONDS
                    win.durable |= win.id in forwarded or win in settled
                self.replies.append((worker, report, reply))
            del self.reports[:-6]

    def answer(self, _, index=None):
        if self.replies:
            worker, report, reply = self.replies.pop(
                self.rng.randrange(len(self.replies)) if index is None else index
            )
            if report.sequence == worker._session._sequence:
                worker.lease_end = report.lease_end
            worker._session.accept(report, reply)

    def sync(self, worker, leaving=False):
        self.send(worker, leaving)
        self.arrive(worker, -1)
        self.answer(worker, -1)

    def kill(self, worker):
        self.workers.remove(worker)
        self.start()

    def freeze(self, worker):
        """It does nothing until it thaws, and then goes on from where it was."""
        if len(self.workers) > 1:
            self.workers.remove(worker)
            self.frozen.append(worker)

    def thaw(self, _):
        if self.frozen:
            self.workers.append(self.frozen.pop(0))

    def leave(self, worker):
        worker._stop_bidding()
        self.sync(worker, leaving=True)
        self.kill(worker)

    def wait(self, _):
        self.now += self.rng.choice([1, 1, 3, 12])

    def books(self):
        return transact(self.store, "c", Operation(Books, []))

    def check(self):
        """Not only the spend, but all that the live workers could still add to it without asking."""

        def within_budget(wins, workers, budget):
            spend = sum(min(win.spend, win.price) for win in wins if win.in_time)
            free = [worker.remaining for worker in workers if self.now <= worker.lease_end]
            assert spend + sum(free) <= budget + 1e-6

        within_budget(self.wins, self.workers + self.frozen, self.config.budget)
        for day in (0, 1) if self.config.daily_budget else ():
            workers = [worker for worker in self.workers + self.frozen if worker._turn_day(None) == day]
            within_budget([win for win in self.wins if win.day == day], workers, self.config.daily_budget)

    def run(self):
        actions = {self.bid: 45, self.notify: 6, self.lose: 3, self.sync: 20, self.send: 6, self.arrive: 8}
        actions |= {
            self.answer: 5,
            self.wait: 6,
            self.kill: 0.7,
            self.leave: 0.7,
            self.freeze: 2,
            self.thaw: 2,
        }
        for action in self.rng.choices(list(actions), list(actions.values()), k=STEPS):
            action(self.rng.choice(self.workers))
            self.check()
        self.workers += self.frozen
        books = self.books()
        durable, everything = (
            sum(win.spend for win in self.wins if win.durable or every) for every in (False, True)
        )
        assert durable - 1e-6 <= books.planner.spent <= everything + 1e-6, (
            "a durable bill was lost, or one doubled"
        )

        # Once every notice has been sent again and all have reported, the books are the exchange's.
        for win in self.wins:
            self.notify(self.rng.choice(self.workers), win)
        for worker in self.workers * 2:
            self.sync(worker)
        books = self.books()
        assert books.planner.spent == pytest.approx(everything, abs=1e-6)
        assert not books.header.halted
        assert all(
            notice.outcome not in (None, Settlement.PENDING) for w in self.workers for notice in w.notices
        )
        rows = [books.worker(int(field[7:])) for field in self.store.stored if field.startswith("worker:")]
        assert books.header.leased == sum(row.lease for row in rows)
        assert books.header.day_leased == sum(row.day_lease for row in rows if row.day == books.header.day)
        return everything / self.config.budget

    def run_with_rollback(self):
        """The store goes back in time. From the first report of a worker that saw more, nobody gets money."""
        for step in range(60):
            self.backup = self.store.stored if step == 20 else self.backup
            self.rng.choice([self.bid, self.bid, self.sync, self.wait])(self.rng.choice(self.workers))
        self.sync(witness := self.rng.choice(self.workers))
        self.store.stored = self.rng.choice([self.backup, {}])
        for worker in [witness, *self.workers]:
            self.sync(worker)
        self.start()
        assert [worker.reserve(1.0, now=self.now) for worker in self.workers] == [None] * 4


def seeds(count):
    return [int(os.environ["PACER_SEED"])] if "PACER_SEED" in os.environ else range(count)


def run_schedule(method, seed):
    try:
        return method(World(seed))
    except Exception as error:
        raise AssertionError(f"The schedule with seed {seed} failed.") from error


def test_no_schedule_overspends_or_loses_a_durable_bill():
    shares = [run_schedule(World.run, seed) for seed in seeds(SCHEDULES)]
    # The schedules must press against the budget, or they would prove nothing.
    assert len(shares) == 1 or sum(share > 0.9 for share in shares) > SCHEDULES / 8


def test_no_rollback_goes_unnoticed():
    for seed in seeds(SCHEDULES // 5):
        run_schedule(World.run_with_rollback, seed)
