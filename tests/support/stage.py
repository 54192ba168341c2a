"""What both fault simulations stand on: a made-up clock and network, and the fates of their workers."""

import random
from collections import Counter
from dataclasses import dataclass

from pacer import (
    Agent,
)
from pacer.shared.opening import FIELDS, find_books
from pacer.shared.records import Record
from pacer.shared.stores.protocol import REVISION
from tests.support.markets import T0
from tests.support.network import Connection, Network

HOLD_SECONDS, LEASE_SECONDS, DAY = 10, 6.0, 86_400
ROUNDING = 1e-6
OUTCOMES = Counter()
"""What the schedules have come upon, to show that they try what they are meant to."""


class OverError(Exception):
    """The store has lost what nobody can put back, so there is nothing more to check."""


@dataclass
class Win:
    id: int
    price: float
    spend: float
    time: float
    owner: Agent
    in_time: bool = False
    durable: bool = False


class Process:
    """A worker's connection and habits. A subclass opens its `owner`: an agent or a fleet."""

    def __init__(self, world):
        self.connection = world.connecting = Connection(world.network)
        self.patient, self.busy, self.leaving = world.draw.random() < 0.2, False, False
        self.open(world.draw.random(), background=False, lease_seconds=world.lease_seconds)
        world.everyone.append(self)


class Stage:
    """The clock, the network and the workers' fates, for a world that says what they do and checks the books."""

    switch_chance = 0.12

    def __init__(self, seed):
        self.draw = random.Random(seed)
        self.network = Network(self.draw, self.meanwhile, self.on_write)
        self.operator, self.now = Connection(self.network), T0 + DAY - self.draw.choice([10, 40, 4000])
        self.workers, self.frozen, self.everyone = [], [], []
        self.calm, self.nested = True, False

    def books_of(self, name, known):
        store = self.network.store
        return find_books(Record(store, name, [REVISION, *FIELDS], store.stored.get(name, {})), known)

    def at_stake(self, wins):
        """What has been billed in time, or still can be."""
        return sum(
            min(win.spend, win.price) for win in wins if win.in_time or self.now <= win.time + HOLD_SECONDS
        )

    def spend_for(self, hold):
        return round(hold.price * self.draw.choices([0.5, 1, 1.3], [4, 15, 1])[0], 9)

    def durability_for(self, worker):
        return False if worker.busy else self.draw.choice([None, True, None if self.lease_seconds else False])

    def call(self, worker, function, *arguments, **keywords):
        """While a worker is in a call, its other threads make only the calls that do not need the store."""
        busy, worker.busy = worker.busy, True
        try:
            return function(*arguments, **keywords)
        finally:
            worker.busy = busy

    def meanwhile(self):
        if not (self.calm or self.nested) and self.workers and self.draw.random() < self.switch_chance:
            self.nested = True
            try:
                busy = [worker for worker in self.workers if worker.busy]
                worker = self.draw.choice(busy * 2 + self.workers)
                self.draw.choice([self.bid, self.bid, self.notify, self.lose if worker.busy else self.sync])(
                    worker
                )
                OUTCOMES["switches"] += 1
            finally:
                self.nested = False

    def surely(self, function, *arguments):
        """With no fault and no thread switch."""
        network = self.network
        before = self.calm, network.loss, network.cut
        self.calm, network.loss, network.cut = True, 0.0, set()
        try:
            return function(*arguments)
        finally:
            self.calm, network.loss, network.cut = before

    def wait(self, _):
        self.now += self.draw.choice([1, 1, 3, 12])

    def freeze(self, worker):
        """It does nothing until it thaws, and then goes on from where it was."""
        if len(self.workers) > 1:
            self.workers.remove(worker)
            self.frozen.append(worker)

    def thaw(self, _):
        self.workers += self.frozen
        self.frozen = []

    def deliver(self, _):
        self.network.deliver()

    def everyone_reports(self):
        for worker in self.workers:
            self.sync(worker)

    def play(self, actions, usual_steps):
        """`actions` has the weight of each."""
        steps = 200 if self.draw.random() < 0.02 else usual_steps
        for action in self.draw.choices(list(actions), list(actions.values()), k=steps):
            action(self.draw.choice(self.workers))
            self.check()
