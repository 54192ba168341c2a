"""The AuctionNet strategy, driven as that project's offline evaluation drives one."""

import runpy

import numpy as np
import pytest

from tests.support.paths import ROOT

Strategy = runpy.run_path(str(ROOT / "examples" / "auctionnet.py"))["PacerStrategy"]


def play(strategy, chances, prices, seed):
    """Returns the expected conversions, and the spend."""
    draw, history, expected = np.random.default_rng(seed), [[] for _ in range(5)], 0.0
    for step, (chance, price) in enumerate(zip(chances, prices, strict=True)):
        bids = strategy.bidding(step, chance, 0 * chance, *history)
        won = bids >= price
        converted, cost = won * (draw.random(len(won)) < chance), won * price
        strategy.remaining_budget -= cost.sum()
        expected += chance[won].sum()
        news = np.c_[chance, 0 * chance], bids, np.c_[won, won, cost], np.c_[won, converted], price
        for past, latest in zip(history, news, strict=True):
            past.append(latest)
    return expected, strategy.budget - strategy.remaining_budget


@pytest.mark.parametrize(("budget", "cpa"), [(3000, 100), (30_000, 40)], ids=["budget binds", "cpa binds"])
def test_it_scores_near_the_best_fixed_bid(budget, cpa):
    draw = np.random.default_rng(0)
    chances, prices = draw.lognormal(-6.5, 0.8, (48, 10_000)), draw.lognormal(-2, 0.3, (48, 10_000))
    order = np.argsort((prices / chances).ravel())
    conversions, costs = chances.ravel()[order].cumsum(), prices.ravel()[order].cumsum()
    best = conversions[(costs <= budget) & (costs <= cpa * conversions)].max()
    strategy = Strategy(auctions=chances.size)
    strategy.budget, strategy.cpa = np.float64(budget), np.float64(cpa)
    scores = []
    for day in range(5):
        strategy.reset()
        won, spend = play(strategy, chances, prices, day)
        scores.append(won * min(cpa * won / spend, 1) ** 2 / best)  # its penalty for a cost above the CPA
        assert spend <= 1.02 * budget
    assert np.mean(scores) > 0.85, scores
