"""A limit on return, on predictions and on real conversions."""

from collections import defaultdict

import numpy as np
import pytest

import replay
from pacer import Agent, UsageError
from tests.support.markets import T0, flight_of
from tests.support.reference import RULES
from tests.support.workers import Workers

COUNT = 20_000
VALUE, PRICE = np.random.default_rng(0).lognormal(0, [[0.8], [0.5]], (2, COUNT))
ORDER = np.argsort(PRICE / VALUE)
TERMS = {"horizon": {"horizon": COUNT}, "flight": {"flight": flight_of(24)}}


def best(limit, budget=np.inf):
    value, spend = VALUE[ORDER].cumsum(), PRICE[ORDER].cumsum()
    return value[(value >= limit * spend) & (spend <= budget) & (VALUE >= PRICE)[ORDER]].max()


def run(agent, scale=1.0, bias=1.0, each=None, lag=0, says_zero=True, count=COUNT, days=1, seed=1):
    """With `each`, value comes as conversions of that worth, `lag` auctions late. Returns the true value and spend."""
    came, due, won, spent = np.random.default_rng(seed), defaultdict(float), 0.0, 0.0
    for turn in range(count):
        now, value, price = (
            T0 + days * 86_400 * turn / count,
            scale * VALUE[turn % COUNT],
            PRICE[turn % COUNT],
        )
        if turn in due:
            agent.record_value(due.pop(turn), now=now)
        worth = value * (bias(turn) if callable(bias) else bias)
        if (hold := agent.reserve(worth, now=now)) and hold.price >= price:
            won, spent = won + value, spent + price
            real = None if each is None else each * scale * came.poisson(value / scale / each)
            if lag and real:
                due[turn + lag] += real
            agent.settle(hold.id, price, now=now, value=(0.0 if says_zero else None) if lag else real)
    return won, spent


@pytest.mark.parametrize("kind", TERMS)
@pytest.mark.parametrize("scale", [1, 1e4])
def test_it_ends_on_the_limit_at_any_scale(kind, scale):
    won, spent = run(Agent(1e6, **TERMS[kind], min_return_on_spend=4 * scale), scale)
    assert (won / scale > 0.98 * best(4), won / spent >= 0.999 * 4 * scale) == (True, True)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("auction", ["second-price", "first-price", "gsp"])
@pytest.mark.parametrize("clock", [False, True])
def test_every_rule_keeps_it_in_a_replay(rule, auction, clock):
    log = {"auction": range(COUNT), "campaign": [1] * COUNT, "value": VALUE, "market_price": PRICE}
    log["time"] = T0 + np.arange(COUNT)
    row = replay.run(
        log, budget=1e4, min_return_on_spend=4, algorithm=rule, auction=auction, clock=clock
    ).campaigns
    assert row["return_on_spend"][0] >= 3.98
    assert row["value"][0] > 0.95 * row["best_value"][0]
    assert auction != "second-price" or row["best_value"][0] == pytest.approx(best(4))


@pytest.mark.parametrize("kind", TERMS)
@pytest.mark.parametrize("bias", [0.6, 2])
@pytest.mark.parametrize(("lag", "says_zero"), [(0, True), (1000, True), (1000, False)])
def test_conversions_calibrate_the_predictions(kind, bias, lag, says_zero):
    """A run has only some hundreds of conversions, so the mean of a few is taken."""
    agents = [Agent(1e4, **TERMS[kind], min_return_on_spend=4) for _ in range(4)]
    runs = [run(agent, 1.0, bias, 15, lag, says_zero, seed=seed) for seed, agent in enumerate(agents)]
    won, spent = np.mean(runs, axis=0)
    assert (won > 0.75 * best(4), won / spent > 0.9 * 4) == (True, True), (won / best(4), won / spent)


@pytest.mark.parametrize("limit", [0.5, 1.0])
def test_a_limit_of_one_or_less_holds_for_reported_values(limit):
    won, spent = run(Agent(1e6, COUNT, min_return_on_spend=limit), scale=limit / 4, bias=40, each=1e-3)
    assert won / spent == pytest.approx(limit, rel=0.02)


def test_worthless_wins_never_freeze_it():
    agent = Agent(50.0, 10**5, min_return_on_spend=2, max_multiplier=0)
    for _ in range(5):
        agent.observe(min(agent.bid(20.0), 5.0), value=0.0)
    agent.set_budget(1e4)
    assert agent.divisor > 20
    assert run(agent, scale=10, each=1)[0] > 1000


def test_it_follows_predictions_that_drift_over_months():
    agent = Agent(daily_budget=1e3, flight=flight_of(24 * 365), min_return_on_spend=4)
    won, spent = run(
        agent, bias=lambda turn: 1 + 2 * (turn > COUNT), each=5, lag=50, count=3 * COUNT, days=120
    )
    assert (won > 0.85 * 3 * best(4), won / spent > 0.97 * 4) == (True, True), (won / best(4), won / spent)


def test_conversions_count_on_any_worker():
    workers = Workers(600, count=2, budget=1e4, flight=flight_of(24), min_return_on_spend=4)
    won, spent = run(workers, bias=2, each=15, lag=1000)
    workers.close()
    assert (won > 0.75 * best(4), won / spent > 0.9 * 4) == (True, True), (won / best(4), won / spent)


def test_a_new_limit_keeps_the_calibration_and_holds_no_old_spend_against_it():
    agent = Agent(1e6, 2 * COUNT, min_return_on_spend=2.5)
    run(agent, bias=2, each=1)
    agent.update(min_return_on_spend=4)
    agent = Agent.restore(agent.snapshot())
    assert agent.divisor == pytest.approx(8, rel=0.05)
    won, spent = run(agent, bias=2, each=1)
    assert won / spent == pytest.approx(4, rel=0.05)


def test_a_value_with_no_limit_is_refused():
    with pytest.raises(UsageError, match="limit on return"):
        Agent(1.0, 1).record_value(1.0)
