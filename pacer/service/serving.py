"""Runs the bidder under uvicorn, in one process or many, and drains it when it is told to stop."""

import asyncio
import gc
import inspect
import logging
import os
import secrets
import signal
import ssl
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, closing
from importlib import import_module
from multiprocessing import parent_process
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, FilePath, model_validator
from starlette.applications import Starlette

from pacer._support.events import emit
from pacer._support.extras import require
from pacer.errors import UsageError
from pacer.openrtb import NoticeSigner
from pacer.recorder import Recorder
from pacer.service.app import BidderApp, Routes, bidder_app
from pacer.shared import SharedFleet, catalogue
from pacer.shared.stores import open_store

_SETTINGS = "PACER_SERVE_SETTINGS"  # only the environment reaches a worker's process
_KEEP_ALIVE_SECONDS = 75  # longer than a load balancer's usual 60, so that it is the one to hang up
_LAST_REQUEST_SECONDS = 10  # more than a bill can wait for the store
_DRAIN_POLL_SECONDS, _PARENT_POLL_SECONDS = 0.1, 1.0


class Settings(BaseModel, allow_inf_nan=False, hide_input_in_errors=True):
    store: str
    offers: str
    secret: Annotated[str, Field(min_length=16)] | None
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8000
    workers: Annotated[int, Field(ge=1)] = 1
    base_url: Annotated[str, Field(pattern=r"^https?://[^\s?#]+$")] | None = None
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None
    seat: Annotated[str, Field(min_length=1)] | None = None
    currency: Annotated[str, Field(pattern=r"^[A-Z]{3}$")] = "USD"
    billed_on: Literal["burl", "nurl", "tracker"] = "burl"
    decode_price: str | None = None
    price_macro: Annotated[str, Field(min_length=1)] = "${AUCTION_PRICE}"
    lease_seconds: Annotated[float, Field(ge=3)] = 30.0
    drain_seconds: Annotated[float, Field(ge=0)] = 10.0
    record: Path | None = None
    total_metrics: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tls_key is not None and self.tls_cert is None:
            raise ValueError("--tls-key goes with --tls-cert.")
        return self


def _function_named(option: str, name: str) -> Callable[..., Any]:
    """Its module may be in the present folder. An error inside that module keeps its traceback."""
    module, _, path = name.partition(":")
    if not all(part.isidentifier() for part in [*module.split("."), *path.split(".")]):
        raise UsageError(
            f"{option} names a module and a function in it, as in my_model:offers, not {name!r}."
        )
    if str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))
    try:
        found: Any = import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise UsageError(f"{option}: there is no module {module!r}, installed or in this folder.") from None
    for part in path.split("."):
        found = getattr(found, part, None)
    if not callable(found):
        raise UsageError(f"{option}: the module {module!r} has no function {path!r}.")
    if inspect.iscoroutinefunction(found):
        raise UsageError(
            f"{option}: {path!r} is async, and a bid cannot wait for it. Make it a plain function."
        )
    return found  # type: ignore[no-any-return]


def _functions_of(settings: Settings) -> tuple[Callable[..., Any], Callable[..., Any] | None]:
    decoder = settings.decode_price
    return _function_named("--offers", settings.offers), _function_named(
        "--decode-price", decoder
    ) if decoder else None


def serve(settings: Settings) -> None:
    """A mistake is better reported here, once, than by every worker over and over."""
    require("service", "uvicorn")
    import uvicorn

    if settings.tls_cert is not None:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(settings.tls_cert, settings.tls_key, "")
        except OSError:
            raise UsageError("--tls-cert needs a PEM certificate, and its key with no password.") from None
    _functions_of(settings)
    with closing(open_store(settings.store, access="write")) as store:
        # Kept with the books, it is the same on every host and after every restart, so no bill is refused.
        secret = settings.secret or catalogue.keep_once(store, catalogue.SECRET, secrets.token_hex())
    if settings.record is not None:
        try:
            settings.record.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise UsageError(f"--record: cannot make {settings.record}: {error.strerror}.") from error
    os.environ[_SETTINGS] = settings.model_copy(update={"secret": secret}).model_dump_json()
    with ExitStack() as stack:
        if settings.workers > 1 and "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = stack.enter_context(
                TemporaryDirectory(prefix="pacer-metrics-")
            )
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # uvicorn raises it again once it has stopped
        uvicorn.run(
            f"{__name__}:{worker_app.__name__}",
            factory=True,
            host=settings.host,
            port=settings.port,
            workers=settings.workers,
            ssl_certfile=settings.tls_cert,
            ssl_keyfile=settings.tls_key,
            lifespan="on",
            ws="none",
            access_log=False,  # which would hold every signed URL
            server_header=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=_LAST_REQUEST_SECONDS,
        )


def worker_app() -> Starlette:
    settings = Settings.model_validate_json(os.environ.pop(_SETTINGS))
    offers, decode_price = _functions_of(settings)
    logging.basicConfig(
        format="%(asctime)s %(levelname)s %(message)s"
    )  # unless the user's module has set it up
    fleet = SharedFleet(settings.store, follow=True, lease_seconds=settings.lease_seconds)
    if not fleet and not fleet._syncer.moved:
        emit("warning", "no_campaigns", fix="Make some with pacer apply. The service follows the store.")
    signer = NoticeSigner(
        str(settings.secret).encode(),
        scope="",
        billed_on=settings.billed_on,
        price_macro=settings.price_macro,
        decode_price=decode_price,
        ask_min_to_win=True,
    )
    app = bidder_app(
        fleet,
        signer,
        offers,
        currency=settings.currency,
        seat=settings.seat,
        base_url=settings.base_url,
        recorder=None if settings.record is None else Recorder(fleet, settings.record),
        per_campaign=not settings.total_metrics,
    )
    assert isinstance(app, BidderApp)
    routes = app.own_routes

    @asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        async with routes.lifespan(app):
            _drain_on_sigterm(routes, settings.drain_seconds)
            _end_with_parent()
            gc.freeze()  # or each full collection would stop the bids to look over every campaign and module
            yield

    app.router.lifespan_context = lifespan
    return app


def _end_with_parent() -> None:
    """A worker whose parent was killed would go on bidding, and keep the port from a new service."""
    if (parent := parent_process()) is not None:
        if parent.is_alive():
            asyncio.get_running_loop().call_later(_PARENT_POLL_SECONDS, _end_with_parent)
        else:
            signal.raise_signal(signal.SIGTERM)


def _drain_on_sigterm(routes: Routes, seconds: float) -> None:
    """The server hears of the signal only once the open bids have had their bills, or the time is up."""
    loop, stop_server = asyncio.get_running_loop(), signal.getsignal(signal.SIGTERM)
    assert callable(stop_server)

    def wait(deadline: float) -> None:
        if loop.time() < deadline and any(
            agent and agent.held for agent in map(routes.fleet.get, routes.fleet)
        ):
            loop.call_later(_DRAIN_POLL_SECONDS, wait, deadline)
        else:
            stop_server(signal.SIGTERM, None)

    def begin(*_: object) -> None:
        if not routes.draining:  # a worker may be told twice: by its parent, and with its whole group
            routes.draining = True
            loop.call_soon_threadsafe(wait, loop.time() + seconds)

    signal.signal(signal.SIGTERM, begin)
