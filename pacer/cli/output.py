"""Results go to standard output; warnings and errors to standard error."""

import json
import os
import sys
from typing import Annotated, Any

from rich.console import Console
from typer import Option

from pacer._support.text import printable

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


def print_json(result: Any) -> None:
    print(json.dumps(result, allow_nan=False))


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(str(message))}", file=sys.stderr)
