"""An OpenRTB 2.6 bidder on loopback, for a store's campaigns or for one of its own. See docs/serving.md."""

import argparse
import os
import secrets
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import uvicorn
from pydantic import BaseModel, Field, SecretBytes, SecretStr, ValidationError
from starlette.applications import Starlette

from pacer import Fleet, Flight, Recorder, SharedFleet, StoreError, openrtb
from pacer.service import Offer, bidder_app


class Settings(BaseModel, allow_inf_nan=False, hide_input_in_errors=True):
    budget: Annotated[float, Field(ge=0, le=1e15, description="of the campaign demo, for a day")] = 500.0
    value: Annotated[float, Field(gt=0, le=1e9, description="of one impression, not CPM")] = 0.004
    currency: Annotated[str, Field(pattern=r"^[A-Z]{3}$")] = "USD"
    store: Annotated[SecretStr | None, Field(description="sqlite:///file or redis://")] = None
    lease_seconds: Annotated[float, Field(ge=3, description="after which a dead worker's lease lapses")] = 30
    record: Annotated[Path | None, Field(description="a folder for a log of the auctions")] = None
    secret: Annotated[SecretBytes, Field(min_length=16)]


def read_settings() -> Settings:
    """From the environment, since that is what reaches a server's worker processes."""
    given = {name: os.environ.get(f"BIDDER_{name.upper()}") for name in Settings.model_fields}
    return Settings.model_validate({name: text for name, text in given.items() if text is not None})


def open_fleet(settings: Settings) -> Fleet:
    fleet, start = Fleet(), datetime.now(UTC)
    if settings.store is not None:
        fleet = SharedFleet(
            settings.store.get_secret_value(), follow=True, lease_seconds=settings.lease_seconds
        )
    if not fleet:
        fleet.add("demo", budget=settings.budget, flight=Flight(start, start + timedelta(days=1)))
    return fleet


def create_app() -> Starlette:
    settings = read_settings()
    fleet = open_fleet(settings)
    recorder = None if settings.record is None else Recorder(fleet, settings.record)
    # Without a store, hold ids start again at each run, so an earlier run's notices must not verify.
    scope = "" if settings.store else secrets.token_hex()
    signer = openrtb.NoticeSigner(settings.secret.get_secret_value(), scope=scope, ask_min_to_win=True)

    def offers(request: openrtb.BidRequest, impression: openrtb.Impression) -> list[Offer]:
        """Your targeting and your model go here."""
        return [Offer(campaign, settings.value) for campaign in fleet]

    return bidder_app(fleet, signer, offers, currency=settings.currency, recorder=recorder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="BIDDER_SECRET signs the notices.")
    parser.add_argument("--port", type=int, default=8000, help="0 takes any free port")
    parser.add_argument("--workers", type=int, default=1, help="how many processes")
    for name, setting in list(Settings.model_fields.items())[:-1]:
        parser.add_argument(f"--{name.replace('_', '-')}", help=setting.description)
    options = vars(parser.parse_args())
    port, workers = options.pop("port"), options.pop("workers")
    os.environ.update({f"BIDDER_{name.upper()}": text for name, text in options.items() if text is not None})
    os.environ.setdefault("BIDDER_SECRET", secrets.token_hex())
    if workers < 1 or (workers > 1 and "BIDDER_STORE" not in os.environ):
        parser.error("--workers must be 1 or more, and several need a --store to share the budget")
    if not 0 <= port <= 65535:
        parser.error(f"--port {port} is not from 0 to 65535")
    try:  # a bad setting or URL is better reported here than by every worker, over and over
        getattr(open_fleet(read_settings()), "close", tuple)()
    except StoreError as error:
        parser.error(str(error))
    except ValidationError as error:
        parser.error("; ".join(f"{problem['loc'][0]}: {problem['msg']}" for problem in error.errors()))
    with TemporaryDirectory() as folder:
        os.environ.update({"PROMETHEUS_MULTIPROC_DIR": folder} if workers > 1 else {})
        app, home = f"{Path(__file__).stem}:create_app", str(Path(__file__).parent)
        # An access log would hold every signed URL.
        uvicorn.run(app, factory=True, app_dir=home, port=port, workers=workers, access_log=False)


if __name__ == "__main__":
    main()
