"""A campaign's stored fields, and all-or-nothing changes to them."""

import json
import os
import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import count
from typing import Any, NamedTuple

from pacer._events import emit
from pacer._yielding import in_turns
from pacer.errors import PacerError, StoreError
from pacer.shared.stores.protocol import REVISION, Found, Store, Write

_ATTEMPTS = 40
_PAUSE_SECONDS = 0.001  # at most, for each attempt so far, once two have been overtaken
_jitter = random.SystemRandom()  # forked workers would share any other generator's sequence


class _OvertakenError(Exception):
    """Another worker wrote between two reads."""


@cache
def _revisions(_pid: int) -> Iterator[int]:
    """They count up from a random start. Drawing each would let go of the GIL, and wait to get it back."""
    return count(int.from_bytes(os.urandom(12)))


class Record:
    """Reads fields as they are asked for, and keeps changes aside until they are written together."""

    __slots__ = ("_changes", "_known", "_store", "campaign", "warnings")

    def __init__(self, store: Store, campaign: str, asked: Sequence[str], found: Found) -> None:
        self._store, self.campaign = store, campaign
        self._known: dict[str, bytes | None] = dict.fromkeys(asked)
        self._known.update(found)
        self._changes: dict[str, bytes | None] = {}
        self.warnings: list[tuple[str, dict[str, object]]] = []

    def _read(self, fields: Sequence[str]) -> None:
        found = self._store.read({self.campaign: [REVISION, *fields]})[self.campaign]
        if isinstance(found, StoreError):
            raise found
        if found.get(REVISION) != self._known[REVISION]:
            raise _OvertakenError
        self._known.update({field: found.get(field) for field in fields})

    def get(self, field: str) -> bytes | None:
        if field not in self._known:
            self._read([field])
        return self._known[field]

    def names(self, prefix: str) -> list[str]:
        """Of the stored fields that start so."""
        return self._store.fields(self.campaign, prefix)

    def read_all(self, prefix: str) -> list[str]:
        names = self.names(prefix)
        if unread := [name for name in names if name not in self._known]:
            self._read(unread)
        return names

    def put(self, field: str, content: bytes | None) -> None:
        """None deletes the field."""
        if field not in self._known or self._known[field] != content:
            self._known[field] = self._changes[field] = content

    def put_all(self, contents: Mapping[str, bytes | None]) -> None:
        for field, content in contents.items():
            self.put(field, content)

    def get_json(self, field: str) -> Any:
        content = self.get(field)
        return None if content is None else json.loads(content)

    def put_json(self, field: str, content: Any) -> None:
        self.put(field, json.dumps(content, separators=(",", ":")).encode())

    def warn_once_written(self, event: str, **fields: object) -> None:
        self.warnings.append((event, fields))

    def to_write(self, revisions: Iterator[int]) -> Write | None:
        if not self._changes:
            return None
        puts, deletes = {REVISION: next(revisions).to_bytes(13)}, []
        for field, content in self._changes.items():
            if content is None:
                deletes.append(field)
            else:
                puts[field] = content
        return Write(self.campaign, self._known[REVISION], puts, deletes)


class Operation(NamedTuple):
    run: Callable[[Record], Any]
    """It is run again on fresh fields whenever another worker wrote first."""
    fields: Sequence[str]
    """Those that it is likely to read."""


def transact_all(store: Store, operations: Mapping[str, Operation]) -> dict[str, Any]:
    """Each campaign's result, or the `PacerError` that stopped it. One campaign's fault does not stop the rest."""
    results: dict[str, Any] = {}
    revisions = _revisions(os.getpid())
    for attempt in range(_ATTEMPTS):
        asked = {name: [REVISION, *todo.fields] for name, todo in operations.items() if name not in results}
        if not asked:
            return results
        if attempt > 1:
            time.sleep(_jitter.uniform(0, _PAUSE_SECONDS * attempt))
        writes, pending = [], []
        for campaign, found in in_turns(store.read(asked).items()):
            if isinstance(found, StoreError):
                results[campaign] = found
                continue
            record = Record(store, campaign, asked[campaign], found)
            try:
                result = operations[campaign].run(record)
            except _OvertakenError:
                continue
            except PacerError as error:
                results[campaign] = error
                continue
            if (write := record.to_write(revisions)) is None:
                results[campaign] = result
            else:
                writes.append(write)
                pending.append((record, result))
        for (record, result), made in zip(pending, store.write(writes) if writes else [], strict=True):
            if isinstance(made, StoreError):
                results[record.campaign] = made
            elif made:
                results[record.campaign] = result
                for event, fields in record.warnings:
                    emit("warning", event, campaign=record.campaign, **fields)
    for campaign in operations.keys() - results.keys():
        results[campaign] = StoreError(
            f"Too many workers are writing to {campaign!r} at once. Raise sync_seconds."
        )
    return results


def transact(store: Store, campaign: str, operation: Operation) -> Any:
    result = transact_all(store, {campaign: operation})[campaign]
    if isinstance(result, PacerError):
        raise result
    return result
