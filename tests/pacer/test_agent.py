import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from pacer import Agent, AgentConfig, AmountError, UsageError
from tests.support.reference import RULES, PlainAgent

BAD_AMOUNTS = [math.nan, math.inf, -math.inf, -0.01]


def state(agent):
    return agent.multiplier, agent.spent, agent.status()


def value_won(agent, values, prices):
    won = 0.0
    for value, price in zip(values, prices, strict=True):
        wins = agent.bid(value) >= price
        agent.observe(price if wins else 0.0)
        won += value * wins
    return won


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("start", [0.0, 1.5])
def test_each_round_matches_the_plain_formulas(rule, start):
    settings = {
        "algorithm": rule,
        "max_multiplier": 2.0,
        "initial_multiplier": start,
        "derivative_gain": 0.5,
        "seed": 7,
    }
    settings |= {} if rule == "adaptive" else {"step_size": 0.2}
    agent, plain = Agent(30.0, 500, **settings), PlainAgent(30.0, 500, **settings)
    for value, price, guess in np.random.default_rng(1).uniform(0, 1, (600, 3)):
        bid = agent.bid(value)
        assert bid == pytest.approx(plain.bid(value), abs=1e-10)
        spend = price if bid >= price else 0.0
        prediction = guess - 0.5 if rule in ("omd", "oftrl") and guess < 0.7 else None
        agent.observe(spend, prediction)
        plain.observe(spend, prediction)
        assert agent.multiplier == pytest.approx(plain.multiplier, abs=1e-10)
    assert agent.spent > 10


def test_ogd_without_optimism_is_sgd():
    draws = np.random.default_rng(2).uniform(0, 1, (2, 300))
    assert value_won(Agent(9, 300, algorithm="ogd", optimism=0), *draws) == value_won(Agent(9, 300), *draws)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_defaults_do_not_depend_on_the_currency(rule, scale):
    draws = np.random.default_rng(3).lognormal(-5, 0.7, (2, 20_000))
    plain = value_won(Agent(12.0, 20_000, algorithm=rule), *draws)
    scaled = value_won(Agent(12.0 * scale, 20_000, algorithm=rule), *(draws * scale))
    assert scaled / scale == pytest.approx(plain, rel=1e-3)


@given(
    st.sampled_from(RULES),
    st.floats(1e-12, 1e18),
    st.lists(st.tuples(st.floats(0, 2), st.sampled_from([0, 0.3, 1])), max_size=40),
)
def test_bids_stay_within_the_value_and_the_budget(rule, budget, rounds):
    agent = Agent(budget, 10, algorithm=rule)
    for size, paid in rounds:
        remaining, bid = agent.remaining, agent.bid(size * budget)
        assert 0 <= bid <= min(size * budget, remaining)
        agent.observe(bid * paid)
        assert agent.spent <= budget


def test_out_of_budget_it_bids_nothing_and_stops_learning():
    agent = Agent(5.0, 10)
    agent.observe(agent.bid(100.0))
    multiplier = agent.multiplier
    for _ in range(3):
        assert agent.bid(1.0) == 0.0
        agent.observe(0.0)
    assert (agent.spent, agent.remaining, agent.multiplier) == (5.0, 0.0, multiplier)


@pytest.mark.parametrize("rule", RULES)
def test_a_budget_of_zero_never_bids(rule):
    agent = Agent(0, 10, algorithm=rule)
    assert [agent.bid(1.0), agent.bid(1.0), agent.multiplier] == [0.0, 0.0, 0.0]


def test_past_the_horizon_it_keeps_the_same_pace():
    agent = Agent(100.0, 1000)
    value_won(agent, [1.0] * 1000, [2.0] * 1000)
    value_won(agent, [1.0] * 500, np.random.default_rng(4).uniform(0, 1, 500))
    assert 50 <= agent.spent <= 65


def test_amounts_add_up_exactly():
    agent = Agent(1000.0, 100)
    for spend in [33.3] + [0.1] * 1000:
        agent.bid(1000.0)
        agent.observe(spend)
    assert (agent.spent, agent.remaining) == (133.3, 866.7)


def test_a_bill_above_the_bid_is_booked_and_counted():
    agent = Agent(5.0, 10)
    agent.bid(1.0)
    agent.observe(7.0)
    assert (agent.spent, agent.remaining, agent.status().over_bid_bills) == (7.0, 0.0, 1)


def test_a_value_above_max_value_is_bid_as_max_value():
    assert Agent(100.0, 10, max_value=2.0, initial_multiplier=1.0).bid(50.0) == 1.0


def test_per_click_bids_pace_without_seeing_click_rates():
    rng = np.random.default_rng(5)
    agent, halfway = Agent(2000.0, 100_000), 0.0
    for auction, (rate, rival, luck) in enumerate(rng.uniform(0.01, [0.2, 0.3, 1], (100_000, 3))):
        clicked = agent.bid_per_click(3.0) * rate >= rival and luck < rate
        agent.observe(rival / rate if clicked else 0.0)
        halfway = agent.spent if auction == 50_000 else halfway
    assert 1950 <= agent.spent <= 2000
    assert halfway == pytest.approx(1000, rel=0.05)


@pytest.mark.parametrize("bad", BAD_AMOUNTS)
def test_bad_amounts_change_nothing(bad):
    agent, untouched = Agent(10.0, 10), Agent(10.0, 10)
    with pytest.raises(AmountError, match="value must be a finite number"):
        agent.bid(bad)
    with pytest.raises(AmountError, match="value_per_click must be"):
        agent.bid_per_click(bad)
    assert agent.bid(3.0) == untouched.bid(3.0)
    with pytest.raises(AmountError, match="spend must be a finite number"):
        agent.observe(bad)
    with pytest.raises(AmountError, match="Check its unit"):
        agent.observe(1e300)
    agent.observe(2.0)
    untouched.observe(2.0)
    assert state(agent) == state(untouched)


def test_calls_out_of_order_change_nothing():
    agent = Agent(10.0, 10)
    with pytest.raises(UsageError, match="no bid"):
        agent.observe(1.0)
    agent.bid(3.0)
    before = state(agent)
    with pytest.raises(UsageError, match="no outcome yet"):
        agent.bid(3.0)
    with pytest.raises(UsageError, match="Only omd and oftrl"):
        agent.observe(1.0, prediction=0.0)
    with pytest.raises(UsageError, match="already set up"):
        agent.__init__(99.0, 10)
    assert state(agent) == before
    agent.observe(1.0)
    with pytest.raises(UsageError):
        agent.observe(1.0)
    assert agent.spent == 1.0


def test_a_prediction_must_be_finite():
    agent = Agent(10.0, 10, algorithm="omd")
    agent.bid(1.0)
    with pytest.raises(AmountError, match="prediction"):
        agent.observe(1.0, prediction=math.nan)
    assert agent.spent == 0


def test_observe_is_optional_after_no_bid():
    told, silent = (Agent(10.0, 10, initial_multiplier=3.0) for _ in range(2))
    assert told.bid(0.0) == silent.bid(0.0) == 0.0
    told.observe(0.0)
    assert told.bid(1.0) == silent.bid(1.0) > 0.25


@pytest.mark.parametrize(
    "settings",
    [
        *({"budget": bad} for bad in BAD_AMOUNTS),
        {"horizon": 0},
        {"horizon": 1.5},
        {"stepsize": 0.1},
        {"step_size": 0},
        {"algorithm": "newton"},
        {"optimism": 0.6},
        {"initial_multiplier": 2, "max_multiplier": 1},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValidationError, match=next(iter(settings))):
        Agent(**{"budget": 1.0, "horizon": 10} | settings)


def test_a_config_is_frozen_and_makes_the_same_agent():
    config = AgentConfig(budget=5.0, horizon=10, algorithm="omd", initial_multiplier=1.0)
    with pytest.raises(ValidationError, match="frozen"):
        config.budget = 6.0
    agent = Agent.from_config(AgentConfig.model_validate_json(config.model_dump_json()))
    assert (agent.config, agent.bid(1.0)) == (config, 0.5)


def test_importing_pacer_loads_nothing_of_the_replay():
    code = "import pacer, sys; print(sorted({'replay', 'polars', 'typer'} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
