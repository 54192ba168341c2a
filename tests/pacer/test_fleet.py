import gc
import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import pytest

from pacer import Agent, AmountError, Fleet, Flight, UsageError
from tests.support.markets import START, T0, flight_of

TERMS = [
    {"budget": 40.0, "flight": flight_of(48)},
    {"budget": 3.0, "flight": flight_of(48), "max_value": 0.5, "hold_seconds": 500},
    {"daily_budget": 9.0, "flight": flight_of(48, [1, 0, 3] * 8), "algorithm": "omd"},
    {"budget": 9.0, "flight": Flight(START + timedelta(hours=5), START + timedelta(hours=30))},
    {"budget": 9.0, "flight": flight_of(48), "algorithm": "throttle"},
    {"budget": 30.0, "flight": flight_of(48), "algorithm": "adaptive", "min_return_on_spend": 2.5},
    {"budget": 20.0, "horizon": 6000, "algorithm": "adam"},
]


def test_a_fleet_gives_the_same_bits_as_agents_on_their_own():
    fleet, alone = Fleet(), [Agent(**terms) for terms in TERMS]
    handles = [fleet.add(str(number), **terms) for number, terms in enumerate(TERMS)]
    rng, now = np.random.default_rng(0), T0 - 50
    for request in range(6000):
        now += rng.choice([0, 1, 2, 5, 150])
        values = rng.uniform(0.01, 1, len(TERMS))
        prices, chosen = fleet.prices(handles, values, now=now), rng.integers(3 * len(TERMS))
        for number, agent in enumerate(alone):
            if number != chosen:
                assert agent.bid(values[number], now=now) == prices[number]
                agent.observe(0.0)
            elif hold := agent.reserve(values[number], now=now):
                assert (
                    fleet.reserve(handles[number], values[number], now=now).price
                    == hold.price
                    == prices[number]
                )
                for twin in (agent, fleet[str(number)]) if request % 3 else ():
                    twin.settle(hold.id, hold.price / 2, now=now)
        if request == 2000:
            fleet = pickle.loads(pickle.dumps(fleet))
        if request in (3000, 3100):
            for twin in (alone[0], fleet["0"]):
                (twin.pause if request == 3000 else twin.resume)(now=now)
    for agent, member in zip(alone, fleet.values(), strict=True):
        assert agent.status(now)._replace(bids=0) == member.status(now)._replace(bids=0)
        assert agent.spent > 1


def test_a_removed_campaigns_handle_never_reaches_its_successor():
    fleet = Fleet()
    old = fleet.add("old", budget=5.0, flight=flight_of(1))
    hold = fleet.reserve(old, 1.0, now=T0)
    agent = fleet.remove("old")
    new = fleet.add("new", Agent(5.0, flight=flight_of(1)))
    assert fleet.prices([old, new], [1.0, 1.0], now=T0).tolist() == [0.0, 1.0]
    assert (fleet.reserve(old, 1.0, now=T0), list(fleet)) == (None, ["new"])
    agent.settle(hold.id, 1.0, now=T0)
    assert (agent.spent, fleet["new"].spent) == (1.0, 0.0)


def test_agents_outlive_their_fleet_and_its_growth():
    fleet = Fleet()
    handles = [fleet.add(str(number), budget=5.0, flight=flight_of(1)) for number in range(5)]
    for number in range(5, 2000):
        fleet.prices(handles, np.ones(5), now=T0)
        fleet.add(str(number), budget=5.0, horizon=10)
    agent = fleet["3"]
    del fleet
    gc.collect()
    assert (agent.status(T0).auctions, agent.reserve(1.0, now=T0).price) == (1995, 1.0)


@pytest.mark.parametrize(
    ("handles", "values", "error"),
    [
        ([0, 0], [1.0, np.nan], AmountError),
        ([0, 0], [1.0, -1.0], AmountError),
        ([0, 0], [1.0, np.inf], AmountError),
        ([0, 1], [1.0, 1.0], UsageError),
        ([0, -(2**40)], [1.0, 1.0], UsageError),
        ([0, 0], [1.0], UsageError),
        ([0.5], [1.0], UsageError),
        ([[0]], [[1.0]], UsageError),
    ],
)
def test_a_bad_call_prices_nothing(handles, values, error):
    fleet = Fleet()
    fleet.add("a", budget=5.0, horizon=10)
    with pytest.raises(error):
        fleet.prices(handles, values)
    assert fleet["a"].status().auctions == 0


def test_strided_and_empty_arrays():
    fleet = Fleet()
    assert fleet.prices([], []).shape == (0,)
    fleet.add("a", budget=50.0, flight=flight_of(1))
    assert fleet.prices(np.zeros(4, np.uint8)[::2], np.arange(4)[::-2], now=T0).tolist() == [3.0, 1.0]


def test_a_campaign_or_an_agent_joins_only_once():
    fleet = Fleet()
    fleet.add("a", budget=5.0, horizon=10)
    with pytest.raises(UsageError, match="already has"):
        fleet.add("a", budget=6.0, horizon=10)
    with pytest.raises(UsageError, match="already in a fleet"):
        fleet.add("b", fleet["a"])
    assert (len(fleet), fleet["a"].remaining) == (1, 5.0)


def test_campaigns_come_and_go_while_other_threads_price():
    fleet = Fleet()
    steady = fleet.add("steady", budget=5.0, flight=flight_of(1))

    def churn(thread):
        for number in range(500):
            handle = fleet.add(f"{thread}/{number}", budget=0.25, flight=flight_of(1))
            assert fleet.prices([steady, handle], [1.0, 1.0], now=T0).tolist() == [1.0, 0.25]
            if number % 2:
                fleet.remove(f"{thread}/{number}")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(churn, range(4)))
    assert (len(fleet), fleet["steady"].status(T0).auctions) == (1001, 2000)


def test_no_quote_is_used_before_the_flight_after_the_clock_steps_back():
    fleet = Fleet()
    handle = fleet.add("a", budget=5.0, flight=flight_of(1))
    assert [fleet.prices([handle], [1.0], now=T0 + at)[0] for at in (0, 0, -1, -1, 0)] == [1, 1, 0, 0, 1]
