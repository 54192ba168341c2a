"""From a bid request to its response, and from a notice to the books. It knows nothing of HTTP."""

import asyncio
from functools import partial

from pacer import openrtb
from pacer._support.events import emit, emit_soon
from pacer.errors import UnknownHoldError
from pacer.fleet import Fleet
from pacer.openrtb import BidRequest, Impression, Notice, NoticeKind, NoticeSigner
from pacer.openrtb.bids import response_of, seat_may_bid
from pacer.service._offers import choose_among
from pacer.service.offers import Offer, Offers
from pacer.shared import SharedAgent, SharedFleet
from pacer.shared._worker import checked_amount
from pacer.status import Settlement

_FIXED_PRICE = 3  # a deal's `at`
_LONGEST_EXP = 2**31 - 1  # exchanges read it as a 32-bit integer
_MOST_WARNINGS = 1000  # each is given once, and the names in them come from outside


class Bidder:
    """It runs on the event loop, since only a durable bill waits."""

    def __init__(
        self, fleet: Fleet, signer: NoticeSigner, offers: Offers, currency: str, seat: str | None
    ) -> None:
        self.fleet, self.signer, self._offers, self._currency, self._seat = (
            fleet,
            signer,
            offers,
            currency,
            seat,
        )
        self._warned: set[tuple[str, object]] = set()

    def respond(self, request: BidRequest, base_url: str) -> dict[str, object] | None:
        bids = []
        for impression in request.imp:
            if bid := self._bid_for(request, impression, base_url):
                bids.append(bid)
        return response_of(request, bids, self._currency)

    def _bid_for(
        self, request: BidRequest, impression: Impression, base_url: str
    ) -> dict[str, object] | None:
        chosen = choose_among(
            self.fleet,
            self.fleet._handles,
            Offer,
            self._offers(request, impression),
            openrtb.open_floor(request, impression, currency=self._currency),
            partial(self._floor_for, request, impression, {}),
            bool(request.wseat or request.bseat),
            min(exp, _LONGEST_EXP) if (exp := impression.exp) and exp > 0 else 0,
            self._pass_over,
        )
        if chosen is None:
            return None
        offer, handle, floor, hold, hold_seconds = chosen
        campaign, deal = offer.campaign, offer.deal
        price = floor if deal is not None and deal.at == _FIXED_PRICE else hold.price
        bid = {
            "cid": campaign,
            "seat": self._seat,
            **offer.fields,
            **self.signer.urls(base_url, campaign, hold.id, price),
            # Each campaign counts its own holds.
            "id": f"{hold.id}-{handle}" if handle else str(hold.id),
            "impid": impression.id,
            "price": openrtb.to_cpm(price),
        }
        longest = int(min(hold_seconds, _LONGEST_EXP)) or 1
        bid["exp"] = own if isinstance(own := bid.get("exp"), int) and 0 < own < longest else longest
        if isinstance(markup := bid.get("adm"), str) and "${PACER_TRACKER}" in markup:
            bid["adm"] = markup.replace(
                "${PACER_TRACKER}", self.signer.tracker(base_url, campaign, hold.id, price)
            )
        if deal is not None:
            bid["dealid"] = deal.id
        return bid

    def _floor_for(
        self, request: BidRequest, impression: Impression, known: dict[object, float | None], offer: Offer
    ) -> float | None:
        """Many offers have the same terms, which are then `known`."""
        seat = offer.fields.get("seat", self._seat)
        if (terms := (offer.deal, offer.duration, seat)) not in known:
            known[terms] = self._new_floor(request, impression, offer, None if seat is None else str(seat))
        return known[terms]

    def _new_floor(
        self, request: BidRequest, impression: Impression, offer: Offer, seat: str | None
    ) -> float | None:
        if not seat_may_bid(request, seat, offer.deal):
            if seat is None:
                self._warn_once("seat_needed", None, fix="Name the bidder's seat.")
            return None
        if offer.deal is None:
            return openrtb.open_floor(request, impression, currency=self._currency, duration=offer.duration)
        return openrtb.deal_floor(
            request, impression, offer.deal, currency=self._currency, duration=offer.duration
        )

    def _pass_over(self, campaign: str, exp: float | None) -> None:
        if exp is not None:  # a bill that comes after its hold has expired could overspend
            self._warn_once("holds_too_short", campaign, campaign=campaign, exp=int(exp))
        else:
            self._warn_once("unknown_campaign", campaign, campaign=campaign)

    def _warn_once(self, event: str, about: object, /, **fields: object) -> None:
        if (event, about) not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add((event, about))
            emit_soon(event, **fields)

    async def take_notice(self, kind: NoticeKind, query: str) -> None:
        """A win that is not the bill changes nothing: it may never become billable, so its hold stays."""
        notice = self.signer.verify(kind, query)
        if kind == "lurl" and (agent := self.fleet.get(notice.campaign)):
            agent.release(notice.hold_id, min_to_win=notice.min_to_win)
        elif notice.spend is not None:
            settlement = await self._settle(notice, notice.spend)
            if notice.capped and settlement not in (Settlement.REPEATED, Settlement.FORGOTTEN):
                emit(
                    "warning",
                    "bill_capped",
                    campaign=notice.campaign,
                    hold=notice.hold_id,
                    booked=notice.spend,
                )

    async def _settle(self, notice: Notice, spend: float) -> Settlement:
        """The exchange hears 204 only once the bill is safe, and sends it again after a 503."""
        campaign, hold_id, least = notice.campaign, notice.hold_id, notice.min_to_win
        agent = self.fleet.get(campaign)
        if isinstance(agent, SharedAgent) and (
            settled := await agent._settle_awaited(hold_id, spend, checked_amount("min_to_win", least))
        ):
            return settled
        if isinstance(self.fleet, SharedFleet):
            return await asyncio.to_thread(
                self.fleet.settle, campaign, hold_id, spend, min_to_win=least, durable=True
            )
        if agent is None:
            raise UnknownHoldError(f"The fleet has no campaign {campaign!r}.")
        return agent.settle(hold_id, spend, min_to_win=least)
