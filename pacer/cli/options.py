"""What several commands take."""

from contextlib import closing
from typing import Annotated

from typer import Argument, Option

from pacer._support.text import quote
from pacer.errors import UsageError
from pacer.shared.stores import open_store
from pacer.shared.stores.protocol import Access, Store

URL_HELP = "sqlite:///file, redis://… or rediss://…"
Url = Annotated[str, Argument(envvar="PACER_STORE", help=URL_HELP)]
WrittenUrl = Annotated[str, Argument(help=URL_HELP)]
"""For a command that has another argument after it."""
Campaign = Annotated[str, Option(help="The campaign's name.")]
DryRun = Annotated[bool, Option("--dry-run", help="Show the changes, and make none.")]


def opened(url: str, access: Access = "write") -> "closing[Store]":
    return closing(open_store(url, access=access))


def pairs_of(option: str, example: str, texts: list[str]) -> dict[str, str]:
    pairs = {}
    for text in texts:
        ours, equals, theirs = (part.strip() for part in text.partition("="))
        if not (ours and equals):
            raise UsageError(f"{option} takes a pair such as {example}, not {quote(text)}.")
        if (ours := ours.lower().replace("-", "_")) in pairs:
            raise UsageError(f"{option} names {quote(ours)} twice.")
        pairs[ours] = theirs
    return pairs
