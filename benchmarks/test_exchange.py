"""A live agent on the simulated exchange."""

import numpy as np
import pytest

import replay
from pacer import Agent
from replay.logs.traffic import read_traffic
from tests.support.markets import flight_of


def test_a_real_day(note, data):
    agent = Agent(1e6, flight=flight_of(24, read_traffic(data / "traffic/week.csv")))
    result = replay.simulate_exchange(
        agent, replay.read_log(data / "ipinyou/2997.txt", value_per_click=50_000)
    )
    note(
        f"spent {agent.spent / 1e6:.2%}, won {result.value / result.best_value:.2%} of the best, "
        f"{result.plan_distance:.2%} from plan"
    )


@pytest.mark.parametrize("fraction", [1, 0.1, 0.02, "auto"])
def test_hold_fraction(note, fraction):
    """An hour's flight that needs to win 1% of its bids, over 20 seeds."""
    spent, won, auctions = [], [], 100_000
    for seed in range(20):
        value, price = np.random.default_rng(seed).lognormal([[0], [1.3]], [[0.2], [0.4]], (2, auctions))
        log = {
            "auction": np.arange(auctions),
            "campaign": np.zeros(auctions),
            "value": 1.5 * value,
            "floor": price,
        }
        agent = Agent(1400.0, flight=flight_of(1), hold_fraction=fraction)
        result = replay.simulate_exchange(agent, replay.read_log(log), seed=seed)
        spent.append(agent.spent / 1400)
        won.append(result.value / result.best_value)
    note(f"spent {np.mean(spent):.1%} (most {max(spent):.2%}), won {np.mean(won):.1%} of the best")
