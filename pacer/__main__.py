"""Starts the `pacer` command, or says how to install it. No other module here imports this one."""

import sys
from importlib import import_module
from importlib.util import find_spec

from pacer._support.extras import require
from pacer.errors import MissingExtraError

# These never load the packages of the extra `replay`, so they start sooner, and a bidder stays small.
_OWN = (
    "serve",
    "status",
    "monitoring",
    "budget",
    "retire",
    "delete",
    "history",
    "reclaim",
    "backup",
    "restore",
)
_BETTER_WITH_REPLAY = ("reconcile", "--help", "-h", "--version")


def main() -> None:
    name = next(iter(sys.argv[1:]), "")
    own = name in _OWN or (name in _BETTER_WITH_REPLAY and find_spec("polars") is None)
    try:
        require(*("service", "typer", "rich") if own else ("replay", "polars", "typer", "rich"))
    except MissingExtraError as error:
        print(error, file=sys.stderr)
        if not own and find_spec("typer") is not None:
            print("`pacer --help` lists the commands that work without it.", file=sys.stderr)
        sys.exit(2)
    import_module("pacer.cli" if own else "replay.cli").main()


if __name__ == "__main__":
    main()
