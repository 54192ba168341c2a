"""Signed URLs for wins, bills and losses."""

import hmac
import json
import math
import re
import reprlib
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from typing import Any, Literal, get_args
from urllib.parse import parse_qsl, quote

from pacer._support.events import emit_soon
from pacer.errors import AmountError
from pacer.openrtb.prices import (
    MAX_CPM,
    ForgedNoticeError,
    OpenRtbError,
    from_cpm,
    to_cpm,
)

NoticeKind = Literal["nurl", "burl", "lurl", "tracker"]

_PRICE_MACRO, _MIN_TO_WIN_MACRO = "${AUCTION_PRICE}", "${AUCTION_MIN_TO_WIN}"
# Narrower than `float`, which also takes "nan", "1_0", signs and other scripts' digits.
_PRICE = re.compile(r"([0-9]{1,40}(\.[0-9]{0,40})?|\.[0-9]{1,40})([eE][+-]?[0-9]{1,3})?")
_MIN_SECRET_BYTES = 16
_WARNING_SECONDS = 60
_SIGNED_FIELDS = ("campaign", "hold", "bid")
_SIGNATURE_DIGITS = 32  # 128 bits
_REMEMBERED_NAMES, _REMEMBERED_KEYS = 2**14, 64  # more campaigns, and more signers, than one worker bids for


def parse_price(text: str) -> float | None:
    """The spend that an `${AUCTION_PRICE}` reports, or None if it is empty, `AUDIT` or still the macro."""
    if text in ("", "AUDIT", _PRICE_MACRO):
        return None
    if not _PRICE.fullmatch(text) or float(text) > MAX_CPM:
        raise OpenRtbError(
            f"price={reprlib.repr(text)} is not a CPM from 0 to {MAX_CPM:g}. "
            "If the exchange encrypts its prices, give the signer a decode_price."
        )
    return from_cpm(float(text))


@dataclass(frozen=True, slots=True)
class Notice:
    """A notice whose signature is good."""

    campaign: str
    hold_id: int
    spend: float | None = None
    """What to book. None for a win, a loss, or a bill with no price."""
    capped: bool = False
    """The price was above `max_bill_ratio` times the bid, and `spend` is that limit."""
    min_to_win: float | None = None
    """For a bill or a loss: the least bid that would have won, if it was asked for and the exchange told it."""


class NoticeSigner:
    """Issues the notice URLs of a bid, and checks them when they come back.

    A notice is good only under the `scope` that signed it. Change the scope whenever hold ids start again,
    or an old bill would settle a new hold.

    The exchange fills in the price, so that cannot be signed. `max_bill_ratio` bounds what whoever has a
    billing URL can book with it, as a multiple of the bid.

    `billed_on` is the one notice that carries the price. `decode_price` turns what the exchange puts for
    `price_macro` into a CPM, where that is encrypted. With `ask_min_to_win`, bills and losses also carry the least bid
    that would have won.
    """

    def __init__(
        self,
        secret: bytes,
        *,
        scope: str,
        max_bill_ratio: float = 10.0,
        billed_on: Literal["burl", "nurl", "tracker"] = "burl",
        price_macro: str = _PRICE_MACRO,
        decode_price: Callable[[str], float] | None = None,
        ask_min_to_win: bool = False,
    ) -> None:
        if billed_on not in ("burl", "nurl", "tracker"):
            raise ValueError(f'billed_on is "burl", "nurl" or "tracker", not {billed_on!r}.')
        if len(secret) < _MIN_SECRET_BYTES:
            raise ValueError(
                f"secret has {len(secret)} bytes and needs at least {_MIN_SECRET_BYTES}. "
                "Make one with secrets.token_hex()."
            )
        if not max_bill_ratio >= 1:
            raise ValueError(f"max_bill_ratio={max_bill_ratio!r} must be at least 1, to book a bid in full.")
        self._key = hmac.digest(secret, scope.encode(), "sha256")
        self._max_bill_ratio, self._billed_on = max_bill_ratio, billed_on
        self._price_macro, self._decode_price = price_macro, decode_price
        self._asked_on = ("lurl", billed_on) if ask_min_to_win else ()
        self._macros = {
            kind: f"&min={_MIN_TO_WIN_MACRO}" * (kind in self._asked_on)
            + f"&price={price_macro}" * (kind == billed_on)
            for kind in get_args(NoticeKind)
        }
        self.unreadable_bills = 0
        """Bills with a good signature whose price could not be read. Each is spend that was not booked."""
        self._warn_after = -math.inf

    def urls(self, base_url: str, campaign: str, hold_id: int, price: float) -> dict[str, str]:
        """A bid's `nurl`, `burl` and `lurl`, which lead to the paths of those names under `base_url`."""
        return self._urls(("nurl", "burl", "lurl"), base_url, campaign, hold_id, price)

    def tracker(self, base_url: str, campaign: str, hold_id: int, price: float) -> str:
        """The URL for the markup's impression tracker, as in a VAST `Impression`."""
        return self._urls(("tracker",), base_url, campaign, hold_id, price)["tracker"]

    def _urls(
        self, kinds: tuple[str, ...], base_url: str, campaign: str, hold_id: int, price: float
    ) -> dict[str, str]:
        if not price > 0:
            raise AmountError(f"price={price!r} must be above zero. Pass hold.price.")
        (in_url, in_json), hold, bid = _spellings(campaign), f"{hold_id:d}", repr(to_cpm(price))
        query = f"?campaign={in_url}&hold={hold}&bid={bid.replace('+', '%2B')}&sig="
        signed, base_url, urls = f'{in_json}, "{hold}", "{bid}"]'.encode(), base_url.rstrip("/"), {}
        for kind in kinds:
            urls[kind] = f"{base_url}/{kind}{query}{_signature(self._key, kind, signed)}{self._macros[kind]}"
        return urls

    def verify(self, kind: NoticeKind, query: str) -> Notice:
        """Reads the query string of a notice, still URL-encoded, that came to the route for `kind`.

        Raises `ForgedNoticeError` for a bad signature, and `OpenRtbError` for a bad price under a good one.
        """
        pairs = parse_qsl(query, keep_blank_values=True)
        fields = dict(pairs)
        values = [fields.get(name, "") for name in _SIGNED_FIELDS]
        # As bytes, since compare_digest raises on text that is not ASCII.
        signature = fields.get("sig", "").encode("ascii", "replace")
        expected = _signature(self._key, kind, json.dumps(values)[1:].encode())
        if not hmac.compare_digest(signature, expected.encode()):
            raise ForgedNoticeError(f"This {kind} was changed, or signed under another secret or scope.")
        if len(fields) < len(pairs):
            raise ForgedNoticeError(f"This {kind} gives a parameter twice.")

        campaign, hold_id, bid_cpm = values
        # Macros are substituted with no encoding, so the plus of "1e+2" has been decoded as a space.
        spend = (
            self._spend(campaign, fields.get("price", "").replace(" ", "+"))
            if kind == self._billed_on
            else None
        )
        least = None
        with suppress(OpenRtbError):  # it only teaches, so one that cannot be read must not cost a bill
            least = parse_price(fields.get("min", "").replace(" ", "+")) if kind in self._asked_on else None
        limit = from_cpm(float(bid_cpm)) * self._max_bill_ratio
        # Capped and not refused: if real bills were dropped, the agent would go on bidding with spent money.
        if spend is not None and spend > limit:
            return Notice(campaign, int(hold_id), limit, capped=True, min_to_win=least)
        return Notice(campaign, int(hold_id), spend, min_to_win=least)

    def _spend(self, campaign: str, text: str) -> float | None:
        spend = None
        try:
            if text not in ("", "AUDIT", self._price_macro):
                spend = parse_price(
                    text if self._decode_price is None else self._decoded(self._decode_price, text)
                )
            return spend
        finally:
            if spend is None and text != "AUDIT":  # which marks an ad that was rendered only for review
                self.unreadable_bills += 1
                if time.monotonic() > self._warn_after:
                    self._warn_after = time.monotonic() + _WARNING_SECONDS
                    emit_soon(
                        "unreadable_bill",
                        campaign=campaign,
                        price=reprlib.repr(text),
                        total=self.unreadable_bills,
                    )

    @staticmethod
    def _decoded(decode: Callable[[str], float], text: str) -> str:
        try:
            return repr(float(decode(text)))
        except Exception as error:  # the caller's cipher may raise anything, and its message may hold a key
            raise OpenRtbError(
                f"price={reprlib.repr(text)} cannot be decoded: {type(error).__name__}."
            ) from error


@lru_cache(_REMEMBERED_NAMES)
def _spellings(campaign: str) -> tuple[str, str]:
    """In a URL and in JSON. Quoting also keeps the exchange from finding a macro in a campaign's name."""
    return quote(str(campaign), safe=""), json.dumps(campaign)


@lru_cache(_REMEMBERED_KEYS)
def _begun(key: bytes, kind: str) -> tuple[Any, Any]:
    """HMAC's inner and outer hash with the key already in them, as in section 4 of RFC 2104. Copying these takes half
    as long as copying an `hmac` object, and each bid has three signatures."""
    block = key.ljust(sha256().block_size, b"\0")
    inner, outer = (bytes(byte ^ pad for byte in block) for pad in (0x36, 0x5C))
    return sha256(inner + f"[{json.dumps(kind)}, ".encode()), sha256(outer)


def _signature(key: bytes, kind: str, rest: bytes) -> str:
    """Of the JSON list of the kind and the signed fields, which keeps them apart whatever a name holds. `rest` is
    that list from the campaign on."""
    inner, outer = _begun(key, kind)
    inner, outer = inner.copy(), outer.copy()
    inner.update(rest)
    outer.update(inner.digest())
    signature: str = outer.hexdigest()[:_SIGNATURE_DIGITS]
    return signature
