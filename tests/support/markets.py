"""Small seeded markets for the tests."""

from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl

import replay
from pacer import Flight


def random_log(seed, auctions=200, campaigns=6, dense=False, ties=False, outside=False, widest=None):
    rng = np.random.default_rng(seed)
    rows, widest = [], widest or campaigns
    for auction in range(auctions):
        present = range(campaigns) if dense else rng.permutation(campaigns)[: rng.integers(1, widest + 1)]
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
    return table.with_columns(
        seed=pl.int_range(pl.len()),
        budget=budgets,
        **{name: pl.lit(setting) for name, setting in settings.items()},
    )


def agents_of(table, make):
    return {row.pop("campaign"): make(**row) for row in table.to_dicts()}


START = datetime(2026, 1, 5, tzinfo=UTC)  # a Monday
T0 = START.timestamp()


def flight_of(hours, traffic=None):
    return Flight(START, START + timedelta(hours=hours), traffic)


def one_campaign(auctions=40_000, seed=0):
    """Its prices sum to about one for each auction, and its values to about two."""
    rng = np.random.default_rng(seed)
    value, price = rng.lognormal([[0.5], [-0.2]], 0.6, (2, auctions))
    return replay.read_log(
        {"auction": np.arange(auctions), "campaign": ["c"] * auctions, "value": value, "market_price": price}
    )
