"""The `pacer` command: parses, calls the library, prints. `replay.cli` adds the commands for logs and tables."""

import inspect
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from io import TextIOWrapper
from threading import current_thread, main_thread
from typing import Annotated, NamedTuple

import typer

from pacer import PacerError, __version__
from pacer.cli import campaigns, reconciling, records, serving, status
from pacer.cli.output import complain
from pacer.shared import history

START, LOGS, TUNING, SERVICE, MANAGING, MENDING, THEORY = JOBS = (
    "Try it",
    "Replay a log",
    "Choose settings",
    "Run a service",
    "Manage campaigns",
    "Keep the books right",
    "Check the theory",
)


class Command(NamedTuple):
    job: str
    run: Callable[..., None]
    example: str
    """Its arguments."""

    @property
    def name(self) -> str:
        return self.run.__name__.replace("_", "-")


STORE = "sqlite:///budgets.db"
COMMANDS = [
    Command(SERVICE, serving.serve, f"{STORE} --offers my_model:offers"),
    Command(SERVICE, status.status, f"{STORE} --trouble"),
    Command(SERVICE, serving.monitoring, "monitoring"),
    Command(MANAGING, campaigns.budget, f"{STORE} --campaign shoes --pause"),
    Command(MANAGING, campaigns.retire, f"{STORE} --campaign shoes"),
    Command(MANAGING, campaigns.delete, f"{STORE} --campaign shoes"),
    Command(MANAGING, records.history, f"{STORE} --since 7d"),
    Command(MENDING, reconciling.command(), f"{STORE} invoice.csv"),
    Command(MENDING, campaigns.reclaim, f"{STORE} --spent 0"),
    Command(MENDING, records.backup, f"{STORE} budgets.backup"),
    Command(MENDING, records.restore, f"{STORE} budgets.backup"),
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"pacer {__version__}")
        raise typer.Exit


def _root(
    context: typer.Context,
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    context.with_resource(history.made_with(f"pacer {context.invoked_subcommand}"))


def app_of(commands: Iterable[Command], purpose: str) -> typer.Typer:
    """Of two commands with one name, the later stands."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(help=f"Budget pacing for ad auctions. {purpose}")(_root)
    named = {command.name: command for command in commands}
    for command in sorted(named.values(), key=lambda command: JOBS.index(command.job)):
        example = f"pacer {command.name} {command.example}".rstrip()
        first_line = (inspect.getdoc(command.run) or "").partition("\n")[0]
        app.command(
            command.name,
            rich_help_panel=command.job,
            short_help=f"\b\n{first_line}\n$ {example}",
            epilog=f"Example: {example}",
        )(command.run)
    return app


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


def run(app: typer.Typer, args: list[str] | None, always_shown: Iterable[type[Warning]] = ()) -> None:
    if isinstance(
        sys.stdout, TextIOWrapper
    ):  # a name that the locale lacks must not stop the account of a change
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), _exiting_on_signals():
        for kind in always_shown:
            warnings.simplefilter("always", kind)
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        try:
            app(args, prog_name="pacer")
        except PacerError as error:
            complain("error", error)
            sys.exit(2)
        except MemoryError:
            complain("error", "There is not enough memory for this.")
            sys.exit(1)


def main(args: list[str] | None = None) -> None:
    run(app_of(COMMANDS, "The commands for logs and tables, such as apply, need the extra replay."), args)
