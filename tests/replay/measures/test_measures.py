import numpy as np
import polars as pl
import pytest
from scipy import sparse
from scipy.optimize import linprog

import replay
from pacer import Agent
from tests.support.markets import agents_of, random_budgets, random_log
from tests.support.reference import FORMATS, play, with_fixed_multiplier


def brute_force(history, budget, kind, slots):
    """(value, spend) at every multiplier that could be best: 0, and just short of each point where a win is lost."""
    prices = ((r, price) for r in history.rounds for price in [r.reserve, *r.bids] if price > 0)
    multipliers = {0.0, 1e12, *(r.value / price * (1 - 1e-12) - 1 for r, price in prices)}
    outcomes = (with_fixed_multiplier(history, mu, kind, slots) for mu in multipliers if mu >= 0)
    return [(value, spend) for value, spend in outcomes if spend <= budget + 1e-9]


@pytest.mark.parametrize(("kind", "slots"), FORMATS)
@pytest.mark.parametrize("seed", range(8))
def test_hindsight_matches_brute_force(kind, slots, seed):
    log = random_log(seed, 50, 5, ties=seed % 4 > 1, outside=seed % 2)
    # Off the values' grid: a budget that first-price spend meets exactly at a lost tie has a best that no μ attains.
    table = random_budgets(seed, log).with_columns(pl.col("budget") + 0.003)
    histories = play(log, agents_of(table, Agent), kind, slots)
    result = replay.run(log, table, auction=kind, slots=slots)
    for index, row in enumerate(result.campaigns.to_dicts()):
        history = histories[row["campaign"]]
        outcomes = brute_force(history, row["budget"], kind, slots)
        regrets = {}
        for weight in (0, 0.3, 0.8, 1):
            best = max(value - weight * spend for value, spend in outcomes)
            regrets[weight] = pytest.approx(best - (history.value - weight * history.spend), abs=1e-6)
            assert result.regret(weight)["regret"][index] == regrets[weight]
        assert (row["value_regret"], row["utility_regret"]) == (regrets[0], regrets[1])
        value, spend = with_fixed_multiplier(history, row["best_multiplier"], kind, slots)
        assert value == pytest.approx(row["best_value"])
        assert spend <= row["budget"] + 1e-9


def test_equal_ratios_are_won_together_so_regret_can_be_negative():
    log = pl.DataFrame({"auction": range(10), "campaign": "a", "value": 2.0, "market_price": 1.0})
    row = replay.run(log, budget=5, max_multiplier=0).campaigns.row(0, named=True)
    assert (row["value"], row["best_value"], row["value_regret"]) == (10, 0, -10)


def test_prices_that_sum_exactly_to_the_budget_fit():
    log = pl.DataFrame({"auction": range(3), "campaign": "a", "value": 2.0, "market_price": 0.1})
    assert replay.run(log, budget=0.3).campaigns["best_value"][0] == 6


def test_a_utility_weight_is_a_share():
    with pytest.raises(replay.SettingsError, match="from 0 to 1"):
        replay.run(np.ones((2, 2)), budget=1).regret(1.5)


def solve_lp(log, budgets, slots):
    """Variables: each row's share of each slot, then each campaign's liquid value."""
    rows, count = np.arange(log.rows), len(budgets)
    in_auction = sparse.csr_array(
        (np.ones(log.rows), (np.repeat(range(log.auctions), np.diff(log.starts)), rows))
    )
    earns = sparse.csr_array((log.value, (log.campaign, rows)))
    constraints = sparse.block_array(
        [
            [sparse.kron(sparse.eye_array(len(slots)), in_auction), None],
            [sparse.kron(np.ones((1, len(slots))), sparse.eye_array(log.rows)), None],
            [-sparse.kron([slots], earns), sparse.eye_array(count)],
        ]
    )
    limits = np.r_[np.ones(constraints.shape[0] - count), np.zeros(count)]
    shares = log.rows * len(slots)
    bounds = [(0, 1)] * shares + [(0, budget) for budget in budgets]
    return -linprog(np.r_[np.zeros(shares), -np.ones(count)], constraints, limits, bounds=bounds).fun


@pytest.mark.parametrize(("kind", "slots"), FORMATS[1:])
@pytest.mark.parametrize("seed", range(10))
def test_welfare_bounds_bracket_the_linear_program(kind, slots, seed):
    frame = random_log(seed, 10 + 25 * seed, 7, ties=seed % 2, outside=seed % 3 == 0)
    log, table = replay.read_log(frame), random_budgets(seed, frame)
    result = replay.run(log, table, auction=kind, slots=slots)
    bounds, optimum = result.market.optimal_welfare, solve_lp(log, table["budget"], slots or [1.0])
    assert bounds.lower - 1e-7 <= optimum <= bounds.upper + 1e-7
    assert bounds.upper <= 1.005 * bounds.lower
    campaigns = result.campaigns
    assert result.market.liquid_welfare == pytest.approx(
        sum(map(min, campaigns["value"], campaigns["budget"]))
    )
    assert result.market.revenue == pytest.approx(campaigns["spend"].sum())


def test_a_tighter_gap_can_be_asked_for():
    bounds = replay.run(*replay.synthetic_market(5000, 30), welfare_gap=2e-4).market.optimal_welfare
    assert bounds.lower <= bounds.upper <= 1.0002 * bounds.lower


def test_bounds_that_fall_short_say_so(monkeypatch):
    monkeypatch.setattr("replay.measures.welfare._MOST_ROUNDS", 2)
    with pytest.warns(replay.ReplayWarning, match="stopped .* apart"):
        replay.run(*replay.synthetic_market(5000, 30))
