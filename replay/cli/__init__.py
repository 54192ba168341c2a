"""The `pacer` command: parses, calls the library, prints."""

import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import current_thread, main_thread
from typing import Annotated

import typer

from pacer import PacerError, __version__
from pacer.cli import campaigns
from pacer.cli.output import complain
from replay.cli import applying, benching, inspecting, replaying, simulating, studying, theory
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
app.command()(applying.apply)
app.command()(campaigns.status)
app.command()(campaigns.budget)
app.command()(campaigns.retire)
app.command()(campaigns.delete)
app.command()(campaigns.reclaim)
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


@contextmanager
def _exiting_on_signals() -> Iterator[None]:
    """By an exception, so that temporary files are removed on the way out. One that is ignored stays ignored."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [
        each
        for each in numbers
        if current_thread() is main_thread() and signal.getsignal(each) is signal.SIG_DFL
    ]
    for number in numbers:
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def main(args: list[str] | None = None) -> None:
    with warnings.catch_warnings(), _exiting_on_signals():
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
