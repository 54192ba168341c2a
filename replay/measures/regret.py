"""Each campaign's benchmark: the best multiplier, fixed for the whole log, that keeps its budget and its limit."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from replay.auction import Auction
from replay.logs._columns import Columns
from replay.logs.model import Floats
from replay.logs.storage.spill import Spilled, SpillFile
from replay.measures._hindsight import STEP, solve, steps_by_campaign, value_curve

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
        steps, starts = steps_by_campaign(batch, self._auction, top_bids, top_rows, self._budgets)
        self._bytes += steps.nbytes
        spill = self._bytes > _MEMORY_BYTES and bool(self._batches)
        self._batches.append((self._spill_file.put(steps) if spill else steps, starts))

    def solve(self, with_curves: bool) -> Hindsight:
        multipliers, frontiers, scales = np.empty(len(self._budgets)), [], np.array(SCALES)
        curves = np.empty((len(self._budgets) * with_curves, len(SCALES)))
        with closing(self._spill_file):
            for index, steps in self._by_campaign():
                terms = self._budgets[index], self._limits[index]
                multipliers[index], frontier = solve(steps, *terms, self._auction)
                frontiers.append(frontier)
                if with_curves:
                    curves[index] = value_curve(steps, *terms, multipliers[index], self._auction, scales)
        sizes = np.array([len(frontier) for frontier in frontiers], np.int64)
        return Hindsight(multipliers, np.concatenate(frontiers), np.cumsum(sizes) - sizes, curves)

    def _by_campaign(self) -> Iterator[tuple[int, NDArray[np.void]]]:
        """Each campaign's steps in the log's order, fetched for as many campaigns at once as memory allows."""
        totals = np.sum([starts for _, starts in self._batches], axis=0)
        group_of = totals[:-1] * STEP.itemsize // _MEMORY_BYTES
        for first, last in pairwise([*np.unique(group_of, return_index=True)[1].tolist(), len(group_of)]):
            parts = [
                (steps[starts[first] : starts[last]], (starts[first : last + 1] - starts[first]).tolist())
                for steps, starts in self._batches
            ]
            for index in range(last - first):
                own = [steps[starts[index] : starts[index + 1]] for steps, starts in parts]
                yield (
                    first + index,
                    own[0] if len(own) == 1 else np.concatenate([a.view(np.int64) for a in own]).view(STEP),
                )
