"""Auctions that are priced and observed as arrays."""

import numpy as np
import pytest

import replay
from pacer import Agent, AmountError, Fleet, Recorder, SharedAgent, UsageError
from tests.support.markets import T0, flight_of
from tests.support.reference import RULES, PlainAgent

VALUE, PRICE = np.random.default_rng(0).lognormal([[[2]], [[0]]], [[[0.8]], [[0.5]]], (2, 48, 1000))
TERMS = {"horizon": {"horizon": VALUE.size}, "flight": {"flight": flight_of(24)}}


def play(agent, first_price=False, **told):
    won = 0.0
    for step, (value, price) in enumerate(zip(VALUE, PRICE, strict=True)):
        bids = agent.bid_many(value, now=T0 + 1800 * step)
        won += value[bids >= price].sum()
        agent.observe_many((bids if first_price else price) * (bids >= price), **dict.fromkeys(told, price))
    return won


def best(budget, first_price=False):
    order = np.argsort((PRICE / VALUE).ravel())
    value, price = VALUE.ravel()[order], PRICE.ravel()[order]
    return value.cumsum()[(value.cumsum() * price / value if first_price else price.cumsum()) <= budget].max()


@pytest.mark.parametrize("kind", TERMS)
@pytest.mark.parametrize("first_price", [False, True])
@pytest.mark.parametrize("budget", [300.0, 10_000.0])
@pytest.mark.parametrize("rule", ["sgd", "pid", "adaptive"])
def test_48_rounds_are_enough(kind, first_price, budget, rule):
    agent = Agent(budget, **TERMS[kind], algorithm=rule, hold_fraction="auto")
    share = play(agent, first_price) / best(budget, first_price)
    assert (share > 0.93, agent.spent < 1.03 * budget) == (True, True), (share, agent.spent)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("kind", TERMS)
def test_full_holds_never_pass_the_budget(rule, kind):
    agent = Agent(5000.0, **TERMS[kind], algorithm=rule)
    for step, value in enumerate(VALUE):
        bids = agent.bid_many(value, now=T0 + 1800 * step)
        assert bids.sum() <= agent.remaining
        assert (bids <= value).all()
        agent.observe_many(bids * (step % 3 == 0))
    assert 4000 < agent.spent <= 5000 + 1e-5  # each bill rounds to its nearest tick


def test_a_fraction_holds_that_share_and_the_last_bids_give_way():
    assert Agent(5.0, 100, hold_fraction=0.5).bid_many([4, 4, 4, 4]) == pytest.approx([4, 4, 2, 0])


@pytest.mark.parametrize("rule", ["sgd", "ogd", "adam"])
def test_a_given_step_is_taken_for_each_auction(rule):
    agent, plain = Agent(1e4, 48_000, algorithm=rule, step_size=0.01), PlainAgent(1e4, 48_000, rule, 0.01)
    for value, price in zip(VALUE[:5, :50], PRICE[:5, :50], strict=True):
        bids = agent.bid_many(value)
        assert bids == pytest.approx(value / (1 + plain.multiplier))
        agent.observe_many(spends := price * (bids >= price))
        for spend in spends:
            plain.observe(spend)


def test_a_limit_and_learned_bids():
    agent = Agent(1e6, VALUE.size, min_return_on_spend=20)
    assert (agent.divisor, agent.multiplier) == (20, 0)
    assert play(agent) / agent.spent == pytest.approx(20, rel=0.01)
    agent = Agent(5000.0, VALUE.size, bid_shading="value", hold_fraction="auto")
    assert play(agent, first_price=True, min_to_win=True) > 1.02 * best(5000, first_price=True)


def test_an_open_batch_survives_a_snapshot_and_is_recorded(tmp_path):
    fleet = Fleet()
    handle = fleet.add("c", budget=1e5, horizon=VALUE.size, min_return_on_spend=8)
    with Recorder(fleet, tmp_path):
        bids = fleet["c"].bid_many(VALUE[0])
        spends, copy = PRICE[0] * (bids >= PRICE[0]), Agent.restore(fleet["c"].snapshot())
        bids[:] = 0  # the caller's own
        assert fleet.reserve(handle, 1.0) is None
        for agent in (fleet["c"], copy):
            agent.observe_many(spends)
    assert copy.snapshot() == fleet["c"].snapshot()
    assert copy.status().over_bid_bills == 0
    row = replay.run(tmp_path, budget=1e5, algorithm="logged").campaigns["auctions", "wins"].row(0)
    assert row == (1000, np.count_nonzero(spends))


def test_misuse_changes_nothing(tmp_path):
    agent = Agent(100.0, 100, hold_fraction="auto")
    with pytest.raises(UsageError, match="no batch"):
        agent.observe_many([])
    for call in (
        lambda: agent.reserve(1.0),
        lambda: SharedAgent(f"sqlite:///{tmp_path}/db", "c", agent.config),
    ):
        with pytest.raises(UsageError, match="needs a flight"):
            call()
    with pytest.raises(AmountError, match=r"values\[9\]"):
        agent.bid_many([1.0] * 9 + [np.nan])
    agent.bid_many([1.0, 2.0])
    before = agent.snapshot()
    for call in (
        lambda: agent.bid(1.0),
        lambda: agent.observe(1.0),
        lambda: agent.bid_many([1.0]),
        lambda: agent.observe_many([1.0]),
        lambda: agent.observe_many([1.0, -1.0]),
        lambda: agent.observe_many([1.0, 1e300]),
        lambda: agent.observe_many([1.0, 0.0], values=[np.inf, np.nan]),
    ):
        with pytest.raises((UsageError, AmountError)):
            call()
    assert agent.snapshot() == before
    with (
        SharedAgent(f"sqlite:///{tmp_path}/db", "c", budget=1.0, horizon=1) as shared,
        pytest.raises(UsageError),
    ):
        shared.bid_many([1.0])
