"""A bidder's own log knows few of its prices. This draws the rest from what its wins and losses show.

A win at second price shows the price. A loss shows that the price was above the bid, and a win at first price that it
was not. Turnbull's estimator fits one distribution to all three; with only the first two it is Kaplan and Meier's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from replay.logs.model import AuctionLog, Floats, Log, changed
from replay.logs.plausibility import FAR_ABOVE

UnknownPrices = Literal["estimate", "lose"]

_BINS = 256  # each has about 0.4% of the bids and prices, far finer than the sampling noise
_EDGE_SAMPLES = 20_000
_ROUNDS = 2000  # of the fit, which has long settled by then
_OWN_CURVE_WINS = 200  # a campaign with fewer uses the curve of all, since its own would be noise
_MOST_CURVES = 200
_WHOLE_BID = 0.999  # a price of this share of the bid is the bid, rounded on the wire
_TELLING_WINS, _TELLING_SHARE = 20, 0.95  # so many wins that paid their whole bid make a log first price
_STREAM = 3  # keeps these draws apart from the studies'


class Evidence(NamedTuple):
    """For each auction: its price is above `low` and at most `high`, or is exactly both."""

    row: NDArray[np.int64]
    """The winner's, or else the highest bid's."""
    won: NDArray[np.bool_]
    bid: Floats
    low: Floats
    high: Floats


def _evidence(batch: AuctionLog, first_price: bool) -> Evidence:
    assert batch.won is not None
    assert batch.bid is not None
    firsts, sizes = batch.starts[:-1], np.diff(batch.starts)
    won = np.logical_or.reduceat(batch.won, firsts)
    ranked = np.where(batch.won == won.repeat(sizes), batch.bid, -1.0)
    bid = np.maximum.reduceat(ranked, firsts)
    row = np.minimum.reduceat(
        np.where(ranked == bid.repeat(sizes), np.arange(batch.rows), batch.rows), firsts
    )
    price = np.full(batch.auctions, np.nan) if batch.market_price is None else batch.market_price
    floor = np.zeros(batch.auctions) if batch.floor is None else batch.floor
    if batch.market_price is None:  # among several logged bids, the others set the price
        price[won & (np.add.reduceat(batch.bid > 0, firsts) > 1)] = 0.0
    hidden_win = won & (np.isnan(price) | (first_price & (price >= _WHOLE_BID * bid)))
    hidden_loss = ~won & ~((price >= bid) & (price > 0))
    price = np.where(~won & (price == bid), np.nextafter(price, np.inf), price)
    low = np.where(hidden_win, 0.0, np.where(hidden_loss, bid * (bid >= floor), price))
    return Evidence(row, won, bid, low, np.where(hidden_win, bid, np.where(hidden_loss, np.inf, price)))


def looks_first_price(log: Log) -> bool:
    priced = in_full = 0
    for batch in log.batches():
        seen = _evidence(batch, first_price=False)
        paid = seen.won & (seen.low == seen.high) & (seen.high > 0)
        paid &= seen.high <= FAR_ABOVE * seen.bid  # any other is in another unit, or is a faulty bill
        priced += int(paid.sum())
        in_full += int((paid & (seen.high >= _WHOLE_BID * seen.bid)).sum())
    return priced >= _TELLING_WINS and in_full >= _TELLING_SHARE * priced


def _fit(exact: Floats, above: Floats, below: Floats) -> Floats:
    """The share of the prices up to each edge, from counts by bin. The last bin is beyond all that was seen.

    A loss in bin i says that the price is in a later bin or the upper half of this one; a win, the other way round.
    """
    mass = np.full(exact.shape, 1 / exact.shape[1])
    total = np.maximum((exact + above + below).sum(axis=1, keepdims=True), 1)
    for _ in range(_ROUNDS):
        lower = mass.cumsum(axis=1) - mass / 2
        by_loss, by_win = above / np.maximum(1 - lower, 1e-12), below / np.maximum(lower, 1e-12)
        pull = by_loss.cumsum(axis=1) - by_loss / 2 + by_win[:, ::-1].cumsum(axis=1)[:, ::-1] - by_win / 2
        mass, before = (exact + mass * pull) / total, mass
        if np.abs(mass - before).max() < 1e-7:
            break
    # Above the highest bid or price nothing is known, so what the fit has put there is never won.
    seen = (exact + above + below)[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    won = (exact + below).sum(axis=1, keepdims=True) > 0
    shares: Floats = np.pad((mass * seen * won)[:, :-1].cumsum(axis=1), ((0, 0), (1, 0)))
    return shares


@dataclass(frozen=True, eq=False)
class _Pricing:
    """Gives every auction a price at which the logged bids win and lose as they did."""

    first_price: bool
    cautious: bool
    seed: int
    edges: Floats
    shares: Floats
    """A curve in each row."""
    curve_of: NDArray[np.int64]
    """By campaign."""

    def __call__(self, batches: Iterator[AuctionLog]) -> Iterator[AuctionLog]:
        generator = np.random.default_rng([self.seed, _STREAM])
        for batch in batches:
            yield self._priced(batch, generator.random(batch.auctions))

    def _priced(self, batch: AuctionLog, draws: Floats) -> AuctionLog:
        assert batch.bid is not None
        seen, sizes = _evidence(batch, self.first_price), np.diff(batch.starts)
        price, hidden = seen.high.copy(), seen.low < seen.high
        curves = self.curve_of[batch.campaign[seen.row]]
        for curve in () if self.cautious else np.unique(curves[hidden]):
            own, shares = np.flatnonzero(hidden & (curves == curve)), self.shares[curve]
            low, high = seen.low[own], seen.high[own]
            least = np.interp(low, self.edges, shares)
            most = np.where(high < np.inf, np.interp(high, self.edges, shares), 1.0)
            drawn = np.interp(least + draws[own] * (most - least), shares, self.edges, right=np.inf)
            price[own] = np.clip(drawn, np.nextafter(low, np.inf), high)
        # A bid that paid more than it offered, or less than the floor, still won. Those that lost to it still lose.
        winner = np.where(seen.won, np.maximum(seen.bid, price), np.inf)
        bid = np.where(batch.bid < winner.repeat(sizes), batch.bid, 0.0)
        bid[seen.row[seen.won]] = winner[seen.won]
        paid = np.where(seen.won & (price > 0), np.where(hidden, seen.bid, price), winner)
        floor = None if batch.floor is None else np.minimum(batch.floor, paid)
        known_from = np.where(hidden & (not self.cautious), seen.high, 0.0)
        return replace(batch, bid=bid, market_price=price, floor=floor, won=None, known_from=known_from)


def with_prices(log: Log, first_price: bool, unknown_prices: UnknownPrices, seed: int) -> tuple[Log, bool]:
    """A log with outcomes as one with prices, and whether any was unknown."""
    count = len(log.campaign_ids)
    wins, paid, samples, unknown = np.zeros(count), np.zeros(count), [], 0
    done, highest, stride = 0, 0.0, max(log.auctions // _EDGE_SAMPLES, 1)
    for batch in log.batches():
        seen = _evidence(batch, first_price)
        campaign = batch.campaign[seen.row[seen.won]]
        wins += np.bincount(campaign, minlength=count)
        np.add.at(paid, campaign, (seen.bid if first_price else seen.high)[seen.won])
        points = np.where(seen.high < np.inf, seen.high, seen.low)
        samples.append(points[-done % stride :: stride])
        highest = max(highest, points.max())
        done, unknown = done + batch.auctions, unknown + int((seen.low < seen.high).sum())
    points = np.concatenate(samples)
    inner: Any = (
        np.quantile(points[points > 0], np.linspace(0, 1, _BINS), method="lower")
        if (points > 0).any()
        else []
    )
    edges = np.unique(np.concatenate([[0.0, np.nextafter(0.0, 1.0)], inner, [highest]]))
    own = np.argsort(-wins, kind="stable")[: min(int((wins >= _OWN_CURVE_WINS).sum()), _MOST_CURVES)]
    curve_of = np.zeros(count, np.int64)
    curve_of[own] = np.arange(1, len(own) + 1)
    counts = np.zeros((3, len(own) + 1, len(edges)))
    for batch in log.batches() if unknown else ():
        seen = _evidence(batch, first_price)
        kind = np.where(seen.low == seen.high, 0, np.where(seen.high < np.inf, 2, 1))
        bins = np.maximum(np.searchsorted(edges, np.where(kind == 1, seen.low, seen.high)) - 1, 0)
        telling = (kind != 1) | (seen.low > 0)
        np.add.at(counts, (kind[telling], curve_of[batch.campaign[seen.row[telling]]], bins[telling]), 1)
    counts[:, 0] = counts.sum(axis=1)
    pricing = _Pricing(first_price, unknown_prices == "lose", seed, edges, _fit(*counts), curve_of)
    return changed(log, pricing, paid if unknown else log.logged_spend), unknown > 0
