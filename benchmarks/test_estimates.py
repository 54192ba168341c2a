"""How far a replay with estimated prices is from one that knows them all."""

import numpy as np
import pytest

import replay
from tests.replay.logs.test_estimates import REAL_LOGS, real


@pytest.mark.parametrize("auction", ["second-price", "first-price"])
def test_a_fifth_more_spend(data, note, auction):
    errors = []
    for name in REAL_LOGS:
        for share in (1 / 2, 1 / 8, 1 / 32):
            full, own = real(data, name, share, auction)
            options = {"auction": auction, "algorithm": "adaptive", "budget": 1.2 * own["market_price"].sum()}
            truth, found = (
                np.array(replay.run(log, **options).campaigns["value", "wins"].row(0)) for log in (full, own)
            )
            errors.append(abs(found / truth - 1))
    for name, column in zip(("value", "wins"), np.transpose(errors), strict=True):
        note(f"{name}: mean error {column.mean():.1%}, worst {column.max():.1%}")
