"""The loops for auctions whose bidders keep changing give the plain loop's bits."""

import random
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import replay
from pacer import AgentConfig
from replay.engine import simulation
from replay.engine._lanes import vector_paths
from replay.engine.configs import Configs
from replay.engine.periods import whole_budget
from replay.logs.campaign_reader import read_campaigns
from replay.studies.testbed import NO_OPTIMUM, open_testbed
from tests.support.markets import T0, flight_of
from tests.support.reference import RULES


def ragged_market(widest, floors=False):
    """Values and bids tie often, some budgets run out, and the rarest campaigns keep their logged bids."""
    rng = np.random.default_rng(widest)
    widths, reach = rng.integers(1, widest + 1, 1200), rng.lognormal(0, 1, 150)
    campaign = np.concatenate([rng.choice(150, width, False, reach / reach.sum()) for width in widths])
    value, bid = rng.integers(0, 12, (2, len(campaign))) / 4
    auction = np.arange(len(widths)).repeat(widths)
    log = {"auction": auction, "campaign": campaign, "value": value, "bid": bid, "click": campaign % 2}
    log |= {"market_price": auction % 5 / 2} | ({"floor": campaign % 3 / 1} if floors else {})
    return replay.read_log(log), pl.DataFrame({"campaign": range(150), "budget": np.arange(150) % 17 * 2.0})


@pytest.mark.filterwarnings("ignore::replay.ReplayWarning")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("widest", "kind"), [(12, "second-price"), (140, "first-price")])
def test_gathering_bidders_changes_no_bit(rule, widest, kind, monkeypatch):
    market, results = ragged_market(widest), []
    for path in vector_paths():
        monkeypatch.setenv("PACER_VECTOR_PATH", path)
        options = {"min_auctions": 2 * widest, "trace_points": 3, "welfare_gap": 1, "renew_every": 700}
        results.append(replay.run(*market, algorithm=rule, auction=kind, **options).campaigns)
        assert_frame_equal(results[-1], results[0], check_exact=True)
    assert set(results[0]["algorithm"]) == {rule, "logged"}


@pytest.mark.filterwarnings("ignore::replay.ReplayWarning")
@pytest.mark.parametrize("path", vector_paths())
@pytest.mark.parametrize("floors", [False, True])
@pytest.mark.parametrize("kind", ["second-price", "first-price"])
def test_runs_side_by_side_are_those_run_alone(path, floors, kind, monkeypatch):
    monkeypatch.setenv("PACER_VECTOR_PATH", path)
    together, run_together = [], simulation.run_together
    monkeypatch.setattr(
        simulation, "run_together", lambda *args: (together.append(len(args[0])), run_together(*args))
    )
    log, table = ragged_market(12, floors)
    testbed = open_testbed(log, read_campaigns(table), [kind], RULES, 0, min_auctions=20)
    sample = testbed.sample(kind, (0,), (0.0, 0.9))
    runs = [(rule, {}) for rule in (*RULES, "logged")] + [("sgd", {"step_scale": 2.0**n}) for n in range(6)]
    if kind == "first-price":  # which must run alone
        runs[-1] = "sgd+value", {}
    setups = [testbed.setup(kind, *run, sample) for run in runs]
    options = {"optimum": NO_OPTIMUM, "trace_points": 3}
    for setup, result in zip(setups, list(testbed.evaluate(setups, **options)), strict=True):
        (alone,) = testbed.evaluate([setup], **options)
        assert_frame_equal(result.campaigns, alone.campaigns, check_exact=True)
        assert_frame_equal(result.trace, alone.trace, check_exact=True)
    assert together == [8] * 3 + [8 - (kind == "first-price")] * 3


def test_settings_by_column_are_those_of_each_config():
    draw, configs = random.Random(0), []
    for _ in range(500):
        own = {"algorithm": draw.choice(RULES), "budget": draw.choice([0, 1e-90, draw.random(), 1e90])}
        own |= draw.choice(
            [{"horizon": draw.randint(1, 10**9)}] * 3
            + [{"flight": flight_of(60)} | draw.choice([{}, {"daily_cap": 0.1}, {"daily_budget": 0.2}])]
        )
        steps = [] if own["algorithm"] == "adaptive" else ["step_size", "step_scale"]
        own |= {
            name: 3 * draw.random()
            for name in ["max_value", "initial_multiplier", *steps]
            if draw.random() < 0.4
        }
        configs.append(AgentConfig(**own, max_multiplier=draw.choice([None, None, 5.0])))
    columns = Configs.of(configs)
    assert [config.model_dump() for config in columns] == [config.model_dump() for config in configs]
    assert columns.target_spends().tolist() == [config.target_spend for config in configs]
    assert columns.step_sizes().tolist() == [config.effective_step_size for config in configs]
    assert columns.max_multipliers().tolist() == [config.effective_max_multiplier for config in configs]
    assert columns.whole_budgets().tolist() == [whole_budget(config) for config in configs]


@pytest.mark.parametrize("budget", [1e-101, 1e101])
def test_one_bad_budget_among_good_ones_is_refused_by_name(budget):
    log, table = replay.synthetic_market(100, 5, 5)
    table[3, "budget"] = budget
    with pytest.raises((replay.SettingsError, replay.LogError), match=r"c3|line 5|row 4"):
        replay.run(log, table)


@pytest.mark.parametrize("delay", [0, 0.5, 40, 30_000])
def test_a_window_of_auctions_on_clock_time_is_those_auctions_one_by_one(delay):
    """After the gap, more bills are due at once than a window holds."""
    log, table = replay.synthetic_market(20_000, 9, 3)
    log = replace(log, time=T0 + np.arange(20_000) // 3 + 40_000 * (np.arange(20_000) > 19_000))
    options = {"bill_delay": delay, "hold_fraction": 0.01, "auction": "gsp", "welfare_gap": 1}
    whole, singly = (
        replay.run(log, table, trace_points=points, **options).campaigns.select("spend", "wins", "multiplier")
        for points in (1, 20_000)
    )
    assert whole["wins"].sum() > 20_000
    assert_frame_equal(whole, singly, check_exact=True)
