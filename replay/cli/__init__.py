"""The `pacer` command: parses, calls the library, prints."""

import sys
import warnings
from typing import Annotated

import typer

from pacer import PacerError, __version__
from replay.cli import benching, inspecting, replaying, simulating, stores, studying, theory
from replay.cli.output import complain
from replay.errors import ReplayWarning

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(replaying.replay)
app.command()(replaying.demo)
app.command()(replaying.generate)
app.command()(inspecting.inspect)
app.command()(inspecting.convert)
app.command()(simulating.simulate)
app.command()(studying.tune)
app.command()(studying.compare)
app.command()(studying.study)
app.command()(theory.drift)
app.command()(theory.two_bidders)
app.command()(stores.apply)
app.command()(stores.status)
app.command()(stores.budget)
app.command()(stores.retire)
app.command()(stores.delete)
app.command()(stores.reclaim)
app.command()(benching.bench)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"pacer {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Budget pacing for ad auctions. Start with `pacer demo`."""


def main(args: list[str] | None = None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("always", ReplayWarning)
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        try:
            app(args, prog_name="pacer")
        except PacerError as error:
            complain("error", error)
            sys.exit(2)
        except MemoryError:
            complain("error", "There is not enough memory for this.")
            sys.exit(1)
