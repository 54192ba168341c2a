"""Who changed what, and when. An entry is in its campaign's record, and is written with the change or not at all.

history      how many entries there have been
history:N    JSON: the Nth
"""

import getpass
import heapq
import os
import socket
import sys
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from pathlib import PurePath
from typing import Any

from pacer.config import AgentConfig
from pacer.shared._books import DAMAGE, Books, unreadable
from pacer.shared.records import Operation, Record, results_of
from pacer.shared.stores.protocol import Store

FIELD = "history"
KEPT = 1000  # entries of one campaign: years of a person's edits, in about 200 KB
_command: ContextVar[str | None] = ContextVar("command", default=None)


@contextmanager
def made_with(command: str) -> Iterator[None]:
    """For where the program's name would not say."""
    token = _command.set(command)
    try:
        yield
    finally:
        _command.reset(token)


def _user() -> str:
    try:
        return os.environ.get("PACER_USER") or f"{getpass.getuser()}@{socket.gethostname()}"
    except (KeyError, OSError):  # as in a container whose user has no name
        return f"@{socket.gethostname()}"


def state_of(books: Books) -> str:
    return "retired" if books.retired else "paused" if books.planner.paused else "active"


def terms_of(books: Books) -> dict[str, Any]:
    return books.planner.config.model_dump(mode="json", exclude={"campaign"}) | {"state": state_of(books)}


@cache
def _no_terms() -> dict[str, Any]:
    return {name: field.default for name, field in AgentConfig.model_fields.items()} | {"state": "active"}


def note(record: Record, action: str, changes: Mapping[str, tuple[Any, Any]]) -> None:
    """`changes` has each figure before and after."""
    count = (record.get_json(FIELD) or 0) + 1
    by = _command.get() or PurePath(next(iter(sys.argv), "")).name or "python"
    entry = {"time": time.time(), "user": _user(), "command": by, "action": action, "changes": changes}
    record.put_json(FIELD, count)
    record.put_json(f"{FIELD}:{count}", entry)
    if count > KEPT:
        record.put(f"{FIELD}:{count - KEPT}", None)


def note_terms(books: Books, before: Mapping[str, Any] | None) -> None:
    """`before` is from `terms_of`, or None for a new campaign."""
    old = _no_terms() if before is None else before
    if changes := {name: (old[name], new) for name, new in terms_of(books).items() if new != old[name]}:
        note(books.record, "make" if before is None else "change", changes)


def latest(store: Store, campaigns: Collection[str], most: int, since: float) -> list[dict[str, Any]]:
    """The newest first. A `most` of 0 is all."""

    def read(name: str, record: Record) -> list[dict[str, Any]]:
        try:
            count = record.get_json(FIELD) or 0
            fields = [
                f"{FIELD}:{number}" for number in range(count, max(count - min(most or KEPT, KEPT), 0), -1)
            ]
            record.read_ahead(fields)
            entries = [{"campaign": name, **record.get_json(field)} for field in fields]
            return [entry for entry in entries if entry["time"] >= since]
        except DAMAGE as error:
            raise unreadable(name, error) from error

    operations = {name: Operation(partial(read, name), [FIELD, f"{FIELD}:1"]) for name in campaigns}
    found = [entry for entries in results_of(store, operations).values() for entry in entries]
    return heapq.nlargest(most or len(found), found, key=lambda entry: entry["time"])
