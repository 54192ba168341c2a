"""A ready OpenRTB bidder for a fleet, as an ASGI app. It needs the extra `service`."""

from pacer._support.extras import require as _require

_require("service", "starlette")

from pacer.service.app import bidder_app
from pacer.service.offers import Offer
from pacer.service.offers import Offers as Offers

__all__ = ["Offer", "bidder_app"]
