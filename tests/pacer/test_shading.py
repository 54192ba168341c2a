"""Learned first-price bids."""

import pickle
import random
from contextlib import ExitStack

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

import replay
from pacer import Agent, Fleet, SharedAgent, UsageError
from tests.support.markets import T0, flight_of
from tests.support.reference import RULES

TELLS = {"all": (True, True), "wins": (True, False), "losses": (False, True), "none": (False, False)}


def trade(agent, auctions, feedback="all", **terms):
    """Returns the bids."""
    bids = []
    for value, price in auctions:
        bids.append(bid := agent.bid(value, **terms))
        won = bid > 0 and bid >= price
        agent.observe(bid * won, min_to_win=price if TELLS[feedback][not won] else None)
    return bids


def slack(aim="surplus", **settings):
    return Agent(1e12, 10**6, bid_shading=aim, max_multiplier=0, **settings)


def uniform(count, low, high, value, seed=0):
    draw = random.Random(seed)
    return [(value, draw.uniform(low, high)) for _ in range(count)]


@pytest.mark.parametrize("feedback", TELLS)
@pytest.mark.parametrize("scale", [1e-6, 1, 1e5])
def test_it_finds_the_bid_that_calculus_does(feedback, scale):
    """Against a price uniform on [2, 10], (12 − b)(b − 2) peaks at 7."""
    bids = trade(slack(), uniform(12_000, 2 * scale, 10 * scale, 12 * scale), feedback)
    late = np.array(bids[-3000:]) / scale
    assert np.mean((12 - late) * (late - 2)) > 0.96 * 25


@pytest.mark.parametrize("feedback", ["all", "none"])
def test_it_follows_a_market_that_shifts(feedback):
    agent = slack()
    for price in (1.0, 30.0, 0.2):
        bids = trade(agent, uniform(30_000, 0.9 * price, price, 100.0), feedback)
        assert price <= np.median(bids[-1000:]) <= 1.5 * price + 3 * (feedback == "none")


def test_a_slack_budget_for_value_pays_no_more_than_helps():
    assert 10 <= trade(slack("value"), uniform(5000, 2, 10, 1000.0))[-1] < 50


def test_segments_learn_apart_up_to_a_bound():
    agent = slack()
    for _ in range(10):
        for segment, price in (("cheap", 1.0), (7, 8.0)):
            trade(agent, uniform(200, 0.9 * price, price, 12.0), segment=segment)
    copy = pickle.loads(pickle.dumps(agent))
    assert [trade(copy, [(12.0, 0)], segment=name)[0] for name in ("cheap", "7")] == pytest.approx(
        [1, 8], rel=0.13
    )
    for number in range(1000):
        trade(agent, [(12.0, 1.0)], segment=f"placement {number}")
    assert len(agent.snapshot()) < 700_000
    with pytest.raises(UsageError, match="needs bid_shading"):
        Agent(1.0, 1).reserve(1.0, segment="x")


def test_it_bids_the_floor_where_no_rival_comes():
    agent, draw = slack(), random.Random(0)
    for _ in range(3000):
        floor = draw.uniform(1, 8)
        (bid,) = trade(agent, [(10.0, floor)], floor=floor)
    assert (bid, agent.bid(10.0, floor=10.5)) == (floor, 0)


@pytest.mark.parametrize("rule", sorted(set(RULES) - {"throttle"}))
@pytest.mark.parametrize("aim", ["value", "surplus"])
@pytest.mark.parametrize("terms", [{"horizon": 1500}, {"flight": flight_of(1)}], ids=["horizon", "flight"])
def test_never_above_the_value_or_the_budget_and_the_same_after_a_snapshot(rule, aim, terms):
    agents, draw, bills = [Agent(40.0, **terms, algorithm=rule, bid_shading=aim)], random.Random(0), {}
    for turn in range(1500):
        now, value, price = T0 + 2 * turn, draw.lognormvariate(0, 1), draw.lognormvariate(-0.5, 0.5)
        agents += [Agent.restore(agents[0].snapshot())] if turn == 700 else []
        holds = [agent.reserve(value, now=now) for agent in agents]
        assert len({hold and hold.price for hold in holds}) == 1
        if holds[0] and holds[0].price >= price:
            assert holds[0].price <= value
            bills[turn + 9] = holds[0].id, holds[0].price
        for agent in agents if turn in bills else ():
            agent.settle(*bills[turn], now=now, min_to_win=price if turn % 2 else None)
    assert 0 < agents[0].spent <= 40


def market(count=6000):
    value, price = np.random.default_rng(0).lognormal([[0], [-1]], [[1], [0.3]], (2, count))
    frame = pl.DataFrame({"value": value, "market_price": price, "floor": 0.1}).with_row_index("auction")
    return frame.with_columns(campaign=pl.lit("c"), time=T0 + 10.0 * pl.col("auction"))


@pytest.mark.parametrize("feedback", TELLS)
def test_a_replay_bids_as_a_live_agent_does(feedback):
    log, agent = market(), Agent(600.0, 6000, bid_shading="value", min_return_on_spend=1.2)
    trade(agent, log["value", "market_price"].rows(), feedback, floor=0.1)
    found = replay.run(
        log,
        budget=600,
        auction="first-price",
        bid_shading="value",
        min_return_on_spend=1.2,
        feedback=feedback,
    )
    assert found.campaigns["spend", "multiplier"].row(0) == (agent.spent, agent.multiplier)


@pytest.mark.parametrize("feedback", ["all", "none"])
@pytest.mark.parametrize("hold_fraction", [1, "auto"])
def test_it_keeps_its_gain_behind_late_bills(feedback, hold_fraction):
    options = {"budget": 1500, "auction": "first-price", "bid_shading": "value", "feedback": feedback}
    runs = [
        replay.run(market(20_000), **options, **more)
        for more in ({"algorithm": "adaptive"}, {"bill_delay": 50, "hold_fraction": hold_fraction})
    ]
    prompt, late = (run.campaigns["value"][0] / run.campaigns["best_value"][0] - 1 for run in runs)
    assert late > 2 / 3 * prompt > 0.05


def test_compare_puts_shaded_beside_plain():
    result = replay.compare(
        market(), budget=600, algorithm=["adaptive", "adaptive+value"], feedback="none", repeats=3
    )
    assert (list(result.scope.settings), result.leaders("first-price")) == (
        ["first-price"],
        ["adaptive+value"],
    )


def test_a_fleet_prices_as_it_reserves_and_can_start_and_stop_shading():
    fleet = Fleet()
    handle = fleet.add("c", budget=1e6, flight=flight_of(9), max_multiplier=0)
    before, quotes = fleet.reserve(handle, 12.0, now=T0), []
    fleet["c"].update(T0, bid_shading="surplus")
    for turn, (value, price) in enumerate(uniform(3000, 2, 4, 12.0)):
        (quoted,) = fleet.prices([handle], [value], now=T0 + turn)
        hold = fleet.reserve(handle, value, now=T0 + turn)
        assert hold.price == quoted
        quotes.append(quoted)
        if quoted >= price:
            fleet["c"].settle(hold.id, quoted, now=T0 + turn)
    assert (before.price, 3.4 < np.median(quotes[-100:]) < 4.6) == (12, True)
    fleet["c"].update(T0 + 3000, bid_shading=None)
    assert fleet.reserve(handle, 12.0, now=T0 + 3000).price == 12


def test_a_worker_learns_from_notices_that_another_took(tmp_path):
    terms = {
        "budget": 1e9,
        "flight": flight_of(9),
        "max_multiplier": 0,
        "bid_shading": "surplus",
        "background": False,
    }
    with ExitStack() as stack:
        owner, other = (
            stack.enter_context(SharedAgent(f"sqlite:///{tmp_path}/db", "c", **terms)) for _ in range(2)
        )
        for turn in range(400):
            hold = owner.reserve(100.0, now=T0 + turn)
            if hold.price >= 3:
                other.settle(hold.id, hold.price, now=T0 + turn, min_to_win=3.0, durable=False)
            else:
                other.release(hold.id, now=T0 + turn, min_to_win=3.0)
            if turn % 10 == 0:
                other.sync(), owner.sync()
        assert 3 <= hold.price < 5  # untold, it would still be on its way down from 50


def test_mixes_that_are_refused():
    with pytest.raises(ValidationError, match="throttle"):
        Agent(1.0, 1, algorithm="throttle", bid_shading="value")
    with pytest.raises(UsageError, match="per click"):
        slack().bid_per_click(1.0)
    for options, said in (
        ({"bid_shading": "value"}, "first-price"),
        ({"feedback": "none"}, "Only campaigns"),
    ):
        with pytest.raises(replay.SettingsError, match=said):
            replay.run(market(10), budget=1, **options)
    assert not any(slack(max_value=1).config.guarantees())
