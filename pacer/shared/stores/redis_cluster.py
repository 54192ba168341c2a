"""Gets each command to the shard of a Redis Cluster that has its key.

redis-py's own cluster pipeline sends a write again after a timeout, and fails a whole batch for one shard.
"""

import time
from collections import defaultdict
from collections.abc import Sequence
from threading import Thread
from typing import Any

import redis
from redis.crc import key_slot
from redis.exceptions import AskError, MovedError

from pacer.shared.stores.redis_nodes import (
    FAILURES,
    Address,
    Command,
    Node,
    Options,
    Servers,
    is_about_one_key,
)

_REDIRECTS = 3  # a slot that is on the move takes a MOVED and an ASK


def _redirect(reply: object) -> tuple[bool, Address] | None:
    """Whether the slot has moved for good, and where to. redis-py 5 leaves these errors as text."""
    if isinstance(reply, AskError):
        return isinstance(reply, MovedError), (reply.host, reply.port)
    words = str(reply).split() if isinstance(reply, redis.ResponseError) else []
    if len(words) == 3 and words[0] in ("MOVED", "ASK"):
        host, _, port = words[2].rpartition(":")
        return words[0] == "MOVED", (host, int(port))
    return None


class Cluster(Servers):
    """It remembers every node that it has heard of, and a shard that fails takes only its own keys with it."""

    def __init__(self, addresses: Sequence[Address], options: Options) -> None:
        super().__init__(addresses, options)
        self._seeds = list(addresses)
        self._owners: dict[int, Address] = {}
        self._stale = True
        self._stalled: dict[Address, Thread] = {}

    def _learn(self) -> None:
        began, failure = time.monotonic(), None
        for address in self._addresses:
            try:
                ranges = self.call(self._node(address), b"CLUSTER", b"SLOTS")
            except FAILURES as error:
                failure = error
                continue
            owners: dict[int, Address] = {}
            heard = []
            for first, last, *nodes in ranges:
                # A node that does not know its own address gives none.
                heard += (found := [((host or b"").decode() or address[0], port) for host, port, *_ in nodes])
                owners |= dict.fromkeys(range(first, last + 1), found[0])
            if owners:
                self._moves += bool(self._owners) and set(owners.values()) != set(self._owners.values())
                self._owners, self._stale = owners, False
                self._addresses = list(dict.fromkeys([address, *heard, *self._seeds]))
                for gone in self._nodes.keys() - self._addresses:
                    self._nodes[gone].close()
                break
        self._asked_since(began)
        if not self._owners:
            raise failure or redis.ConnectionError("The cluster has no slots.")

    def _keep_up(self) -> None:
        if not self._owners or (self._stale and time.monotonic() >= self._ask_after):
            self._learn()

    def primaries(self) -> list[Node]:
        self._keep_up()
        return [self._node(address) for address in dict.fromkeys(self._owners.values())]

    def _refuse_if_stalled(self, node: Node) -> None:
        if (probe := self._stalled.get(node.address)) is not None and probe.is_alive():
            raise redis.ConnectionError("{}:{} is not answering.".format(*node.address))

    def _failed(self, node: Node, error: Exception) -> None:
        """Waiting for a node that hangs would hold up every shard. So it is skipped until a thread hears from it."""
        self._stale = True
        node.close()
        if isinstance(error, redis.TimeoutError):
            probe = Thread(target=self._probe, args=(node.twin(),), name="pacer-probe", daemon=True)
            self._stalled[node.address] = probe
            probe.start()

    def _probe(self, node: Node) -> None:
        stalled = self._stalled  # which a close replaces
        while stalled is self._stalled and node.address in self._addresses:
            try:
                node.call(b"PING")
            except redis.TimeoutError:
                continue
            except FAILURES:
                pass  # it fails at once now, which holds up nobody
            break
        node.close()

    def call(self, node: Node, *command: bytes) -> Any:
        self._refuse_if_stalled(node)
        try:
            return node.call(*command)
        except (redis.ConnectionError, redis.TimeoutError) as error:
            self._failed(node, error)
            raise

    def run(self, keys: Sequence[bytes], commands: Sequence[Command]) -> list[Any]:
        """Only a command that was redirected is sent again, since that one was not run."""
        self._keep_up()
        replies: list[Any] = [redis.ConnectionError("No node has this campaign's slot.")] * len(keys)
        slots = [key_slot(key) for key in keys]
        todo = {
            index: (False, self._owners[slot]) for index, slot in enumerate(slots) if slot in self._owners
        }
        self._stale |= len(todo) < len(keys)
        for _ in range(_REDIRECTS + 1):
            answered, todo = self._run_on_nodes(todo, commands), {}
            for index, (asked, reply) in answered.items():
                replies[index] = reply
                if (redirect := _redirect(reply)) is not None:
                    moved, (host, port) = redirect
                    todo[index] = not moved, (host or asked.address[0], port)
                    self._stale |= moved
                elif isinstance(reply, redis.ResponseError) and not is_about_one_key(reply):
                    self._stale = True
        return replies

    def _run_on_nodes(
        self, todo: dict[int, tuple[bool, Address]], commands: Sequence[Command]
    ) -> dict[int, tuple[Node, Any]]:
        """All are sent before any is awaited. In `todo`, the flag says that the node needs an ASKING first."""
        plans: dict[Node, list[tuple[int | None, Command]]] = defaultdict(list)
        for index, (asking, address) in todo.items():
            plans[self._node(address)] += [*[(None, [b"ASKING"])] * asking, (index, commands[index])]
        replies: dict[Node, list[Any]] = {}
        try:
            for step in ("send", "receive"):
                for node, plan in plans.items():
                    try:
                        if step == "send":
                            self._refuse_if_stalled(node)
                            node.send([command for _, command in plan])
                        elif node not in replies:
                            replies[node] = node.receive(len(plan))
                    except FAILURES as error:
                        self._failed(node, error)
                        replies[node] = [error] * len(plan)
        finally:
            for node in (
                plans.keys() - replies.keys()
            ):  # after an interrupt, its replies would be taken for others'
                node.close()
        return {
            index: (node, reply)
            for node, plan in plans.items()
            for (index, _), reply in zip(plan, replies[node], strict=True)
            if index is not None
        }

    def close(self) -> None:
        super().close()
        self._stalled = {}
