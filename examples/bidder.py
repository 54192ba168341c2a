"""An OpenRTB 2.6 bidder that paces one campaign over a day, on loopback.

    python examples/bidder.py --port 8000 --budget 500 --value 0.004

It needs starlette and uvicorn. docs/openrtb.md has its routes and settings.
"""

import argparse
import asyncio
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Self

import structlog
import uvicorn
from prometheus_client.multiprocess import mark_process_dead
from pydantic import BaseModel, ConfigDict, Field, SecretBytes, SecretStr, ValidationError
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from pacer import Agent, AmountError, Flight, Settlement, SharedAgent, StoreError, UnknownHoldError, openrtb
from pacer.metrics import Monitor

HOST = "127.0.0.1"
CAMPAIGN = "demo"
MAX_BODY_BYTES = 256 * 1024
MAX_BODY_SECONDS = 2.0

log = structlog.get_logger("bidder")


class Settings(BaseModel):
    """Read from the environment, since that is what reaches a server's worker processes."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    budget: Annotated[float, Field(ge=0, le=1e15)] = 500.0
    value: Annotated[float, Field(gt=0, le=1e9)] = 0.004
    currency: Annotated[str, Field(pattern=r"^[A-Z]{3}$")] = "USD"
    store: SecretStr | None = None
    secret: Annotated[SecretBytes, Field(min_length=16)]

    @classmethod
    def from_environment(cls) -> Self:
        given = {name: os.environ.get(f"BIDDER_{name.upper()}") for name in cls.model_fields}
        return cls.model_validate({name: text for name, text in given.items() if text is not None})


def create_agent(settings: Settings) -> tuple[Agent, str]:
    """The agent, and the scope within which its hold ids are unique."""
    start = datetime.now(UTC)
    flight = Flight(start, start + timedelta(days=1))
    if settings.store is not None:
        # The first worker makes the campaign. The rest, and every restart, go on with it and with its ids.
        return SharedAgent(
            settings.store.get_secret_value(), CAMPAIGN, budget=settings.budget, flight=flight
        ), ""
    agent = Agent(budget=settings.budget, flight=flight, hold_seconds=60, campaign=CAMPAIGN)
    # A new agent counts its ids from 1 again, so an earlier run's notices must not verify.
    return agent, secrets.token_hex()


class Bidder:
    """The routes. They run on the event loop, since only a durable settle waits."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.agent, scope = create_agent(settings)
        self.signer = openrtb.NoticeSigner(settings.secret.get_secret_value(), scope=scope)
        self.monitor = Monitor({CAMPAIGN: self.agent})

    @asynccontextmanager
    async def lifespan(self, app: Starlette) -> AsyncIterator[None]:
        with self.monitor:
            yield
            if isinstance(self.agent, SharedAgent):
                with suppress(StoreError):  # it is logged, and the lease stays safely out of use
                    self.agent.close()
        if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
            mark_process_dead(os.getpid())  # type: ignore[no-untyped-call]

    async def bid(self, request: Request) -> Response:
        auction = openrtb.parse_request(await read_body(request))
        currency = self.settings.currency
        # The socket's own address, since the Host header is the caller's to choose.
        host, port = request.scope["server"]
        bids = []
        for impression in auction.imp:
            floor = openrtb.open_floor(auction, impression, currency=currency)
            hold = None if floor is None else self.agent.reserve(self.settings.value, floor=floor)
            if hold is not None:
                urls = self.signer.urls(f"http://{host}:{port}", CAMPAIGN, hold.id, hold.price)
                bids.append(openrtb.make_bid(impression, hold.id, hold.price, cid=CAMPAIGN, **urls))
        response = openrtb.bid_response(auction, bids, currency=currency)
        if response is None:
            return Response(status_code=204)
        return JSONResponse(response, headers={"x-openrtb-version": "2.6"})

    async def win(self, request: Request) -> Response:
        # A win may never become billable, so the hold stays until its bill or its expiry.
        self.verify("nurl", request)
        return Response(status_code=204)

    async def bill(self, request: Request) -> Response:
        notice = self.verify("burl", request)
        if notice.spend is not None:
            if isinstance(self.agent, SharedAgent):
                # The exchange hears 204 only once the bill is safe, and sends it again after a 503.
                settlement = await asyncio.to_thread(
                    self.agent.settle, notice.hold_id, notice.spend, durable=True
                )
            else:
                settlement = self.agent.settle(notice.hold_id, notice.spend)
            if notice.capped and settlement not in (Settlement.REPEATED, Settlement.FORGOTTEN):
                log.warning("bill_capped", campaign=notice.campaign, hold=notice.hold_id, booked=notice.spend)
        return Response(status_code=204)

    async def loss(self, request: Request) -> Response:
        self.agent.release(self.verify("lurl", request).hold_id)
        return Response(status_code=204)

    async def metrics(self, request: Request) -> Response:
        # In multiprocess mode this reads files, which must not hold up the bids.
        body, content_type = await asyncio.to_thread(self.monitor.exposition)
        return Response(body, headers={"content-type": content_type})

    def verify(self, kind: openrtb.NoticeKind, request: Request) -> openrtb.Notice:
        return self.signer.verify(kind, request.scope["query_string"].decode("latin-1"))


async def read_body(request: Request) -> bytes:
    """Stops at the limit: a chunked body declares no length, and need never end."""
    if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
        raise HTTPException(413)
    body = bytearray()
    try:
        async with asyncio.timeout(MAX_BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY_BYTES:
                    raise HTTPException(413)
    except TimeoutError:
        raise HTTPException(408, headers={"connection": "close"}) from None
    except ClientDisconnect:
        raise HTTPException(400) from None
    return bytes(body)


async def refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, StoreError):
        return Response(status_code=503)
    status = 403 if isinstance(error, openrtb.ForgedNoticeError) else 400
    # OpenRTB wants no content in a 400, so the reason goes in a header.
    return Response(status_code=status, headers={"x-error": str(error).encode("unicode_escape").decode()})


def create_app() -> Starlette:
    bidder = Bidder(Settings.from_environment())
    return Starlette(
        routes=[
            Route("/bid", bidder.bid, methods=["POST"]),
            Route("/nurl", bidder.win, methods=["GET", "POST"]),
            Route("/burl", bidder.bill, methods=["GET", "POST"]),
            Route("/lurl", bidder.loss, methods=["GET", "POST"]),
            Route("/metrics", bidder.metrics),
        ],
        exception_handlers=dict.fromkeys(
            [openrtb.OpenRtbError, AmountError, UnknownHoldError, StoreError], refuse
        ),
        lifespan=bidder.lifespan,
    )


def open_store_once(settings: Settings) -> None:
    """A bad URL is better reported here than by every worker, over and over."""
    agent, _ = create_agent(settings)
    assert isinstance(agent, SharedAgent)
    agent.close()


def main() -> None:
    parser = argparse.ArgumentParser(
        description="An OpenRTB 2.6 bidder that paces one campaign over a day, on loopback.",
        epilog="Notices are signed with BIDDER_SECRET from the environment, or else with a random secret.",
    )
    parser.add_argument("--port", type=int, default=8000, help="0 takes any free port (default: 8000)")
    parser.add_argument("--budget", help="the most to spend in the day (default: 500)")
    parser.add_argument("--value", help="what one impression is worth, not CPM (default: 0.004)")
    parser.add_argument("--currency", help="of the budget, the value and the bids (default: USD)")
    parser.add_argument(
        "--store", help="share the budget through sqlite:///file or redis://; or set BIDDER_STORE"
    )
    parser.add_argument("--workers", type=int, default=1, help="how many processes (default: 1)")
    options = vars(parser.parse_args())
    port, workers = options.pop("port"), options.pop("workers")
    if workers < 1 or (workers > 1 and not (options["store"] or "BIDDER_STORE" in os.environ)):
        parser.error("--workers must be 1 or more, and several need a --store to share the budget")
    if not 0 <= port <= 65535:
        parser.error(f"--port {port} is not from 0 to 65535")

    os.environ.update({f"BIDDER_{name.upper()}": text for name, text in options.items() if text is not None})
    os.environ.setdefault("BIDDER_SECRET", secrets.token_hex())
    try:
        settings = Settings.from_environment()
        if settings.store is not None:
            open_store_once(settings)
    except StoreError as error:
        parser.error(str(error))
    except ValidationError as error:
        parser.error("; ".join(f"{problem['loc'][0]}: {problem['msg']}" for problem in error.errors()))

    script = Path(__file__)
    with TemporaryDirectory() as folder:
        if workers > 1:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        uvicorn.run(
            f"{script.stem}:create_app",
            factory=True,
            app_dir=str(script.parent),
            host=HOST,
            port=port,
            workers=workers,
            # An access log would hold every signed URL.
            access_log=False,
        )


if __name__ == "__main__":
    main()
