"""One thing goes wrong for a while. Once it is over, the campaign must pace as if it had not."""

import math
import sys
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from pacer import Agent, Fleet, Recorder, UsageError
from tests.support.estimates import forecast_of
from tests.support.live import DAY, HOUR, Scenario, market_of, run, terms_of
from tests.support.markets import START, T0, flight_of
from tests.support.reference import RULES
from tests.support.upsets import UPSETS, upset_of
from tests.support.workers import Workers

AUTO = {"hold_fraction": "auto"}
WEEKS = Scenario(24 * 17, 80_000, 20, "daily")


def spend(upset, make=Agent):
    """A function that gives what is owed for the auctions between two days."""
    agent = make(**upset.terms)
    owed = run(upset.scenario, upset.seen, agent, events=upset.events)
    getattr(agent, "close", tuple)()
    return lambda first, last: owed[
        (upset.seen.time >= T0 + first * DAY) & (upset.seen.time < T0 + last * DAY)
    ].sum()


def assert_even(spent, first, last, daily, step=0.25, within=0.35):
    for day in np.arange(first, last, step):
        assert spent(day, day + step) == pytest.approx(step * daily, rel=within), day


@pytest.mark.parametrize("told", [None, "learn"])
@pytest.mark.parametrize("days", [(0.5, 1), (2.5, 3), (1.25, 4), (8.5, 9), (8, 13), (1, 9)])
@pytest.mark.parametrize("kind", ["gap", "values of 0"])
def test_a_gap_is_not_taken_for_the_pattern(kind, days, told):
    upset = upset_of(replace(WEEKS, told=told), kind, np.array(days) / 17)
    spent = spend(upset)
    assert_even(spent, max(days[1], 2), 17, upset.market.budget)
    assert spent(days[1] + 0.5, days[1] + 1) > 0.3 * upset.market.budget


@pytest.mark.parametrize("told", [None, "learn"])
@pytest.mark.parametrize("days", [0.6, 3])
def test_a_trial_request_long_before_the_traffic(days, told):
    upset = upset_of(replace(WEEKS, told=told, budget="total"), "late start", (0, days / 17))
    assert_even(spend(upset), days, 16, upset.market.budget / (17 - days), step=1, within=0.2)


@pytest.mark.parametrize("form", [Agent, lambda **terms: Workers(900, 2, **terms)], ids=["alone", "shared"])
def test_a_flight_that_is_extended_after_its_end(form):
    upset = upset_of(replace(WEEKS, budget="total", auctions=30_000), "extended", (7 / 17, 10 / 17))
    assert_even(spend(upset, form), 10, 17, upset.market.budget / 14, step=1, within=0.2)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("kind", [kind for kind in UPSETS if "values" in kind or "bill" in kind])
def test_every_rule_is_back_on_pace_within_the_hour(kind, rule):
    scenario = Scenario(48, 100_000, 30, "daily", settings={"algorithm": rule})
    upset = upset_of(scenario, kind, (34 / 48, 37 / 48))
    spent = spend(upset)
    rest = upset.market.budget - spent(1, 37.25 / 24)
    assert rest > 0.3 * upset.market.budget
    assert spent(37.25 / 24, 39.25 / 24) == pytest.approx(rest * 2 / 10.75, rel=0.5)


@pytest.mark.parametrize("kind", ["values × 10", "absurd values", "false bill"])
def test_so_are_the_books_of_a_shared_budget(kind):
    upset = upset_of(Scenario(24, 30_000, 30), kind, (10 / 24, 13 / 24))
    spent = spend(upset, lambda **terms: Workers(60, 2, **terms))
    rest = upset.market.budget - spent(0, 13.5 / 24)
    assert rest > 0.3 * upset.market.budget
    assert spent(13.5 / 24, 16 / 24) == pytest.approx(rest * 2.5 / 10.5, rel=0.4)


def test_so_are_batches():
    value, price = np.random.default_rng(0).lognormal([[[2]], [[0]]], 0.6, (2, 48, 1000))
    value[20:26] *= 10
    agent, spends = Agent(3000.0, 48_000, **AUTO), []
    for values, prices in zip(value, price, strict=True):
        spends.append(prices * (agent.bid_many(values) >= prices))
        agent.observe_many(spends[-1])
    assert np.sum(spends, axis=1)[18:30] == pytest.approx([3000 / 48] * 12, rel=0.5)


def test_so_is_a_fleets_campaign_whose_values_fall_to_0():
    market, fleet, owed = market_of(scenario := Scenario(auctions=30_000)), Fleet(), []
    handle = fleet.add("c", **terms_of(scenario, market.budget))
    market.value[10_000:15_000] = 0
    for now, value, price in zip(*(column.tolist() for column in market[:3]), strict=True):
        owed.append(price * (fleet.prices([handle], [value], now)[0] >= price))
        if owed[-1]:
            fleet["c"].settle(fleet.reserve(handle, value, now).id, price, now)
    assert sum(owed[15_000:16_000]) == pytest.approx((market.budget - sum(owed[:15_000])) / 15, rel=0.3)


@pytest.mark.parametrize("demand", [0.5, 10])
def test_absurd_values_at_first_price_do_not_take_the_budget(demand):
    upset = upset_of(Scenario(demand=demand, first_price=True), "absurd values", (0.25, 0.26))
    assert spend(upset)(0.25, 0.26) < 0.03 * upset.market.budget


@pytest.mark.parametrize("max_value", [None, 50.0])
def test_giants_as_the_very_first_values(max_value):
    scenario = Scenario(48, budget="daily", delay=(20, 20), settings=AUTO | {"max_value": max_value})
    market = market_of(scenario)
    agent = Agent(**terms_of(scenario, market.budget))
    for _ in range(2):
        agent.release(agent.reserve(sys.float_info.max, T0).id, T0)
    assert run(scenario, market, agent).sum() == pytest.approx(2 * market.budget, rel=0.03)


def test_a_false_bill_that_nobody_refunds_spoils_only_its_day():
    upset = upset_of(replace(WEEKS, hours=96, auctions=30_000), "false bill", (0.3, 0.4))
    assert_even(spend(upset._replace(events=upset.events[:1])), 2, 4, upset.market.budget)


def test_a_refund_unlearns_a_giant_bill_and_leaves_the_markets_prices():
    market = market_of(scenario := Scenario(first_price=True))
    early, costs = market.only(slice(15_000)), []
    for giant, refund in [(0, 0.2), (1e4, 0), (1e4, 1)]:
        agent, now = Agent(**terms_of(scenario, market.budget)), early.time[-1]
        run(scenario, early, agent)
        usual = forecast_of(agent)["costs.cost"]
        if hold := agent.reserve(giant, now):
            agent.settle(hold.id, hold.price, now)
        agent.refund(refund * (hold.price if hold else agent.spent), now)
        agent.reserve(1.0, now + 1)
        costs.append(forecast_of(agent)["costs.cost"] / usual)
    assert (costs[0], costs[2]) == pytest.approx((1, 1), abs=0.1)
    assert costs[1] > 1.5


@pytest.mark.parametrize("rule", RULES)
def test_a_false_bill_on_a_horizon(rule):
    market, paid = market_of(Scenario(auctions=20_000)), []
    for false_bill in (0, 1e6):
        agent = Agent(market.budget, 20_000, algorithm=rule)
        for turn, (value, price) in enumerate(zip(market.value.tolist(), market.price.tolist(), strict=True)):
            bid = agent.bid(value)
            agent.observe(false_bill or price * (bid >= price)) if turn == 5000 else agent.observe(
                price * (bid >= price)
            )
            if turn == 5000:
                agent.refund(false_bill)
            if turn == 10_000:
                paid.append(agent.spent)
    assert paid[1] == pytest.approx(paid[0], rel=0.1)


@pytest.mark.parametrize("first_price", [False, True])
@pytest.mark.parametrize("days", [30, 365])
def test_a_cold_start_spends_under_an_hours_money_in_its_first_minute(days, first_price):
    scenario = Scenario(1 / 60, 600, delay=(3, 3), first_price=first_price)
    market = market_of(scenario)._replace(budget=2000.0 * days)
    owed = run(scenario, market, Agent(market.budget, flight=flight_of(24 * days)))
    assert owed.sum() < market.budget / days / 24


def test_bills_that_come_at_once_have_a_delay_of_0():
    agent = Agent(10.0, flight=flight_of(24))
    for _ in range(30):
        agent.settle(agent.reserve(0.5, T0).id, 0.01, T0)
        assert all(math.isfinite(figure) for figure in agent.status(T0) if isinstance(figure, float))
    assert agent.status(T0).bill_delay == 0


def test_a_recorder_counts_each_auction_of_a_batch_that_it_drops(tmp_path):
    agent = Agent(1e4, 10_000)
    with Recorder(agent, tmp_path, max_rows=256) as recorder:
        agent.observe_many(0 * agent.bid_many(np.ones(700)))
    assert (recorder.written, recorder.dropped) == (0, 700)


@pytest.mark.parametrize("ahead", [False, True])
def test_a_time_that_is_disregarded_teaches_nothing_of_costs(ahead):
    """For two hours every price is a tenth of the usual. It is told beforehand, or afterwards."""
    market = market_of(scenario := Scenario(auctions=20_000, demand=100))
    start, end, costs = T0 + 10 * HOUR, T0 + 12 * HOUR, []
    market.price[(market.time > start) & (market.time < end)] /= 10
    first, last = np.searchsorted(market.time, [start, end])
    market = market.only(slice(last + 100))
    for told in (False, True):
        agent = Agent(**terms_of(scenario, market.budget) | {"step_size": 1e-9, "initial_multiplier": 14.0})
        agent.set_budget(100 * market.budget, now=T0)
        events = [(first - 50 if ahead else last, lambda agent, _: agent.disregard(start, end))] * told
        owed = run(scenario, market, agent, events=events)
        costs.append(forecast_of(agent)["costs.cost"] / owed[:first].mean())
        assert agent.spent == pytest.approx(owed.sum(), abs=2 * owed.max())
    assert (costs[0] > 1.7, costs[1]) == (True, pytest.approx(1, abs=0.2))


def test_what_cannot_be_disregarded_is_refused():
    agent = Agent(10.0, flight=flight_of(48))
    agent.reserve(1.0, T0 + HOUR)
    agent.disregard(START + timedelta(hours=5), T0 + 6 * HOUR)
    before = agent.snapshot()
    for arguments, message in [
        ((T0 + 9 * HOUR, T0 + 10 * HOUR), "has not ended"),
        ((T0 + 2, T0 + 1), "after the start"),
        ((START.replace(tzinfo=None), T0 + 1), "time zone"),
        ((T0, 1e3 * T0), "milliseconds"),
        ((math.nan, T0), "epoch seconds"),
    ]:
        with pytest.raises((UsageError, ValueError), match=message):
            agent.disregard(*arguments)
    assert agent.snapshot() == before
    with pytest.raises(UsageError, match="horizon"):
        Agent(10.0, 10).disregard(T0, T0 + 1)
    with (
        closing(Workers(60, 1, budget=10.0, horizon=10)) as shared,
        pytest.raises(UsageError, match="horizon"),
    ):
        shared.disregard(T0, T0 + 1)


@pytest.mark.parametrize("start", np.linspace(0.3, 0.301, 8))
def test_absurd_values_that_begin_and_end_in_the_middle_of_a_round(start):
    scenario = Scenario(1, 60_000, 50, delay=(5, 10), settings=AUTO)
    upset = upset_of(scenario, "absurd values", (start, 2 * start - 0.2))
    assert_even(spend(upset), 0, 0.8 / 24, 24 * upset.market.budget, step=0.2 / 24, within=0.25)


@pytest.mark.parametrize("requests", [1, 5, 60])
@pytest.mark.parametrize("delay", [(0, 6 * HOUR), (3 * HOUR, 6 * HOUR)])
def test_a_trial_run_is_no_experience_of_slow_bills(requests, delay):
    scenario = Scenario(96, 40_000, budget="daily", delay=delay, settings=AUTO | {"hold_seconds": 7 * HOUR})
    market = market_of(scenario)
    kept = (np.arange(len(market.time)) < requests) | (market.time > T0 + 2.7 * DAY)
    market = market.only(kept)
    owed = run(scenario, market, Agent(**terms_of(scenario, market.budget)))
    assert owed[market.time < T0 + 3 * DAY][requests:].sum() < 1.15 * market.budget
