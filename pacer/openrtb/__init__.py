"""OpenRTB 2.6 for a bidder: requests, floors, responses and signed notices.

The wire carries CPM, and an agent counts per impression. Every amount here is per impression unless its
name says CPM, or it is a field of the request.
"""

from pacer.openrtb.bids import bid_response, deal_floor, make_bid, open_floor
from pacer.openrtb.notices import Notice, NoticeKind, NoticeSigner, parse_price
from pacer.openrtb.prices import ForgedNoticeError, OpenRtbError, from_cpm, to_cpm
from pacer.openrtb.requests import BidRequest, Deal, Impression, parse_request

__all__ = [
    "BidRequest",
    "Deal",
    "ForgedNoticeError",
    "Impression",
    "Notice",
    "NoticeKind",
    "NoticeSigner",
    "OpenRtbError",
    "bid_response",
    "deal_floor",
    "from_cpm",
    "make_bid",
    "open_floor",
    "parse_price",
    "parse_request",
    "to_cpm",
]
