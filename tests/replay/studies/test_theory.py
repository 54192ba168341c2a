import json

import numpy as np
import pytest

from replay.studies.drift import pacing_regret, perfect_multipliers
from replay.studies.two_bidders import two_bidders


@pytest.mark.parametrize("first_price", [False, True])
def test_perfect_multipliers_spend_the_target_in_a_simulation(first_price):
    levels = np.array([-0.7, 0.0, 0.7, 3.0])
    value, price = np.random.default_rng(0).lognormal(0, 0.5, (2, 1_000_000))
    multipliers = perfect_multipliers(levels, first_price)
    for level, multiplier in zip(levels[:3], multipliers, strict=False):
        bid, beat = value / (1 + multiplier), price * np.exp(level)
        assert np.mean((bid >= beat) * (bid if first_price else beat)) == pytest.approx(0.1, rel=0.01)
    assert multipliers[3] == 0


def test_pacing_regret_vanishes_and_path_length_counts_the_switches():
    short, long = (pacing_regret(["sgd"], auctions=auctions, runs=10) for auctions in (3000, 100_000))
    lost = [frame["value_regret"] / frame["perfect_value"] for frame in (short, long)]
    assert lost[1].max() < 0.005 < lost[0].max()
    cheap, dear = perfect_multipliers(np.array([-0.7, 0.7]), first_price=False)
    lengths = dict(long["market", "path_length"].rows())
    assert (lengths["steady"], lengths["switching"]) == (0, pytest.approx(9 * (cheap - dear)))


def test_zero_regret_can_waste_the_market_but_pacing_does_not():
    rows = {row[0]: row[1:] for row in two_bidders(20_000, 50).rows()}
    assert rows["logged"][:3] == (0, 0, 400)
    assert all(rows[rule][3] >= 0.5 for rule in ("sgd", "ogd", "omd", "oftrl", "adaptive"))


def test_the_commands(pacer_command):
    assert (
        len(json.loads(pacer_command("drift", "--auctions", 500, "--runs", 2, "--json")[1])["pacing_regret"])
        == 27
    )
    assert "switching, adaptive" in pacer_command("drift", "--auctions", 500, "--runs", 2)[1]
    assert "1.0%" in pacer_command("two-bidders", "--auctions", 1000)[1]
