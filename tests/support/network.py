"""Connections to one store in memory, on which any message can be lost or late."""

from typing import NamedTuple

from pacer.shared.stores.protocol import OutageError, Store
from tests.support.stores import MemoryStore


class Written(NamedTuple):
    before: dict
    """The whole store."""
    author: "Connection"
    answered: bool


class Network:
    """`meanwhile` is called wherever a caller waits for the store, and `on_write` after each write that is made."""

    def __init__(self, draw, meanwhile, on_write):
        self.draw, self.meanwhile, self.on_write = draw, meanwhile, on_write
        self.store, self.history, self.late = MemoryStore(), [], []
        self.down, self.loss = False, 0.0

    def make(self, write, author, answered):
        before = self.store.stored.copy()
        if made := self.store.make(write):
            self.history.append(Written(before, author, answered))
            self.on_write(write)
        return made

    def deliver(self):
        """A write that its sender gave up on arrives after all."""
        if self.late and not self.down:
            self.make(*self.late.pop(self.draw.randrange(len(self.late))), answered=False)

    def roll_back(self, writes):
        """Returns those that are lost."""
        lost = self.history[-writes:]
        del self.history[-writes:]
        self.store.stored, self.late = lost[0].before, []
        return lost


class Connection(Store):
    def __init__(self, network):
        self.network = network

    def _travel(self):
        network = self.network
        network.meanwhile()
        if network.down or network.draw.random() < network.loss:
            raise OutageError("lost")

    def read(self, wanted):
        self._travel()
        return self.network.store.read(wanted)

    def write(self, writes):
        self._travel()
        network, made = self.network, []
        for write in writes:
            fate = network.draw.random()
            if fate < network.loss:
                network.late.append((write, self))
            answered = fate >= 2 * network.loss
            done = fate >= network.loss and network.make(write, self, answered)
            made.append(done if answered else OutageError("no answer"))
        network.meanwhile()
        return made

    def campaigns(self):
        return self.network.store.campaigns()

    def fields(self, campaign, prefix):
        return self.network.store.fields(campaign, prefix)

    def close(self):
        pass
