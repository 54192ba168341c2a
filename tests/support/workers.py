"""Several workers on one budget, standing in for one agent."""

import random
from contextlib import suppress
from unittest.mock import patch

from pacer import SharedAgent, UsageError
from pacer.shared.syncer import Syncer
from tests.support.stores import MemoryStore


class NotedWakes(Syncer):
    woken = False

    def wake(self, campaign):
        self.woken = True


class Workers:
    """Each auction and each bill goes to a worker drawn anew. As their threads would, they report every
    `sync_seconds`, in turn, and when they ask to."""

    durable, wait_seconds = False, 0.0

    def __init__(self, sync_seconds, count=4, **terms):
        self.store, self.terms = MemoryStore(), terms | {"background": False, "sync_seconds": sync_seconds}
        self.all = [self.start() for _ in range(count)]
        self.draw, self.gap, self.due, self.turn = random.Random(0), sync_seconds / count, 0.0, 0

    def start(self):
        with (
            patch("pacer.shared.syncer.open_store", return_value=self.store),
            patch("pacer.shared.agent.Syncer", NotedWakes),
        ):
            return SharedAgent("", "c", **self.terms)

    def replace(self, index):
        """As if that worker were killed, and another started."""
        self.all[index]._syncer.abandon()
        self.all[index] = self.start()

    def report(self, now):
        if now >= self.due:
            self.due, self.turn = now + self.gap, self.turn + 1
            self.all[self.turn % len(self.all)]._syncer.woken = True
        for worker in self.all:
            if worker._syncer.woken:
                worker._syncer.woken = False
                worker.sync()

    def reserve(self, value, now):
        self.report(now)
        return self.draw.choice(self.all).reserve(value, now=now, wait_seconds=self.wait_seconds)

    def settle(self, hold_id, spend, now, **told):
        self.report(now)
        return self.draw.choice(self.all).settle(hold_id, spend, now=now, durable=self.durable, **told)

    def record_value(self, amount, now):
        self.draw.choice(self.all).record_value(amount, now=now)

    def __getattr__(self, name):
        return getattr(self.all[0], name)

    def close(self):
        for worker in self.all:
            with suppress(UsageError):
                worker.close()
