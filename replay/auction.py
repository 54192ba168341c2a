"""The rules of an auction."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Self, get_args

from pacer._support.text import quote
from replay.errors import SettingsError

AuctionKind = Literal["second-price", "first-price", "gsp"]
Feedback = Literal["all", "wins", "losses", "none"]

MAX_SLOTS = 16
DEFAULT_SLOTS = (1.0, 0.6, 0.3)
AUCTIONNET_SLOTS = (1.0, 0.8, 0.48)
"""The chances that its simulator shows each slot."""


@dataclass(frozen=True)
class Auction:
    kind: str
    slots: tuple[float, ...]
    """Click rates, best first. A slot's rate scales both the value won and the price paid."""
    one_bidder: bool = False
    """The campaigns are all one bidder's. Only its best bid goes out, so they do not set each other's prices."""
    feedback: Feedback = "all"
    """Which bids are told the least bid that would have won."""
    fleet: bool = False
    """That one bidder picks its bid as `Fleet.choose` does, and only that one holds money."""

    @classmethod
    def parse(cls, kind: str, slots: Sequence[float] | None = None) -> Self:
        if kind not in get_args(AuctionKind):
            raise SettingsError(f"No auction {quote(kind)}. Choose from {', '.join(get_args(AuctionKind))}.")
        if kind != "gsp":
            if slots is not None:
                raise SettingsError(f"A {kind} auction has one slot. For several, add --auction gsp.")
            return cls(kind, (1.0,))
        rates = DEFAULT_SLOTS if slots is None else tuple(float(rate) for rate in slots)
        if not 0 < len(rates) <= MAX_SLOTS:
            raise SettingsError(f"An auction has 1 to {MAX_SLOTS} slots, not {len(rates)}.")
        if not all(0 < lower <= higher for higher, lower in pairwise((1.0, *rates))):
            raise SettingsError(
                f"Slots are click rates above 0 and up to 1, best first, as in 1,0.6,0.3. These are {rates}."
            )
        return cls(kind, rates)
