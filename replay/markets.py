"""Decides the rules of a replay's auction, and whether its campaigns are rivals or one fleet."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from replay.auction import AUCTIONNET_SLOTS, Auction, Feedback
from replay.errors import SettingsError, warn
from replay.logs.campaigns import CampaignTable
from replay.logs.estimates import UnknownPrices, looks_first_price, with_prices
from replay.logs.model import Log
from replay.logs.options import check_choice


def market_of(
    log: Log,
    kind: str | None,
    slots: Sequence[float] | None,
    unknown_prices: UnknownPrices,
    seed: int,
    feedback: Feedback | None = None,
    fleet: bool | None = None,
) -> tuple[Log, Auction]:
    """The rules of the auction, by default the log's own, and the log with a price for each auction."""
    check_choice("way to treat unknown prices", unknown_prices, get_args(UnknownPrices))
    check_choice("feedback", feedback, get_args(Feedback))
    logged = getattr(log, "logged_auction", None)
    if logged == "gsp" and kind in (None, "gsp") and slots is None:  # no other format has slots
        slots = AUCTIONNET_SLOTS
    priced, any_unknown = log, False
    if getattr(log, "has_outcomes", False):
        paid_bids = looks_first_price(log)
        if paid_bids and kind is None:
            warn(
                "This log's wins paid their whole bids, so it is replayed at first price. --auction changes that."
            )
        auction = Auction.parse(kind or ("first-price" if paid_bids else "second-price"), slots)
        priced, any_unknown = with_prices(
            log, paid_bids or auction.kind == "first-price", unknown_prices, seed
        )
    elif unknown_prices != "estimate":
        raise SettingsError('--unknown-prices needs a log with the columns "bid" and "won".')
    else:
        auction = Auction.parse(kind or logged or "second-price", slots)
    if len(auction.slots) > 1:
        if any_unknown:
            raise SettingsError(
                "Unknown prices can be estimated for one slot only. To do without, pass --column won=."
            )
        if fleet:
            raise SettingsError("A fleet sends one bid, so --fleet needs an auction with one slot.")
        return log, auction
    one_bidder = any_unknown and next(log.batches()).market_price is not None
    if fleet is None:
        fleet = _looks_like_a_fleet(log, one_bidder)
    return priced, replace(auction, feedback=feedback or "all", one_bidder=one_bidder or fleet, fleet=fleet)


def _looks_like_a_fleet(log: Log, one_bidder: bool) -> bool:
    """Unless the recorder said: auctions have several candidates, and one bid went out against an outside price."""
    if (recorded := getattr(log, "from_fleet", None)) is not None:
        return bool(recorded)
    if not log.has_bids or log.rows_by_campaign().sum() == log.auctions:
        return False
    return one_bidder or all(
        batch.bid is not None
        and batch.market_price is not None
        and np.add.reduceat(batch.bid > 0, batch.starts[:-1], dtype=np.int64).max() <= 1
        for batch in log.batches()
    )


def kind_for(log: Log, table: CampaignTable) -> str | None:
    """For a replay that names no auction: first price, if a row shades its bids and the log has no word on it."""
    if not table.has("bid_shading") or getattr(log, "logged_auction", None):
        return None
    if getattr(log, "has_outcomes", False) and looks_first_price(log):
        return None
    warn(f"{table.name} has bid_shading, so the log is replayed at first price.")
    return "first-price"
