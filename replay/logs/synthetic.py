"""A seeded market with correlated values, campaigns of very different sizes, and tight and slack budgets."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from replay.errors import SettingsError
from replay.logs.model import AuctionLog, Floats

_TOPICS = 16
_SLACK_SHARE = 0.3


class SyntheticMarket(NamedTuple):
    log: AuctionLog
    campaigns: pl.DataFrame
    """The campaigns table: `campaign` and `budget`."""


def synthetic_market(
    auctions: int = 200_000, campaigns: int = 200, bidders: int = 8, seed: int = 0
) -> SyntheticMarket:
    """`bidders` of the campaigns meet in each auction. docs/replay.md describes the model."""
    if min(auctions, campaigns, bidders) < 1 or seed < 0:
        raise SettingsError("auctions, campaigns and bidders must be at least 1, and the seed at least 0.")
    if bidders > campaigns:
        raise SettingsError(
            f"{bidders} bidders in an auction need at least as many campaigns, not {campaigns}."
        )
    rng = np.random.default_rng(seed)
    bidder = _draw_bidders(rng, rng.lognormal(0.0, 1.0, campaigns), auctions, bidders)

    # Rivals agree on which impressions are good (quality) and, in part, on what they are about (topic).
    taste = rng.lognormal(0.0, 0.4, (campaigns, 1)) * rng.lognormal(0.0, 0.3, (campaigns, _TOPICS))
    value = rng.lognormal(0.0, 0.3, bidder.shape)
    value *= taste[bidder, rng.integers(_TOPICS, size=(auctions, 1))]
    value *= rng.lognormal(0.0, 0.5, (auctions, 1))
    value = value.round(6)

    budgets = _draw_budgets(rng, bidder, value, campaigns)
    present, index = np.flatnonzero(budgets), np.cumsum(budgets > 0, dtype=np.int32) - 1
    ids = tuple(f"c{number:0{len(str(campaigns - 1))}d}" for number in present)
    log = AuctionLog(
        ids, np.arange(auctions + 1, dtype=np.int64) * bidders, index[bidder.ravel()], value.ravel()
    )
    return SyntheticMarket(log, pl.DataFrame({"campaign": ids, "budget": budgets[present]}))


def _draw_bidders(rng: np.random.Generator, reach: Floats, auctions: int, bidders: int) -> NDArray[np.int32]:
    """For each auction, distinct campaigns drawn in proportion to their reach."""
    if bidders == len(reach):
        return np.tile(np.arange(bidders, dtype=np.int32), (auctions, 1))
    drawn = np.empty((auctions, bidders), np.int32)
    if len(reach) <= 4 * bidders:  # redrawing repeats would be slow, so race exponential clocks
        for block in np.array_split(drawn, 1 + auctions * len(reach) // 1_000_000):
            block[:] = np.argsort(rng.exponential(size=(len(block), len(reach))) / reach)[:, :bidders]
        return drawn
    cumulative = np.cumsum(reach)[:-1] / reach.sum()
    for seat in range(bidders):
        open_rows = np.arange(auctions)
        while len(open_rows):
            drawn[open_rows, seat] = np.searchsorted(cumulative, rng.random(len(open_rows)))
            open_rows = open_rows[(drawn[open_rows, :seat] == drawn[open_rows, seat, None]).any(axis=1)]
    return drawn


def _draw_budgets(
    rng: np.random.Generator, bidder: NDArray[np.int32], value: Floats, campaigns: int
) -> Floats:
    """Budgets as multiples of the value that each campaign wins when nobody paces; 0 if it is never drawn."""
    auctions, bidders = value.shape
    winner = (np.arange(auctions), value.argmax(axis=1))
    unpaced = np.bincount(bidder[winner], value[winner], campaigns)
    # A campaign that never wins unpaced may still win once its rivals shade their bids.
    even_share = np.bincount(bidder.ravel(), value.ravel(), campaigns) / bidders
    slack = rng.random(campaigns) < _SLACK_SHARE
    multiple = np.where(slack, rng.uniform(2.0, 6.0, campaigns), rng.uniform(0.1, 0.7, campaigns))
    budgets: Floats = np.ceil(np.maximum(unpaced, 0.25 * even_share) * multiple * 100) / 100
    return budgets
