"""The cost of the live calls."""

import numpy as np
import pytest

from pacer import Agent
from tests.reference import RULES

CALLS = 200_000


@pytest.fixture(scope="module")
def auctions():
    """Values and bills, one in ten a win, in an order that the processor cannot guess."""
    rng = np.random.default_rng(0)
    values = rng.uniform(0.5, 1.5, CALLS)
    return list(zip(values.tolist(), (values * 0.2 * (rng.random(CALLS) < 0.1)).tolist(), strict=True))


def bid_and_observe(agent, auctions):
    for value, spend in auctions:
        agent.bid(value)
        agent.observe(spend)


def two_empty_calls(empty, auctions):
    for value, spend in auctions:
        empty.call(value)
        empty.call(spend)


@pytest.mark.parametrize("rule", RULES)
def test_bid_and_observe(ratio, empty, auctions, rule):
    ratio(
        bid_and_observe,
        lambda: two_empty_calls(empty, auctions),
        target=1.5,
        rounds=41,
        prepare=lambda: (Agent(0.0202 * CALLS, CALLS, algorithm=rule), auctions),
        per=CALLS,
    )
