"""Each campaign's benchmark: the best multiplier, fixed for the whole log, whose spend fits its budget."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from replay._columns import Columns
from replay.auction import Auction
from replay.logs.model import Floats
from replay.measures._hindsight import solve, steps_by_campaign


@dataclass(frozen=True)
class Hindsight:
    multiplier: Floats
    """A multiplier that is best for value."""
    frontier: Floats
    """Rows of (spend, value), among which is the best for every mix of value and utility."""
    starts: NDArray[np.int64]
    """Where each campaign's rows begin."""

    def best(self, utility_weight: float) -> Floats:
        """The most of γ·utility + (1−γ)·value, which is value − γ·spend."""
        spend, value = self.frontier.T
        best: Floats = np.maximum.reduceat(value - utility_weight * spend, self.starts)
        return best

    def regret(self, utility_weight: float, value: Floats, spend: Floats) -> Floats:
        regret = self.best(utility_weight) - (value - utility_weight * spend)
        # The two sides add the same wins in different orders, which can leave rounding error where 0 is meant.
        return np.where(np.abs(regret) <= 1e-12 * value, 0.0, regret)


def hindsight(
    log: Columns, auction: Auction, top_bids: Floats, top_rows: NDArray[np.int32], budgets: Floats
) -> Hindsight:
    steps, starts = steps_by_campaign(log, auction, top_bids, top_rows, budgets)
    spans = zip(pairwise(starts), budgets, strict=True)
    multipliers, frontiers = zip(
        *(solve(steps[a:b], budget, auction) for (a, b), budget in spans), strict=True
    )
    sizes = np.array([len(frontier) for frontier in frontiers], np.int64)
    return Hindsight(np.array(multipliers), np.concatenate(frontiers), np.cumsum(sizes) - sizes)
