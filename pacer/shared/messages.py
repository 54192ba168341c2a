"""What a worker and the books tell each other. Money is in ticks, and every figure is a running total."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, NamedTuple

from pacer.status import Settlement

ID_BITS = 40
"""A hold's id is its worker's number, and below that this many bits of count."""
CHUNK_BITS = 12
"""Ids that differ only in this many bits are reported and stored together."""


class Activity(NamedTuple):
    """What the shared multiplier learns from."""

    auctions: int = 0
    funded: int = 0
    unfunded: int = 0
    exposure: float = 0.0
    holds: int = 0
    values: float = 0.0
    prices: float = 0.0
    unbilled: float = 0.0
    """The bids made, less those known to have lost. It alone can fall."""
    wins: int = 0
    delays: Sequence[float] = ()
    """For each bin of delay: its bills, their seconds and their sum."""
    outcomes: Sequence[float] = ()
    """Under a limit on return: the fields of `Outcomes` in `_kernel/limit.pxd`."""

    def since(self, earlier: "Activity") -> "Activity":
        def less(totals: Sequence[float], olds: Sequence[float]) -> list[float]:
            return [total - old for total, old in zip_longest(totals, olds, fillvalue=0.0)]

        counts: list[Any] = [total - old for total, old in zip(self[:-2], earlier[:-2], strict=True)]
        outcomes = less(self.outcomes, earlier.outcomes)
        # They start again from 0 when a limit is removed and set anew.
        outcomes = outcomes if min(outcomes, default=0) >= 0 else list(self.outcomes)
        return Activity(*counts)._replace(delays=less(self.delays, earlier.delays), outcomes=outcomes)


class Position(NamedTuple):
    """A worker's ledger at one instant. The limits bound what it can spend until it hears otherwise."""

    spent: int
    held: int
    limit: int
    day: int
    day_held: int
    day_limit: int
    days: dict[int, tuple[int, int]]
    """For each budget period, the id of its first hold, and its spend."""
    remembered: int
    activity: Activity
    billed: dict[int, bytes]
    """For each chunk of ids that has news, one bit for each bill that `spent` includes."""


class Witness(NamedTuple):
    """The last that a worker heard. Books that do not bear it out have lost writes."""

    epoch: str
    sequence: int
    days: dict[int, tuple[int, int]]
    planner: bytes


@dataclass(frozen=True)
class Report:
    worker: int
    name: str
    sequence: int
    now: float | None
    """The time by the worker's bids; None if it has not been told any."""
    wall_time: float
    sync_seconds: float
    ticks_per_unit: float
    position: Position
    wanted: int
    """How much free money it would like to have."""
    witness: Witness
    received: frozenset[int] = frozenset()
    """The ids of the bills in earlier replies, which `position` now includes."""
    forwarded_before: int = 0
    forwarded: list[tuple[int, int | None, float, float]] = field(default_factory=list)
    """Notices for other workers' holds: an id, the bill or None for a loss, the value won and the least winning bid,
    each −1 if not told."""
    leaving: bool = False
    lease_seconds: float = math.inf
    next_within: float = 0.0
    """Seconds, if the worker lives."""

    @property
    def lease_end(self) -> float:
        """The worker bids until then on the reply, however late that comes."""
        return (self.wall_time if self.now is None else self.now) + self.lease_seconds


@dataclass(frozen=True)
class Reply:
    epoch: str
    planner: bytes
    halted: bool
    free: int
    """What the worker may now add to the position that it reported."""
    bills: list[tuple[int, int, float, float]]
    """For its holds, and booked through other workers."""
    losses: list[tuple[int, float]]
    outcomes: list[Settlement | None]
    """For each forwarded notice; None for an id that nobody gave out."""
