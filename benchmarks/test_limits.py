"""How near a limit on return comes to the best that it allows: on predictions, on conversions, and in batches."""

import numpy as np
import pytest

import replay
from pacer import Agent
from tests.replay.logs.test_estimates import REAL_LOGS

CONVERSIONS = 1000  # that the best fixed multiplier would bring


@pytest.fixture(scope="module")
def cases(data):
    """Values, prices, terms and the best value. Each limit is the return of spending an eighth of the log's cost, and
    the budgets are twice, once and half that spend."""
    found = []
    for name in REAL_LOGS:
        price, rate = np.loadtxt(data / "ipinyou" / f"{name}.txt", usecols=(1, 2)).T
        value, spend = rate * 5 * price.sum() / rate.sum(), price.sum() / 8
        log = {"auction": range(len(price)), "campaign": [name] * len(price)}
        log = replay.read_log(log | {"value": value, "market_price": price})
        limit = replay.run(log, budget=spend).campaigns["best_value"][0] / spend
        for budget in (2 * spend, spend, spend / 2):
            terms = {"budget": budget, "min_return_on_spend": limit, "algorithm": "adaptive"}
            found.append((value, price, terms, replay.run(log, **terms).campaigns["best_value"][0]))
    return found


def summary(results):
    """Each result is the value won, the best, and the agent."""
    shares = [won / best for won, best, _ in results]
    under = max(1 - won / agent.spent / agent.config.min_return_on_spend for won, _, agent in results)
    return f"mean {np.mean(shares):.1%}, worst {min(shares):.1%}, at most {max(under, 0):.1%} under the limit"


@pytest.mark.parametrize(("biases", "lag"), [((1,), None), ((0.5, 2), 0), ((0.5, 2), 0.02)])
def test_one_by_one(cases, note, biases, lag):
    results = []
    for (values, prices, terms, best), bias in ((case, bias) for case in cases for bias in biases):
        agent, won, due = Agent(horizon=len(values), **terms), 0.0, {}
        came = np.random.default_rng(0).poisson(values * CONVERSIONS / best) * best / CONVERSIONS
        for turn, (value, price, real) in enumerate(np.c_[values, prices, came].tolist()):
            if turn in due:
                agent.record_value(due.pop(turn))
            wins = agent.bid(bias * value) >= price
            won += wins * value
            agent.observe(wins * price, value=None if lag is None else 0.0 if lag else wins * real)
            if lag and wins and real:
                due[turn + int(lag * len(values))] = real
        results.append((won, best, agent))
    note(summary(results))


def test_in_48_batches(cases, note):
    results = []
    for values, prices, terms, best in cases:
        agent, won = Agent(horizon=len(values), hold_fraction="auto", **terms), 0.0
        for value, price in np.array_split(np.array([values, prices]), 48, axis=1):
            wins = agent.bid_many(value) >= price
            agent.observe_many(wins * price)
            won += value[wins].sum()
        results.append((won, best, agent))
    note(summary(results))
