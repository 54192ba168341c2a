"""Pacing by the clock, on campaigns as people run them. The benchmark is a plain search, in `support/live.py`."""

import math
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import replay
from pacer import Agent
from tests.support.live import (
    DAY,
    HOUR,
    Scenario,
    best_fixed,
    market_of,
    play,
    random_scenario,
    run,
    score_of,
    terms_of,
)
from tests.support.markets import T0
from tests.support.reference import RULES
from tests.support.workers import Workers

AUTO = {"hold_fraction": "auto"}
WEEK = Scenario(168, 100_000, budget="daily")
HARD = {
    "edited": (Scenario(720, edit_seconds=600), 0.99),
    "months": (Scenario(2400, 200_000, budget="daily"), 0.98),
    "capped": (Scenario(240, budget="capped"), 0.99),
    "office hours": (replace(WEEK, hours=336, curve="office"), 0.96),
    "weekdays": (Scenario(504, 100_000, curve="weekdays"), 0.98),
    "learned curve": (replace(WEEK, curve="daily", told="learn"), 0.96),
    "cold": (Scenario(1, 200_000, 500, delay=(20, 40), settings=AUTO), 0.95),
    "rare wins": (Scenario(1 / 6, 100_000, 50, delay=(0, 20), settings=AUTO), 0.96),
    "video": (replace(WEEK, delay=(0, 6 * HOUR), settings=AUTO | {"hold_seconds": 7 * HOUR}), 0.96),
    "late and untold": (replace(WEEK, delay=(0, HOUR)), 0.97),
    "an outage": (replace(WEEK, outage=(0.07, 0.14)), 0.93),
    "first price": (Scenario(first_price=True), 0.98),
}


@pytest.mark.parametrize("name", HARD)
def test_it_wins_nearly_what_the_best_fixed_multiplier_would(name):
    scenario, least = HARD[name]
    score = play(scenario)
    assert score.value >= least
    assert score.spent >= 0.92
    assert score.peak <= (1.04 if scenario.settings or scenario.delay[1] > 60 else 1 + 1e-9)


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_paces_late_bills_on_a_daily_budget(rule):
    score = play(Scenario(72, 60_000, budget="daily", delay=(0, 1800), settings=AUTO | {"algorithm": rule}))
    assert score.value >= (0.25 if rule == "throttle" else 0.96)
    assert 0.95 <= score.spent <= score.peak <= 1.06


@pytest.mark.parametrize("name", ["capped", "video", "late and untold"])
def test_four_workers_stay_close_to_one_agent(name):
    scenario = replace(HARD[name][0], hours=48, auctions=20_000)
    market = market_of(scenario)
    with closing(Workers(200, **terms_of(scenario, market.budget))) as workers:
        together = score_of(scenario, market, run(scenario, market, workers))
    assert together.value >= play(scenario).value - 0.03  # two days, so the start counts for much
    assert together.peak <= 1.04


def test_a_slice_of_the_sweep():
    scores = np.array([play(random_scenario(seed, most_auctions=60_000)) for seed in range(40)])
    assert np.median(scores[:, 0]) >= 0.95
    assert np.percentile(scores[scores[:, 3] >= 500, 0], 10) >= 0.85


def started(scenario, **settings):
    market = market_of(scenario)
    return market, Agent(**terms_of(scenario, market.budget) | settings)


@pytest.mark.parametrize("timed", [True, False])
def test_the_same_terms_again_change_nothing_at_all(timed):
    market, agent = started(Scenario(auctions=3000), **{} if timed else {"flight": None, "horizon": 6000})
    run(Scenario(), market, agent)
    before = agent.snapshot()
    agent.set_budget(market.budget, now=T0 + 9 * DAY)
    agent.resume(now=T0 + 9 * DAY)
    if timed:
        agent.set_end(agent.config.flight.end, now=T0 + 9 * DAY)
    assert agent.snapshot() == before


def test_an_explicit_step_is_used_as_given():
    """With sgd the steps add up: μ is ε × (what was billed − the rounds' targets), and those come to the budget."""
    scenario = Scenario(auctions=20_000, demand=3)
    market, agent = started(scenario, step_size=1e-9, initial_multiplier=5.0)
    owed = run(scenario, market, agent)
    assert owed.tolist() == np.where(market.value / 6 >= market.price, market.price, 0).tolist()
    assert 5 - agent.multiplier > 1e-9 * (market.budget - owed.sum()) > 0
    assert play(replace(scenario, settings={"step_size": 100 / market.budget})).value >= 0.97


@pytest.mark.parametrize("rule", ["sgd", "adaptive", "pid"])
@pytest.mark.parametrize("first_price", [False, True])
@pytest.mark.parametrize("terms", ["horizon", "total", "daily"])
@pytest.mark.parametrize("demand", [0.5, 3, 100])
def test_the_steady_multiplier_is_near_the_best_fixed_one(rule, first_price, terms, demand):
    scenario = Scenario(
        72, 60_000, demand, "daily" if terms == "daily" else "total", delay=(0, 0), first_price=first_price
    )
    market, agent = started(
        scenario, algorithm=rule, **{"flight": None, "horizon": 60_000} if terms == "horizon" else {}
    )
    run(scenario, market, agent)
    whole = market.budget * (3 if terms == "daily" else 1)
    best = best_fixed(market.value, market.price, whole, first_price)[1]
    assert agent.steady_multiplier == pytest.approx(best, rel=0.1, abs=0.01)


@pytest.mark.parametrize("clock", [False, True])
def test_a_replay_gives_the_live_agents_steady_multiplier(clock):
    scenario = Scenario(auctions=5000, delay=(0, 0))
    market = market_of(scenario)
    log = {
        "auction": range(5000),
        "campaign": ["c"] * 5000,
        "value": market.value,
        "floor": market.price,
        "time": market.time,
    }
    row = replay.run(log, budget=market.budget, clock=clock).campaigns.row(0, named=True)
    assert row["steady_multiplier"] == pytest.approx(row["best_multiplier"], rel=0.1)
    if not clock:
        agent = Agent(market.budget, 5000)
        for value, price in zip(market.value, market.price, strict=True):
            agent.observe(price if agent.bid(value) >= price else 0.0)
        assert agent.steady_multiplier == row["steady_multiplier"]


def test_adaptive_survives_renewals():
    market = market_of(Scenario(auctions=100_000, demand=30))
    log = {
        "auction": range(100_000),
        "campaign": ["c"] * 100_000,
        "value": market.value,
        "floor": market.price,
    }
    result = replay.run(log, budget=market.budget / 25, renew_every=4000, algorithm="adaptive").campaigns
    assert result["value"][0] >= 0.95 * result["best_value"][0]


def status_midway(scenario, change=lambda market: market, **settings):
    market, agent = started(scenario, **settings)
    market, seen = change(market), {}
    middle = len(market.time) // 2
    owed = run(
        scenario, market, agent, lambda index, now: index == middle and seen.update(status=agent.status(now))
    )
    return seen["status"], owed[:middle].sum(), owed.sum()


def test_status_forecasts_the_pending_spend_the_delay_and_the_end():
    status, owed, final = status_midway(
        Scenario(delay=(0, 4 * HOUR), settings=AUTO | {"hold_seconds": 4 * HOUR})
    )
    assert status.pending == pytest.approx(owed - status.spent, rel=0.15)
    assert (status.bill_delay, status.forecast) == pytest.approx((2 * HOUR, final), rel=0.1)
    assert status.pending < status.held < 1.2 * status.pending
    assert status.reason == "bills"


@pytest.mark.parametrize(
    ("reason", "scenario", "change", "settings"),
    [
        (None, Scenario(), None, {}),
        ("supply", Scenario(demand=0.3), None, {}),
        ("outbid", Scenario(), lambda market: market._replace(price=100 * market.price), {}),
        ("holds", Scenario(demand=100), None, {"hold_seconds": 6 * HOUR}),
        ("limit", Scenario(demand=1.5), None, {"min_return_on_spend": 12.0}),
        ("max_multiplier", Scenario(demand=2), None, {"max_multiplier": 0.3}),
    ],
)
def test_status_says_why_a_campaign_is_off_its_plan(reason, scenario, change, settings):
    status, _, final = status_midway(scenario, change or (lambda market: market), **settings)
    assert status.reason == reason
    if reason != "holds":
        assert status.forecast == pytest.approx(final, abs=0.1 * status.budget)


def test_the_first_few_auctions_bid_their_value():
    _, agent = started(Scenario(), budget=500.0)
    assert [agent.reserve(1.0, now=T0 + second).price for second in range(4)] == [1.0] * 4


@pytest.mark.parametrize("first_price", [False, True])
def test_one_giant_value_neither_takes_the_budget_nor_sets_the_scale(first_price):
    scenario = Scenario(first_price=first_price, delay=(0, 600), settings=AUTO | {"hold_seconds": 700})
    market, agent = started(scenario)
    market.value[[20, 5000]] = 100 * market.budget
    owed = run(scenario, market, agent)
    assert (owed[[20, 5000]] > 0).all()
    assert 0.97 * market.budget <= owed.sum() <= 1.02 * market.budget
    assert owed[20_000:].sum() >= 0.25 * market.budget


def test_with_no_bills_it_can_stop_at_one_budget():
    scenario = Scenario(delay=(math.pi * 1e7, math.pi * 1e7))
    for make in (Agent, partial(Workers, 60)):
        market = market_of(scenario)
        agent = make(**terms_of(scenario, market.budget), stop_without_bills=True)
        assert 0 < run(scenario, market, agent).sum() <= 1.05 * market.budget
        status = agent.status(market.time[-1])
        assert (status.state, status.reason) == ("paused", "unbilled")
        agent.resume(now=market.time[-1])
        assert any(agent.reserve(1.0, now=market.time[-1]) for _ in range(20))
        getattr(agent, "close", tuple)()
