"""The paper's example of zero regret with poor welfare."""

from typing import cast

import numpy as np
import polars as pl

from pacer.keywords import Algorithm
from replay.errors import SettingsError
from replay.preparation import ALGORITHMS, LOGGED
from replay.runner import run


def two_bidders(auctions: int = 100_000, budget_ratio: float = 100.0) -> pl.DataFrame:
    """Every second-price auction is worth 2 to a poor campaign and 1 to one with `budget_ratio` times its budget.

    In the row `logged`, the poor one always bids 2 and the rich one 0. Neither could do better alone, yet
    liquid welfare is only the poor one's budget. The other rows have both campaigns pace.
    """
    if not 1 <= budget_ratio <= auctions / 2:
        raise SettingsError("The budget ratio must be from 1 to half the number of auctions.")
    log = {
        "auction": np.arange(auctions).repeat(2),
        "campaign": ["poor", "rich"] * auctions,
        "value": np.tile([2.0, 1.0], auctions),
        "bid": np.tile([2.0, 0.0], auctions),
    }
    budgets = {"campaign": ["poor", "rich"], "budget": [auctions / budget_ratio, float(auctions)]}
    rows = []
    for name in sorted(ALGORITHMS, key=lambda name: name != LOGGED):
        result = run(
            log, budgets, algorithm=cast(Algorithm, name), min_auctions=0, trace_points=1, welfare_gap=1e-3
        )
        welfare, optimum = result.market.liquid_welfare, result.market.optimal_welfare.upper
        rows.append((name, *result.campaigns["value_regret"], welfare, welfare / optimum))
    columns = ["algorithm", "poor_regret", "rich_regret", "liquid_welfare", "share_of_optimum"]
    return pl.DataFrame(rows, columns, orient="row")
