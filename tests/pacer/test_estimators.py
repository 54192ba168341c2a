"""Each estimator, on data whose truth is known, against a plain calculation that sees all of it."""

import heapq
from dataclasses import replace

import numpy as np
import pytest

from pacer import Agent
from tests.support.estimates import forecast_of, state_of
from tests.support.live import DAY, HOUR, Market, Scenario, market_of, run, terms_of
from tests.support.markets import T0, flight_of

AUTO = {"hold_fraction": "auto"}


def until(market, seconds):
    return market.only(market.time < T0 + seconds)


@pytest.mark.parametrize("hours", [5, 20])
@pytest.mark.parametrize("shape", ["even", "exponential", "fixed"])
def test_delays_allow_for_the_bills_that_have_not_come(shape, hours):
    scenario = Scenario(auctions=200_000, settings=AUTO | {"hold_seconds": 3 * HOUR})
    market, rng = until(market_of(scenario), hours * HOUR), np.random.default_rng(1)
    delay = {
        "even": rng.uniform(0, 2 * HOUR, len(market.time)),
        "exponential": np.minimum(rng.exponential(0.7 * HOUR, len(market.time)), 3 * HOUR),
        "fixed": np.full(len(market.time), 1.0 * HOUR),
    }[shape]
    agent = Agent(**terms_of(scenario, market.budget))
    owed = run(scenario, market._replace(delay=delay), agent)
    status = agent.status(market.time[-1])
    assert status.bill_delay == pytest.approx(delay[owed > 0].mean(), rel=0.06)
    assert status.pending == pytest.approx(owed[market.time + delay > market.time[-1]].sum(), rel=0.15)


def power_market(steepness, count, seed=0):
    """Values of 1. A bid b wins with chance b to the power k − 1, and spends in proportion to b to the power k."""
    return np.ones(count), np.random.default_rng(seed).random(count) ** (1 / (steepness - 1))


def spend_at(divisor, value, price):
    return price[value / divisor >= price].sum() / len(price)


@pytest.mark.parametrize("form", ["flight", "batches"])
@pytest.mark.parametrize("steepness", [1.5, 3, 8])
def test_costs_and_steepness_are_those_of_the_market(steepness, form):
    value, price = power_market(steepness, 96_000)
    budget = 0.1 * price.sum()
    if form == "flight":
        agent, time = Agent(budget, flight=flight_of(24)), T0 + np.arange(96_000) * 0.9
        run(Scenario(), until(Market(time, value, price, 0 * value, budget), 12 * HOUR), agent)
    else:
        agent = Agent(budget, 96_000, **AUTO)
        for prices in price[:48_000].reshape(24, -1):
            agent.observe_many(prices * (agent.bid_many(value[:2000]) >= prices))
    forecast = forecast_of(agent)
    assert forecast["costs.steepness"] == pytest.approx(steepness, rel=0.25)
    assert forecast["costs.cost"] == pytest.approx(
        spend_at(np.exp(forecast["costs.level"]), value, price), rel=0.1
    )


def test_batches_hold_their_bid_steady_on_a_steep_market():
    value, price = power_market(8, 96_000)
    agent, divisors = Agent(0.1 * price.sum(), 96_000, **AUTO), []
    for prices in price.reshape(48, -1):
        agent.observe_many(prices * (agent.bid_many(value[:2000]) >= prices))
        divisors.append(agent.divisor)
    assert divisors[8:44] == pytest.approx([10 ** (1 / 8)] * 36, rel=0.05)


@pytest.mark.parametrize(
    ("curve", "told", "hours", "seen"),
    [
        ("flat", None, 24, 6),
        ("daily", "weights", 48, 5),
        ("daily", "learn", 96, 50),
        ("office", None, 168, 36),
        ("weekdays", None, 504, 200),
        ("weekdays", "learn", 504, 200),
    ],
)
def test_the_auctions_to_come_are_those_that_do(curve, told, hours, seen):
    scenario = Scenario(hours, 100_000, curve=curve, told=told)
    market = market_of(scenario)
    agent, early = Agent(**terms_of(scenario, market.budget)), until(market, seen * HOUR)
    run(scenario, early, agent)
    assert forecast_of(agent)["to_come"] == pytest.approx(len(market.time) - len(early.time), rel=0.12)


def test_stray_requests_at_night_do_not_make_it_plan_for_the_night():
    scenario = Scenario(168, 100_000, budget="daily", curve="office")
    market, strays = market_of(scenario), market_of(replace(scenario, auctions=600, curve="flat", seed=1))
    strays = strays.only(slice(15))._replace(time=T0 + 4.2 * DAY + np.arange(15))
    order = np.argsort(np.r_[market.time, strays.time])
    both = Market(*(np.r_[pair][order] for pair in zip(market[:4], strays[:4], strict=True)), market.budget)
    owed = run(scenario, both, Agent(**terms_of(scenario, market.budget)))
    assert np.bincount(((both.time - T0) // DAY).astype(int), owed)[4] > 0.95 * market.budget


@pytest.mark.parametrize("factor", [1, 0.1, 10, 1e30])
def test_the_level_of_values_is_their_mean_logarithm_and_the_bids_keep_to_it(factor):
    scenario = Scenario(auctions=100_000, demand=100, delay=(0, HOUR), settings=AUTO | {"hold_seconds": HOUR})
    market, before = until(market_of(scenario), 12.25 * HOUR), []
    jumped = market.time > T0 + 12 * HOUR
    agent = Agent(**terms_of(scenario, market.budget))
    market.value[jumped] *= factor
    run(scenario, market, agent, lambda index, _: before.append(agent.divisor) if not jumped[index] else None)
    usual = forecast_of(agent)["values.usual"]
    assert usual["sum"] / usual["count"] == pytest.approx(np.log(market.value[jumped]).mean(), abs=0.15)
    assert agent.divisor / before[-1] == pytest.approx(factor, rel=0.25)  # long before bills could show it


def test_values_that_keep_jumping_are_a_pattern_to_buy_the_best_of():
    market = market_of(scenario := Scenario(auctions=100_000, demand=100))
    high = (market.time - T0) // 600 % 2 == 1
    market.value[high] *= 4
    owed = run(scenario, market, Agent(**terms_of(scenario, market.budget)))
    assert owed[high].sum() > 0.8 * owed.sum()


@pytest.mark.parametrize(("bias", "lag", "lot"), [(1, 0.05, 0), (2, 1, 0), (0.5, 1, 0), (1, 5, 0), (2, 1, 7)])
def test_the_calibration_is_the_real_value_over_the_predicted(bias, lag, lot):
    """`lag` is the mean delay in days, and `lot` the days between uploads."""
    rng, count = np.random.default_rng(2), 30_000
    time, converts = np.linspace(0, 28 * DAY, count, endpoint=False), rng.random(count) < 0.1
    known = time + rng.exponential(lag * DAY, count)
    known = (known // (lot * DAY) + 1) * lot * DAY if lot else known
    agent, due = Agent(daily_budget=1e3, flight=flight_of(24 * 28), min_return_on_spend=1), []
    for second, converted, when in zip(time.tolist(), converts.tolist(), known.tolist(), strict=True):
        while due and due[0] <= second:
            agent.record_value(10.0, now=T0 + heapq.heappop(due))
        agent.settle(agent.reserve(bias, now=T0 + second).id, 1e-3, now=T0 + second, value=0.0)
        if converted:
            heapq.heappush(due, when)
    limit, within = state_of(agent)["limit"], 0.2 if lot else 0.1  # three lots say little of the delay
    assert limit["worth.ratio"] == pytest.approx(10 * converts.mean() / bias, rel=within)
    assert limit["worth.total"] == pytest.approx(10 * converts.sum(), rel=within)
