"""OpenRTB 2.6 for a bidder: requests, floors, responses and signed notices.

The wire carries CPM, and an agent counts per impression. Every amount here is per impression unless its
name says CPM, or it is a field of the request.
"""

import hmac
import json
import math
import re
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Annotated, Literal, Self, get_args
from urllib.parse import parse_qsl, quote, urlencode

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError, model_validator

from pacer.errors import AmountError, PacerError

__all__ = [
    "BidRequest",
    "ForgedNoticeError",
    "Impression",
    "Notice",
    "NoticeKind",
    "NoticeSigner",
    "OpenRtbError",
    "bid_response",
    "from_cpm",
    "make_bid",
    "open_floor",
    "parse_price",
    "parse_request",
    "to_cpm",
]

NoticeKind = Literal["nurl", "burl", "lurl"]

_PRICE_MACRO = "${AUCTION_PRICE}"
# Narrower than `float`, which also takes "nan", "1_0", signs and other scripts' digits.
_PRICE = re.compile(r"([0-9]{1,40}(\.[0-9]{0,40})?|\.[0-9]{1,40})([eE][+-]?[0-9]{1,3})?")
_MAX_CPM = 1e12
_MAX_IMPRESSIONS = 100
_MIN_SECRET_BYTES = 16
_SIGNED_FIELDS = ("campaign", "hold", "bid")

# Bids are whole millionths of CPM, so that an exchange that counts in micros has nothing to round up.
_CPM_STEP = Decimal("0.000001")
# Wide enough for any double, and untouched by the application's own decimal settings.
_EXACT = Context(prec=400, traps=[])


class OpenRtbError(PacerError, ValueError):
    """A bid request or a notice that cannot be used. Answer it with a 4xx."""


class ForgedNoticeError(OpenRtbError):
    """A notice that this signer did not issue, or that was changed since."""


_Id = Annotated[str, Field(min_length=1)]
_Currency = Annotated[str, StringConstraints(pattern=r"^[A-Za-z]{3}$", to_upper=True)]


class _Object(BaseModel):
    # Unknown fields are ignored, as the specification demands.
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="ignore")


class _Pmp(_Object):
    private_auction: int = 0


class _Quantity(_Object):
    multiplier: float = 1.0


class Impression(_Object):
    """The fields of an `imp` that bear on its price."""

    id: _Id
    bidfloor: Annotated[float, Field(ge=0, le=_MAX_CPM)] = 0.0
    bidfloorcur: _Currency = "USD"
    pmp: _Pmp | None = None
    qty: _Quantity | None = None


class BidRequest(_Object):
    """The fields of a bid request that bear on its prices."""

    id: _Id
    imp: Annotated[tuple[Impression, ...], Field(min_length=1, max_length=_MAX_IMPRESSIONS)]
    cur: tuple[_Currency, ...] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({impression.id for impression in self.imp}) < len(self.imp):
            raise ValueError("two impressions have the same id")
        return self


def parse_request(body: bytes | str) -> BidRequest:
    """Raises `OpenRtbError`, whatever is wrong with the body. Limit its size before reading it."""
    try:
        return BidRequest.model_validate_json(body)
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
        field = ".".join(map(str, first["loc"]))
        where = f'bid request, field "{field}"' if field else "bid request"
        shown = field and first["type"] != "missing"
        found = f" Got {reprlib.repr(first['input'])}." if shown else ""
        raise OpenRtbError(f"{where}: {first['msg']}.{found}") from None


def _decimal(name: str, amount: float) -> Decimal:
    """The amount as it is written, so that 0.00003 is a CPM of 0.03 and not of 0.030000000000000002."""
    if not 0 <= amount < math.inf:
        raise AmountError(f"{name}={amount!r} must be finite and not negative.")
    return Decimal(repr(float(amount)))


def from_cpm(cpm: float) -> float:
    """The price of one impression."""
    return float(_decimal("cpm", cpm).scaleb(-3, _EXACT))


def to_cpm(price: float) -> float:
    """The CPM to bid, rounded down to six decimals: `from_cpm(to_cpm(price)) <= price`."""
    exact = _decimal("price", price).scaleb(3, _EXACT)
    cpm = float(exact.quantize(_CPM_STEP, ROUND_FLOOR, _EXACT))
    # Past 15 digits, the nearest double can be the one above.
    while _decimal("cpm", cpm) > exact:
        cpm = math.nextafter(cpm, 0.0)
    return cpm


def open_floor(
    request: BidRequest,
    impression: Impression,
    *,
    currency: str = "USD",
    rates: Mapping[str, float] | None = None,
) -> float | None:
    """The least price that may be bid in the open auction, in `currency`, or None where no bid may be made.

    `rates` gives the worth in `currency` of one unit of each other currency. The floor is rounded up, so
    that `to_cpm` of any price that meets it still meets it, and is never a bid of zero.
    """
    if impression.pmp is not None and impression.pmp.private_auction:
        return None
    # Such an impression is billed as several, which one hold would not cover.
    if impression.qty is not None and impression.qty.multiplier != 1:
        return None
    # An exchange with a single currency need not send `cur`.
    if currency not in (request.cur or ("USD", impression.bidfloorcur)):
        return None

    cpm = _decimal("bidfloor", impression.bidfloor)
    if cpm and impression.bidfloorcur != currency:
        rate = (rates or {}).get(impression.bidfloorcur)
        if rate is None:
            return None
        if not 0 < rate < math.inf:
            raise AmountError(f"rates[{impression.bidfloorcur!r}]={rate!r} must be finite and above zero.")
        cpm = _EXACT.multiply(cpm, _decimal("rate", rate))
    cpm = max(cpm.quantize(_CPM_STEP, ROUND_CEILING, _EXACT), _CPM_STEP)
    floor = float(cpm.scaleb(-3, _EXACT))
    # Past 15 digits, the nearest double can be the one below.
    while to_cpm(floor) < float(cpm):
        floor = math.nextafter(floor, math.inf)
    return floor


def make_bid(impression: Impression, hold_id: int, price: float, **fields: object) -> dict[str, object]:
    """One `Bid` object. `fields` are its other attributes, such as the notice URLs, `adm` and `crid`."""
    return {**fields, "id": str(hold_id), "impid": impression.id, "price": to_cpm(price)}


def bid_response(
    request: BidRequest, bids: Iterable[Mapping[str, object]], *, currency: str = "USD"
) -> dict[str, object] | None:
    """The response, ready for `json.dumps`, or None if there are no bids: answer that with a 204."""
    listed = [dict(bid) for bid in bids]
    return {"id": request.id, "cur": currency, "seatbid": [{"bid": listed}]} if listed else None


def parse_price(text: str) -> float | None:
    """The spend that an `${AUCTION_PRICE}` reports, or None if it is empty, `AUDIT` or still the macro."""
    if text in ("", "AUDIT", _PRICE_MACRO):
        return None
    if not _PRICE.fullmatch(text) or float(text) > _MAX_CPM:
        raise OpenRtbError(
            f"price={reprlib.repr(text)} is not a CPM from 0 to {_MAX_CPM:g}. "
            "If the exchange encrypts its prices, decrypt them first."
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


class NoticeSigner:
    """Issues the notice URLs of a bid, and checks them when they come back.

    A notice is good only under the `scope` that signed it. Change the scope whenever hold ids start again,
    or an old bill would settle a new hold.

    The exchange fills in the price, so that cannot be signed. `max_bill_ratio` bounds what whoever has a
    billing URL can book with it, as a multiple of the bid.
    """

    def __init__(self, secret: bytes, *, scope: str, max_bill_ratio: float = 10.0) -> None:
        if len(secret) < _MIN_SECRET_BYTES:
            raise ValueError(
                f"secret has {len(secret)} bytes and needs at least {_MIN_SECRET_BYTES}. "
                "Make one with secrets.token_hex()."
            )
        if not max_bill_ratio >= 1:
            raise ValueError(f"max_bill_ratio={max_bill_ratio!r} must be at least 1, to book a bid in full.")
        self._key = hmac.digest(secret, scope.encode(), "sha256")
        self._max_bill_ratio = max_bill_ratio

    def urls(self, base_url: str, campaign: str, hold_id: int, price: float) -> dict[str, str]:
        """A bid's `nurl`, `burl` and `lurl`, which lead to the paths of those names under `base_url`."""
        if not price > 0:
            raise AmountError(f"price={price!r} must be above zero. Pass hold.price.")
        values = [campaign, f"{hold_id:d}", repr(to_cpm(price))]
        # Quoting also keeps the exchange from finding a macro in a campaign's name.
        query = urlencode(list(zip(_SIGNED_FIELDS, values, strict=True)), quote_via=quote)
        urls = {
            kind: f"{base_url.rstrip('/')}/{kind}?{query}&sig={self._sign(kind, values)}"
            for kind in get_args(NoticeKind)
        }
        urls["burl"] += f"&price={_PRICE_MACRO}"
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
        if not hmac.compare_digest(signature, self._sign(kind, values).encode()):
            raise ForgedNoticeError(f"This {kind} was changed, or signed under another secret or scope.")
        if len(fields) < len(pairs):
            raise ForgedNoticeError(f"This {kind} gives a parameter twice.")

        campaign, hold_id, bid_cpm = values
        # Macros are substituted with no encoding, so the plus of "1e+2" has been decoded as a space.
        spend = parse_price(fields.get("price", "").replace(" ", "+")) if kind == "burl" else None
        limit = from_cpm(float(bid_cpm)) * self._max_bill_ratio
        # Capped and not refused: if real bills were dropped, the agent would go on bidding with spent money.
        if spend is not None and spend > limit:
            return Notice(campaign, int(hold_id), limit, capped=True)
        return Notice(campaign, int(hold_id), spend)

    def _sign(self, kind: str, values: list[str]) -> str:
        # JSON keeps the fields apart, whatever a campaign's name holds.
        return hmac.digest(self._key, json.dumps([kind, *values]).encode(), "sha256")[:16].hex()
