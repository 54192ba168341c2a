"""Small seeded markets for the tests."""

import numpy as np
import polars as pl


def random_log(seed, auctions=200, campaigns=6, dense=False, ties=False, outside=False):
    rng = np.random.default_rng(seed)
    rows = []
    for auction in range(auctions):
        present = range(campaigns) if dense else rng.permutation(campaigns)[: rng.integers(1, campaigns + 1)]
        prices = {"market_price": rng.uniform(0, 0.6), "floor": rng.choice([0.0, 0.25])} if outside else {}
        for campaign in present:
            value = rng.integers(0, 5) / 4 if ties else rng.uniform(0, 1)
            rows.append({"auction": auction, "campaign": f"c{campaign}", "value": float(value), **prices})
    return pl.DataFrame(rows)


def random_budgets(seed, log, **settings):
    """A campaigns table with tight and slack budgets, in the order that a replay lists them."""
    table = log.group_by("campaign", maintain_order=True).agg(horizon=pl.len())
    per_auction = np.random.default_rng(seed).choice([0.01, 0.04, 0.1, 0.6], len(table))
    budgets = (table["horizon"] * pl.Series(per_auction) + 1).round(2)
    return table.with_columns(budget=budgets, **{name: pl.lit(setting) for name, setting in settings.items()})


def agents_of(table, make):
    return {row.pop("campaign"): make(**row) for row in table.to_dicts()}
