"""The commands for a service: serve, and monitoring."""

import os
from importlib.resources import files
from pathlib import Path
from typing import Annotated

from pydantic import ValidationError
from typer import Argument, Option

from pacer._support.text import first_problem, printable
from pacer.cli.forwarding import Forwarded, Keywords, forwards
from pacer.cli.options import Url
from pacer.errors import UsageError


@forwards(
    settings=[
        Forwarded("host", str, "The address to listen on. By default 127.0.0.1."),
        Forwarded("port", int, "By default 8000; 0 takes any that is free."),
        Forwarded("workers", int, "How many processes. By default 1."),
        Forwarded(
            "base_url",
            str,
            "Where the exchange reaches the service, if that is not this socket.",
            metavar="URL",
        ),
        Forwarded("tls_cert", Path, "Serve HTTPS with this certificate."),
        Forwarded("tls_key", Path, "Its key, if that is in another file."),
        Forwarded("seat", str, "Your buyer's id at the exchange."),
        Forwarded("currency", str, "Of the values, the budgets and the bids. By default USD."),
        Forwarded(
            "billed_on", str, "The notice that is the bill. By default burl.", metavar="burl|nurl|tracker"
        ),
        Forwarded("decode_price", str, "Turns an encrypted price into a CPM.", metavar="MODULE:FUNCTION"),
        Forwarded("price_macro", str, "Where that is not AUCTION_PRICE, the whole macro."),
        Forwarded("lease_seconds", float, "After which a dead worker's lease lapses. By default 30."),
        Forwarded("drain_seconds", float, "The longest to wait for bills after SIGTERM. By default 10."),
        Forwarded("record", Path, "A folder for a log of the auctions."),
        Forwarded("total_metrics", bool, "Give sums in /metrics, and no series for each campaign."),
    ]
)
def serve(
    url: Url,
    offers: Annotated[
        str, Option(metavar="MODULE:FUNCTION", help="Your offers(request, impression), which returns Offers.")
    ],
    settings: Keywords,
) -> None:
    """Run an OpenRTB bidder for a store's campaigns."""
    from pacer.service import serving  # which needs the extra, as the other commands do not

    try:
        checked = serving.Settings(
            store=url, offers=offers, secret=os.environ.get("PACER_SECRET"), **settings
        )
    except ValidationError as error:
        name = "".join(map(str, error.errors()[0]["loc"][:1]))
        option = "PACER_SECRET: " if name == "secret" else f"--{name.replace('_', '-')}: " * bool(name)
        raise UsageError(f"{option}{first_problem(error)}.") from None
    serving.serve(checked)


def monitoring(
    folder: Annotated[Path, Argument(help="The folder to write them in.")],
    force: Annotated[bool, Option("--force", help="Replace files that have been changed.")] = False,
) -> None:
    """Write alert rules for Prometheus, and a dashboard for Grafana."""
    shipped = {
        folder / file.name: file.read_bytes() for file in files("pacer").joinpath("_monitoring").iterdir()
    }
    try:
        for path, content in shipped.items():
            if path.exists() and not force and path.read_bytes() != content:
                raise UsageError(f"{path} exists. Choose another folder, or pass --force.")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in sorted(shipped.items()):
            path.write_bytes(content)
            print(printable(f"Wrote {path}."))
    except OSError as error:
        raise UsageError(f"Cannot write in {folder}: {error.strerror}.") from error
