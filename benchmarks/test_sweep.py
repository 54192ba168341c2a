"""Random live campaigns, each against the best fixed multiplier in hindsight."""

import logging
from contextlib import closing

import numpy as np
import pytest

from tests.pacer.test_forecasts import HARD
from tests.support.live import HOUR, Scenario, market_of, play, random_scenario, run, score_of, terms_of
from tests.support.workers import Workers

CAMPAIGNS = range(10_000, 11_000)  # the controller's constants were chosen on seeds below these


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.ERROR, "pacer")


def can_know(scenario):
    """The plan spends evenly. If prices shift, or traffic follows a curve that it has no way to know, the best
    fixed multiplier does not, and no agent that kept to the plan could match it."""
    unknown_curve = scenario.told is None or (scenario.told == "learn" and scenario.hours <= 24)
    return scenario.shift == 1 and not (scenario.curve == "daily" and unknown_curve)


def test_sweep(note, data):
    """Half draw from log-normals, and half from three real logs."""
    real = [np.loadtxt(data / f"ipinyou/{name}.txt", usecols=(1, 2)) for name in (2997, 1458, 2259)]
    scenarios = [random_scenario(seed) for seed in CAMPAIGNS]
    value, _, peak, wins = np.array(
        [play(one, [None, None, None, *real][one.seed % 6]) for one in scenarios]
    ).T
    large, knowable = wins >= 500, np.array([can_know(one) for one in scenarios])
    groups = {"all": wins >= 0, "500 wins or more": large, "and the plan can be right": large & knowable}
    for name, rows in groups.items():
        median, fifth, worst = np.percentile(value[rows], [50, 5, 0])
        note(f"{name}, {rows.sum()}: median {median:.1%}, 5th {fifth:.1%}, worst {worst:.1%}")
    automatic = np.array([one.settings["hold_fraction"] == "auto" for one in scenarios])
    for name, rows in {
        "full holds": ~automatic,
        "auto, 500 wins or more": automatic & large,
        "auto, fewer": automatic & ~large,
    }.items():
        note(
            f"overspend, {name}: median, 95th and worst "
            + ", ".join(f"{max(over, 0):.1%}" for over in np.percentile(peak[rows] - 1, [50, 95, 100]))
        )
    for index in [index for index in np.argsort(value) if (large & knowable)[index]][:3]:
        note(f"{value[index]:.1%}: {scenarios[index]}")


@pytest.mark.parametrize("name", HARD)
def test_four_workers(note, name):
    scenario = HARD[name][0]
    market = market_of(scenario)
    with closing(
        Workers(max(scenario.hours * HOUR / 2500, 1), **terms_of(scenario, market.budget))
    ) as workers:
        together = score_of(scenario, market, run(scenario, market, workers))
    note(f"{together.value:.1%} against one agent's {play(scenario).value:.1%}")


@pytest.mark.parametrize("wait_seconds", [0.0, 0.05])
@pytest.mark.parametrize("count", [4, 32])
def test_small_campaigns(note, count, wait_seconds):
    """Each has 6,000 auctions in a day. The workers report in turn, about one at each auction."""
    scores = []
    for seed in range(8):
        market = market_of(scenario := Scenario(auctions=6000, demand=300, seed=seed))
        with closing(Workers(count, count, **terms_of(scenario, market.budget))) as workers:
            workers.wait_seconds = wait_seconds
            together = score_of(scenario, market, run(scenario, market, workers))
        scores.append((together.value, (alone := play(scenario)).value, alone.wins))
    note("{:.1%} against one agent's {:.1%}, with {:.0f} wins".format(*np.mean(scores, axis=0)))
