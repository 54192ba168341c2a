"""Each campaign's benchmark: the best multiplier, fixed for the whole log, that keeps its budget and its limit."""

from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from replay.auction import Auction
from replay.logs._columns import Columns
from replay.logs.model import Floats
from replay.logs.storage.spill import Spilled, SpillFile
from replay.measures._hindsight import solve
from replay.measures._steps import STEP, steps_by_campaign

SCALES = (0.25, 0.5, 0.8, 1.0, 1.02, 1.2, 1.5, 2.0, 4.0)
"""Of the budget. The step from 1 to the next gives the return at the margin."""

_MEMORY_BYTES = 200_000_000


@dataclass(frozen=True)
class Hindsight:
    multiplier: Floats
    """A multiplier that is best for value."""
    frontier: Floats
    """Rows of (spend, value), among which is the best for every mix of value and utility."""
    starts: NDArray[np.int64]
    """Where each campaign's rows begin."""
    curves: Floats
    """For each campaign, the most value at each of `SCALES`; empty if they were not asked for."""

    @property
    def spend(self) -> Floats:
        """At the multiplier that is best for value."""
        spend: Floats = self.frontier[np.append(self.starts[1:], len(self.frontier)) - 1, 0]
        return spend

    def best(self, utility_weight: float) -> Floats:
        """The most of γ·utility + (1−γ)·value, which is value − γ·spend."""
        spend, value = self.frontier.T
        best: Floats = np.maximum.reduceat(value - utility_weight * spend, self.starts)
        return best

    def regret(self, utility_weight: float, value: Floats, spend: Floats) -> Floats:
        regret = self.best(utility_weight) - (value - utility_weight * spend)
        # The two sides add the same wins in different orders, which can leave rounding error where 0 is meant.
        return np.where(np.abs(regret) <= 1e-12 * value, 0.0, regret)


class StepStore:
    """Collects every campaign's steps, batch by batch. Beyond `_MEMORY_BYTES` they wait in a temporary file."""

    def __init__(self, auction: Auction, budgets: Floats, limits: Floats) -> None:
        self._auction, self._budgets, self._limits = auction, budgets, limits
        self._batches: list[tuple[NDArray[np.void] | Spilled, NDArray[np.int64]]] = []
        self._spill_file, self._bytes = SpillFile(), 0

    def add(self, batch: Columns, top_bids: Floats, top_rows: NDArray[np.int32]) -> None:
        for steps, starts in steps_by_campaign(batch, self._auction, top_bids, top_rows, self._budgets):
            self._bytes += steps.nbytes
            self._batches.append(
                (self._spill_file.put(steps) if self._bytes > _MEMORY_BYTES else steps, starts)
            )

    def solve(self, with_curves: bool) -> Hindsight:
        """The steps are fetched for as many campaigns at once as memory allows, and are gone afterwards."""
        totals = np.sum([starts for _, starts in self._batches], axis=0)
        group_of = totals[:-1] * STEP.itemsize // _MEMORY_BYTES
        scales, found = np.array(SCALES if with_curves else (), np.float64), []
        with closing(self._spill_file):
            for first, last in pairwise([*np.unique(group_of, return_index=True)[1].tolist(), len(group_of)]):
                parts = [
                    (steps[starts[first] : starts[last]], starts[first : last + 1] - starts[first])
                    for steps, starts in self._batches
                ]
                terms = self._budgets[first:last], self._limits[first:last]
                found.append(solve(parts, *terms, self._auction, scales))
        self._batches.clear()
        multipliers, frontiers, sizes, curves = map(np.concatenate, zip(*found, strict=True))
        return Hindsight(multipliers, frontiers, np.cumsum(sizes) - sizes, curves)
