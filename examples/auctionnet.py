"""A bidding strategy for AuctionNet, which bids in 48 steps a day. See docs/batches.md.

It has the attributes and the two methods of that project's `BaseBiddingStrategy`, and needs nothing of it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pacer import Agent

Array = NDArray[np.float64]

# The score counts conversions, and asks only that their mean cost keep the CPA. An agent never bids above a value,
# so a conversion is valued well above the CPA, and the limit does the holding back.
WORTH_IN_CPAS = 10.0
COST, CONVERSION, SHOWN = 2, 1, 0  # columns of the auction results, and of the impression results


class PacerStrategy:
    def __init__(
        self,
        budget: float = 100,
        name: str = "pacer",
        cpa: float = 2,
        category: int = 1,
        auctions: int = 500_000,
    ) -> None:
        """`auctions` is how many a day is expected to have."""
        self.budget, self.name, self.cpa, self.category, self.auctions = budget, name, cpa, category, auctions
        self.reset()

    def reset(self) -> None:
        self.remaining_budget = self.budget
        self._agent: Agent | None = (
            None  # made at the first step, since the controller sets the budget after this
        )

    def bidding(
        self,
        timeStepIndex: int,
        pValues: Array,
        pValueSigmas: Array,
        historyPValueInfo: Sequence[Array],
        historyBid: Sequence[Array],
        historyAuctionResult: Sequence[Array],
        historyImpressionResult: Sequence[Array],
        historyLeastWinningCost: Sequence[Array],
    ) -> Array:
        worth = WORTH_IN_CPAS * float(self.cpa)
        if self._agent is None or timeStepIndex == 0:
            self._agent = Agent(
                float(self.budget),
                self.auctions,
                max_cost_per_action=float(self.cpa),
                value_per_action=worth,
                hold_fraction="auto",
            )
        else:  # a slot that is won but not shown is free
            results, impressions = (
                np.asarray(historyAuctionResult[-1]),
                np.asarray(historyImpressionResult[-1]),
            )
            spends = results[:, COST] * impressions[:, SHOWN]
            self._agent.observe_many(spends, values=worth * impressions[:, CONVERSION])
        return self._agent.bid_many(worth * np.asarray(pValues))
