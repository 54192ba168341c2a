"""Results go to standard output; warnings and errors to standard error."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from rich.console import Console
from typer import Option

from pacer._support.tables import fitted_table
from pacer._support.text import printable
from pacer.flight import Flight, flight_from

_MOST_FITTED_ROWS = 200  # fitting takes over a millisecond a row

Json = Annotated[bool, Option("--json", help="Print one JSON object instead of tables.")]


def console() -> Console:
    """A pipe has no width to fit, so it gets every column, unless COLUMNS gives one."""
    return Console(
        width=None if sys.stdout.isatty() or "COLUMNS" in os.environ else 240,
        soft_wrap=not sys.stdout.isatty(),
        highlight=False,
        markup=False,
        emoji=False,
    )


def print_table(columns: Mapping[str, list[str]], spare: Sequence[str] = ()) -> None:
    """A narrow terminal leaves out the `spare` columns, in that order."""
    if len(next(iter(columns.values()))) <= _MOST_FITTED_ROWS:
        return console().print(fitted_table(columns, spare, console().width))
    padded = []
    for position, (label, cells) in enumerate(columns.items()):
        texts = [label, *map(printable, cells)]
        width = max(map(len, texts))
        padded.append([text.rjust(width) if position else text.ljust(width) for text in texts])
    return print("\n".join(map("  ".join, zip(*padded, strict=True))))


def setting_text(setting: object) -> str:
    """A flight may be in its stored form."""
    if isinstance(setting, Flight | dict):
        flight = flight_from(setting)
        traffic = "learned traffic" if flight.traffic == "learn" else "weights" if flight.traffic else "even"
        end = flight.end.isoformat(" ", "minutes") if flight.end else "no end"
        return f"{flight.start.isoformat(' ', 'minutes')} to {end} ({flight.start.tzinfo}, {traffic})"
    return "none" if setting is None else f"{setting:,.15g}" if isinstance(setting, float) else str(setting)


def print_json(result: Any) -> None:
    print(json.dumps(result, allow_nan=False))


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(str(message))}", file=sys.stderr)
