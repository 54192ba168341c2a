"""Floors, and the response."""

import math
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, Decimal
from typing import Any

from pacer.errors import AmountError
from pacer.openrtb.prices import (
    CPM_STEP,
    EXACT,
    SMALL_PRICE,
    STEPS_PER_CPM,
    STEPS_PER_PRICE,
    as_written,
    to_cpm,
)
from pacer.openrtb.requests import BidRequest, Deal, Impression, Timed


def open_floor(
    request: BidRequest,
    impression: Impression,
    *,
    currency: str = "USD",
    rates: Mapping[str, float] | None = None,
    duration: float | None = None,
) -> float | None:
    """The least price that may be bid in the open auction, in `currency`, or None where no bid may be made.

    `rates` gives the worth in `currency` of one unit of each other currency. The floor is rounded up, so
    that `to_cpm` of any price that meets it still meets it, and is never a bid of zero.
    `duration` is the seconds of a video or audio creative, on which some floors depend.
    """
    if impression.pmp is not None and impression.pmp.private_auction:
        return None
    cpm: float | Decimal | None = impression.bidfloor
    if impression.video is not None or impression.audio is not None or duration is not None:
        players = [player for player in (impression.video, impression.audio) if player is not None]
        cpm = _highest_floor(impression, impression.bidfloor, players, duration)
    return _least_price(request, impression, cpm, impression.bidfloorcur, currency, rates)


def deal_floor(
    request: BidRequest,
    impression: Impression,
    deal: Deal,
    *,
    currency: str = "USD",
    rates: Mapping[str, float] | None = None,
    duration: float | None = None,
) -> float | None:
    """As `open_floor`, for a bid with this deal's `dealid`. Only the deal's own floors and currency apply."""
    cpm = _highest_floor(impression, deal.bidfloor, [deal], duration)
    return _least_price(request, impression, cpm, deal.bidfloorcur, currency, rates)


def _highest_floor(
    impression: Impression, bidfloor: float, floors: Iterable[Timed], duration: float | None
) -> Decimal | None:
    """Of those that apply. With no duration, a bid is for a banner or a native ad if the impression takes one, and
    else for the longest creative that it allows."""
    if duration is not None and not 0 < duration < math.inf:
        raise AmountError(f"duration={duration!r} must be finite and above zero.")
    found, players = [as_written("bidfloor", bidfloor)], [impression.video, impression.audio]
    if duration is None and (impression.banner or impression.native):
        return found[0]
    allowed = [
        seconds for player in players if player for seconds in (player.maxduration, *(player.rqddurs or ()))
    ]
    longest = duration or max((seconds for seconds in allowed if seconds and 0 < seconds < 1e9), default=None)
    for timed in floors:
        if timed.mincpmpersec:
            if longest is None:
                return None
            found.append(
                EXACT.multiply(
                    as_written("mincpmpersec", timed.mincpmpersec), as_written("duration", longest)
                )
            )
        found += [
            as_written("bidfloor", span.bidfloor)
            for span in timed.durfloors or ()
            if duration is None or (span.mindur or 0) <= duration <= (span.maxdur or math.inf)
        ]
    return max(found)


def _least_price(
    request: BidRequest,
    impression: Impression,
    cpm: float | Decimal | None,
    floor_currency: str,
    currency: str,
    rates: Mapping[str, float] | None,
) -> float | None:
    # A test auction is never billed, so a bid in it would only hold money and mislead the agent.
    if cpm is None or request.test:
        return None
    # Such an impression is billed as several, which one hold would not cover.
    if impression.qty is not None and impression.qty.multiplier != 1:
        return None
    # An exchange with a single currency need not send `cur`.
    if currency not in (request.cur or ("USD", floor_currency)):
        return None
    if isinstance(cpm, float):
        if cpm < SMALL_PRICE and (floor_currency == currency or not cpm):
            steps = round(cpm * STEPS_PER_CPM)
            return (steps + (steps / STEPS_PER_CPM < cpm) or 1) / STEPS_PER_PRICE
        cpm = as_written("bidfloor", cpm)
    if cpm and floor_currency != currency:
        rate = (rates or {}).get(floor_currency)
        if rate is None:
            return None
        if not 0 < rate < math.inf:
            raise AmountError(f"rates[{floor_currency!r}]={rate!r} must be finite and above zero.")
        cpm = EXACT.multiply(cpm, as_written("rate", rate))
    cpm = max(cpm.quantize(CPM_STEP, ROUND_CEILING, EXACT), CPM_STEP)
    floor = float(cpm.scaleb(-3, EXACT))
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
    """The response, ready for `json.dumps`, or None if there are no bids: answer that with a 204.

    A bid that has a `seat` is listed under that seat. Bids that share an id are told apart by their impressions.
    """
    listed, ids = [dict(bid) for bid in bids], set()
    for bid in listed:
        while "id" in bid and bid["id"] in ids:
            bid["id"] = f"{bid['id']}/{bid.get('impid')}"
        ids.add(bid.get("id"))
    return response_of(request, listed, currency)


def response_of(
    request: BidRequest, bids: list[dict[str, object]], currency: str
) -> dict[str, object] | None:
    """For bids that have ids of their own, and that it may change."""
    seatbids: dict[object, dict[str, Any]] = {}
    for bid in bids:
        if (seat := bid.pop("seat", None)) in seatbids:
            seatbids[seat]["bid"].append(bid)
        else:
            seatbids[seat] = {"bid": [bid]} if seat is None else {"bid": [bid], "seat": str(seat)}
    return {"id": request.id, "cur": currency, "seatbid": [*seatbids.values()]} if bids else None


def seat_may_bid(request: BidRequest, seat: str | None, deal: Deal | None) -> bool:
    """Where only some seats are allowed, a bid that names none is not."""
    allowed, blocked = _seats(request.wseat), _seats(request.bseat)
    return seat not in blocked and all(seat in seats for seats in (allowed, deal and deal.wseat) if seats)


def _seats(listed: object) -> list[str]:
    """Some exchanges send numbers, or one seat that is in no list."""
    return [str(seat) for seat in (listed if isinstance(listed, list) else [listed] if listed else ())]
