"""What learned first-price bids gain: alone on real logs, behind late bills, and where everyone has them."""

import numpy as np
import pytest

import replay
from tests.replay.logs.test_estimates import REAL_LOGS
from tests.support.markets import T0


def real_cases(data):
    for name in REAL_LOGS:
        price, rate = np.loadtxt(data / "ipinyou" / f"{name}.txt", usecols=(1, 2)).T
        log = {"auction": range(len(price)), "campaign": [name] * len(price), "market_price": price}
        log["time"] = T0 + np.linspace(0, 86_399, len(price))
        for scale in (1, 5):
            read = replay.read_log(log | {"value": rate * scale * price.sum() / rate.sum()})
            yield from ((read, price.sum() / share) for share in (2, 8, 32))


@pytest.mark.parametrize("feedback", ["all", "none"])
@pytest.mark.parametrize(("aim", "weight"), [("value", 0), ("surplus", 1)])
def test_on_real_logs(data, note, aim, weight, feedback):
    options = {"auction": "first-price", "algorithm": "adaptive", "bid_shading": aim, "feedback": feedback}
    for name, timing in (("horizon", {}), ("bills 50 s late", {"bill_delay": 50})):
        results = [
            replay.run(log, budget=budget, **options, **timing).regret(weight)
            for log, budget in real_cases(data)
        ]
        shares = np.array([result["achieved"][0] / result["best"][0] for result in results])
        note(f"{name}: mean {shares.mean():.1%} of the best fixed multiplier's, worst {shares.min():.1%}")


@pytest.mark.parametrize("aim", [None, "value", "surplus"])
def test_where_everyone_shades(note, aim):
    result = replay.run(
        *replay.synthetic_market(), auction="first-price", algorithm="adaptive", bid_shading=aim
    )
    market, value = result.market, result.campaigns["value"].sum()
    note(
        f"value {value:,.0f}, spend {market.revenue:,.0f}, "
        f"liquid welfare {market.liquid_welfare / market.optimal_welfare.upper:.1%} of the optimum"
    )
