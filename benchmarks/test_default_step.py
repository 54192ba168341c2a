"""How much of the hindsight value each step size wins, alone on real logs and together in a market."""

from dataclasses import replace

import numpy as np
import pytest

import replay
from pacer.rules import RULES


@pytest.fixture(scope="module")
def real_logs(data):
    logs = [replay.read_log(data / f"ipinyou/{name}.txt", value_per_click=1) for name in (2997, 1458, 2259)]
    return [
        replace(log, value=log.value * k * log.logged_spend / log.value.sum()) for log in logs for k in (1, 5)
    ]


def share_won(result):
    return result.campaigns["value"].sum() / result.campaigns["best_value"].sum()


@pytest.mark.parametrize("auction", ["second-price", "first-price"])
@pytest.mark.parametrize(
    ("rule", "gain"),
    [
        ("sgd", 1),
        ("sgd", 2),
        ("sgd", 3),
        ("adam", 10),
        ("mu", 1),
        ("pid", 1),
        ("throttle", 1),
        ("adaptive", 1),
    ],
)
def test_gain(note, real_logs, rule, gain, auction, monkeypatch):
    monkeypatch.setitem(RULES, rule, RULES[rule]._replace(gain=gain))
    options = {"algorithm": rule, "auction": auction}
    alone = [
        share_won(replay.run(log, budget_fraction=1 / n, **options)) for log in real_logs for n in (2, 8, 32)
    ]
    together = share_won(replay.run(*replay.synthetic_market(), **options))
    note(f"real logs {np.mean(alone):.4f} (worst {min(alone):.4f}), synthetic market {together:.4f}")
