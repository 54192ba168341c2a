"""`tune` recommends a change only where it wins beyond noise."""

import numpy as np
import polars as pl
import pytest

import replay
from pacer.tuned import read_settings
from tests.support.markets import T0

WAYS = {"on a horizon": {}, "on the clock": {"bill_delay": 4}, "as a fleet": {"bill_delay": 4, "fleet": True}}


def market(seed, auctions=3000):
    rng = np.random.default_rng(seed)
    numbers = np.arange(auctions).repeat(2)
    return pl.DataFrame(
        {
            "auction": numbers,
            "time": T0 + np.linspace(0, 86_399, auctions)[numbers],
            "campaign": ["a", "b"] * auctions,
            "value": rng.lognormal(-4, 0.5, len(numbers)),
            "market_price": rng.lognormal(-4.5, 0.5, auctions)[numbers],
        }
    )


@pytest.mark.parametrize("way", WAYS)
def test_where_nothing_is_better_at_most_one_run_in_twenty_says_to_change(way):
    options = {"budget": 0.5, "algorithm": "sgd", "auction": "second-price", "workers": 1} | WAYS[way]
    results = [replay.tune(market(seed, 1200), **options) for seed in range(40)]
    gains = pl.concat(result.best["held_out_score"] - result.best["default_score"] for result in results)
    assert gains.mean() < 0.001, "the default must be as good as what the search finds"
    assert (gains > 0.001).sum() >= 4, "some picks must look better by chance"
    assert sum(result.advice["change"].item() for result in results) <= 2


@pytest.fixture
def store(tmp_path, pacer_command):
    """Its campaigns skip auctions at random, where they could skip the dear ones."""
    url, rows = (
        f"sqlite:///{tmp_path}/store.db",
        "".join(f"{name},2,2026-01-05,throttle,0.5\n" for name in "ab"),
    )
    (tmp_path / "table.csv").write_text("campaign,daily_budget,start,algorithm,step_scale\n" + rows)
    assert pacer_command("apply", url, tmp_path / "table.csv")[0] == 0
    return url


@pytest.mark.parametrize("fleet", [False, True])
def test_a_poor_rule_is_replaced(store, fleet, tmp_path):
    result = replay.tune(market(0), store, algorithm="sgd", auction="second-price", bill_delay=4, fleet=fleet)
    advice = result.advice.row(0, named=True)
    assert (advice["change"], advice["algorithm"]) == (True, "sgd")
    assert advice["gain"] > 0.1 > advice["noise"]
    result.write(tmp_path / "tuned.toml")
    deployed = result.deployments["second-price"]["algorithm", "step_scale"].unique()
    assert deployed.to_dicts() == [read_settings(tmp_path / "tuned.toml")]


def test_what_is_kept_is_what_the_store_has(store, tmp_path, pacer_command):
    """With money for everything, no rule can do better."""
    market(0).write_csv(log := tmp_path / "log.csv")
    files = ["--out", tmp_path / "tuned.toml", "--settings", tmp_path / "next.csv"]
    options = ["--campaigns", store, "--budget-scale", 1e4, "--algorithm", "sgd", "--auction", "second-price"]
    code, printed, _ = pacer_command("tune", log, *options, *files)
    assert code == 0
    assert "Keep what you have." in printed
    assert pl.read_csv(tmp_path / "next.csv")["algorithm", "step_scale"].rows() == [("throttle", 0.5)] * 2
    assert (
        read_settings(tmp_path / "tuned.toml").items() >= {"algorithm": "throttle", "step_scale": 0.5}.items()
    )


def test_settings_that_lost_to_their_defaults_are_never_written():
    lost = 0
    for seed in range(6):
        result = replay.tune(market(seed), budget=2.0, algorithm=["sgd", "omd", "mu"], auction="second-price")
        for row in result.best.filter(pl.col("held_out_score") < pl.col("default_score")).to_dicts():
            assert result.scope.settings["second-price"][row["algorithm"]]["step_scale"] == 1
            lost += 1
    assert lost
