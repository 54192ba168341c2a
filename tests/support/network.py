"""Connections to one store in memory, on which any message can be lost or late."""

from typing import NamedTuple

from pacer.shared.stores.protocol import OutageError, Store
from tests.support.stores import MemoryStore


class Written(NamedTuple):
    before: dict
    """The whole store."""
    author: "Connection"
    campaign: str


class Network:
    """`meanwhile` is called wherever a caller waits for the store, and `on_write` after each write that is made."""

    def __init__(self, draw, meanwhile, on_write):
        self.draw, self.meanwhile, self.on_write = draw, meanwhile, on_write
        self.store, self.history, self.late = MemoryStore(), [], []
        self.down, self.loss = False, 0.0
        self.cut = set()
        """Campaigns whose shards are down."""

    def make(self, write, author):
        before = self.store.stored.copy()
        if made := self.store.make(write):
            self.history.append(Written(before, author, write.campaign))
            self.on_write(write)
        return made

    def deliver(self):
        """A write that its sender gave up on arrives after all."""
        if self.late and not self.down:
            self.make(*self.late.pop(self.draw.randrange(len(self.late))))

    def roll_back(self, writes):
        """Returns those that are lost."""
        lost = self.history[-writes:]
        del self.history[-writes:]
        self.store.stored, self.late = lost[0].before, []
        return lost

    def roll_back_shard(self, campaign, writes):
        """As if that campaign had a shard to itself."""
        lost = [written for written in self.history if written.campaign == campaign][-writes:]
        self.store.stored[campaign], self.late = lost[0].before[campaign], []
        self.history = [written for written in self.history if not any(written is other for other in lost)]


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
        cut = dict.fromkeys(self.network.cut & wanted.keys(), OutageError("its shard is down"))
        return self.network.store.read(wanted) | cut

    def write(self, writes):
        self._travel()
        network, made = self.network, []
        for write in writes:
            if write.campaign in network.cut:
                made.append(OutageError("its shard is down"))
                continue
            fate = network.draw.random()
            if fate < network.loss:
                network.late.append((write, self))
            answered = fate >= 2 * network.loss
            done = fate >= network.loss and network.make(write, self)
            made.append(done if answered else OutageError("no answer"))
        network.meanwhile()
        return made

    def campaigns(self):
        return self.network.store.campaigns()

    def fields(self, campaign, prefix):
        return self.network.store.fields(campaign, prefix)

    def close(self):
        pass
