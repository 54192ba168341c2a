"""The bidder's routes."""

import asyncio
import os
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from functools import lru_cache, partial
from time import perf_counter
from typing import get_args
from urllib.parse import quote

from prometheus_client import REGISTRY, CollectorRegistry
from prometheus_client.multiprocess import mark_process_dead
from pydantic_core import to_json
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from pacer import openrtb
from pacer.errors import AmountError, StoreError, UnknownHoldError, UsageError
from pacer.fleet import Fleet
from pacer.openrtb import NoticeKind, NoticeSigner
from pacer.recorder import Recorder
from pacer.service.bidder import Bidder
from pacer.service.bodies import BodyReader
from pacer.service.monitor import ServiceMonitor
from pacer.service.offers import Offers
from pacer.shared import SharedFleet
from pacer.shared.opening import NoCampaignError

_EAGER_CAMPAIGNS = 100  # so few take their leases at the start, and bid from the first request
_REFUSED = (openrtb.OpenRtbError, AmountError, UnknownHoldError, StoreError, UsageError)
_FAILURE = "pacer.failure"
_JSON_HEADERS = (b"content-type", b"application/json"), (b"x-openrtb-version", b"2.6")


def bidder_app(
    fleet: Fleet,
    signer: NoticeSigner,
    offers: Offers,
    *,
    currency: str = "USD",
    seat: str | None = None,
    base_url: str | None = None,
    recorder: Recorder | None = None,
    registry: CollectorRegistry = REGISTRY,
    per_campaign: bool = True,
) -> Starlette:
    """Serves /bid, the notices, /metrics, /health and /ready. `Fleet.choose` picks one offer for each impression.

    `seat` is the buyer's id at the exchange. `base_url` is where the exchange reaches this service; by default, the
    socket that the request came to. `per_campaign` is as for `Monitor`.
    A `SharedFleet` and the `recorder` are closed when the server stops.
    """
    monitor = ServiceMonitor(fleet, signer, registry, per_campaign)
    routes = Routes(Bidder(fleet, signer, offers, currency, seat), monitor, base_url, recorder)
    notices = [
        Route(f"/{kind}", partial(routes.notice, kind), methods=["GET", "POST"])
        for kind in get_args(NoticeKind)
    ]
    watching = [Route(f"/{route.__name__}", route) for route in (routes.metrics, routes.health, routes.ready)]
    app = BidderApp(
        routes=[Route("/bid", routes, methods=["POST"], name="bid"), *notices, *watching],
        exception_handlers=dict.fromkeys(_REFUSED, _refuse),
        lifespan=routes.lifespan,
    )
    app.own_routes = routes
    return app


class BidderApp(Starlette):
    """A bid that needs none of Starlette's layers goes round them, since they would take a fifth of its time."""

    own_routes: "Routes"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        plain = scope.get("path") == "/bid" and scope.get("method") == "POST" and not self.user_middleware
        if not (plain and await self.own_routes.try_to_bid(scope, receive, send)):
            await super().__call__(scope, receive, send)


class Routes:
    """It is itself the ASGI app of /bid, which cannot spare the time for a `Request` and a `Response`."""

    def __init__(
        self, bidder: Bidder, monitor: ServiceMonitor, base_url: str | None, recorder: Recorder | None
    ) -> None:
        self.fleet, self._bidder, self._monitor = bidder.fleet, bidder, monitor
        self._base_url, self._recorder, self._bodies = base_url, recorder, BodyReader()
        self._scraper = ThreadPoolExecutor(
            1, "pacer-metrics"
        )  # the loop's own threads may be waiting for the store
        self.draining = False
        """It makes no more bids, and still takes notices."""

    @asynccontextmanager
    async def lifespan(self, app: Starlette) -> AsyncIterator[None]:
        with self._monitor:
            if isinstance(self.fleet, SharedFleet) and len(self.fleet) <= _EAGER_CAMPAIGNS:
                with suppress(StoreError, KeyError):  # then each takes its lease at its first auction
                    handles = self.fleet.handles(self.fleet)
                    self.fleet.prices(handles, [0.0] * len(handles))
                    self.fleet.sync()
            yield
            if isinstance(self.fleet, SharedFleet):
                with suppress(StoreError):  # it is logged, and the leases stay safely out of use
                    self.fleet.close()
        if self._recorder is not None:  # a server that a signal stops runs no exit handlers
            self._recorder.close()
        if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
            mark_process_dead(os.getpid())  # type: ignore[no-untyped-call]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if _FAILURE in scope or not await self.try_to_bid(scope, receive, send):
            raise scope.pop(_FAILURE)

    async def try_to_bid(self, scope: Scope, receive: Receive, send: Send) -> bool:
        """If that fails, it has sent nothing, and leaves the error in the scope for the app's handlers."""
        try:
            content = await self._bodies.read(scope, receive)
            began = perf_counter()
            request = openrtb.parse_request(content)
            base_url = self._base_url or _own_url(
                scope.get("scheme", "http"), *scope.get("server") or ("", None), scope.get("root_path", "")
            )
            response = None if self.draining else self._bidder.respond(request, base_url)
            content = b"" if response is None else to_json(response, inf_nan_mode="null")
        except Exception as error:
            self._monitor.answers["bid", _status_of(error)] += 1
            scope[_FAILURE] = error
            return False
        status = 200 if content else 204
        self._monitor.answers["bid", status] += 1
        self._monitor.bid_seconds += perf_counter() - began
        headers = [*_JSON_HEADERS, (b"content-length", b"%d" % len(content))] if content else []
        await send({"type": "http.response.start", "status": status, "headers": headers})
        await send({"type": "http.response.body", "body": content})
        return True

    async def notice(self, kind: NoticeKind, request: Request) -> Response:
        try:
            await self._bidder.take_notice(kind, request.scope["query_string"].decode("latin-1"))
        except Exception as error:
            self._monitor.answers["notice", _status_of(error)] += 1
            raise
        self._monitor.answers["notice", 204] += 1
        return Response(status_code=204)

    async def metrics(self, request: Request) -> Response:
        body, content_type = await asyncio.wrap_future(self._scraper.submit(self._monitor.exposition))
        return Response(body, headers={"content-type": content_type})

    async def health(self, request: Request) -> Response:
        """A restart would not mend a store, so this asks only whether the process answers."""
        return PlainTextResponse("ok\n")

    async def ready(self, request: Request) -> Response:
        if self.draining:
            return PlainTextResponse("draining\n", 503)
        if isinstance(self.fleet, SharedFleet) and self.fleet._syncer.down:
            return PlainTextResponse("the store is down\n", 503)
        if isinstance(self.fleet, SharedFleet) and self.fleet._syncer.moved:
            return PlainTextResponse("its campaigns have moved to another store\n", 503)
        return PlainTextResponse("ready\n")


@lru_cache(64)
def _own_url(scheme: str, host: str, port: int | None, mount_path: str) -> str:
    """The socket's own address, since the Host header is the caller's to choose."""
    if port is None:
        raise RuntimeError(
            "This socket has no address that an exchange could call. Give the bidder a base_url."
        )
    host = f"[{quote(host, safe=':')}]" if ":" in host else host
    return f"{scheme}://{host}:{port}{quote(mount_path)}"


def _status_of(error: Exception) -> int:
    if isinstance(error, StoreError | UsageError) and not isinstance(error, NoCampaignError):
        return 503  # the store is down, or this worker is closing
    if isinstance(error, _REFUSED):
        return 403 if isinstance(error, openrtb.ForgedNoticeError) else 400
    return error.status_code if isinstance(error, HTTPException) else 500


async def _refuse(request: Request, error: Exception) -> Response:
    if (status := _status_of(error)) == 503:
        return Response(status_code=status)
    # OpenRTB wants no content in a 400, so the reason goes in a header.
    return Response(status_code=status, headers={"x-error": str(error).encode("unicode_escape").decode()})
