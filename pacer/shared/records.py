"""All-or-nothing changes to campaigns' stored fields."""

import os
import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import count, islice
from typing import Any, NamedTuple

from pacer._support.events import emit
from pacer._support.yielding import in_turns
from pacer.errors import PacerError, StoreError
from pacer.shared._record import OvertakenError
from pacer.shared._record import Record as Record
from pacer.shared.stores.protocol import REVISION, Store

BATCH = 80
"""Campaigns in one trip to the store. It then costs little beside them, and holds up a waiting bid for about 15 ms."""

_ATTEMPTS = 40
_PAUSE_SECONDS = 0.001  # at most, for each attempt so far, once two have been overtaken
_jitter = random.SystemRandom()  # forked workers would share any other generator's sequence


@cache
def _revisions(_pid: int) -> Iterator[int]:
    """They count up from a random start. Drawing each would let go of the GIL, and wait to get it back."""
    return count(int.from_bytes(os.urandom(12)))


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
            except OvertakenError:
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


def transact_each(store: Store, operations: Mapping[str, Operation]) -> Iterator[tuple[str, Any]]:
    """As `transact_all`, for any number, a batch at a time and in their order."""
    left = iter(operations.items())
    while batch := dict(islice(left, BATCH)):
        results = transact_all(store, batch)
        yield from ((campaign, results[campaign]) for campaign in batch)


def results_of(store: Store, operations: Mapping[str, Operation]) -> dict[str, Any]:
    """It stops after the first batch in which a campaign fails, with an error that names that campaign."""
    results = {}
    for name, result in transact_each(store, operations):
        if isinstance(result, PacerError):
            raise result if name in str(result) else type(result)(f"Campaign {name!r}: {result}")
        results[name] = result
    return results


def transact(store: Store, campaign: str, operation: Operation) -> Any:
    result = transact_all(store, {campaign: operation})[campaign]
    if isinstance(result, PacerError):
        raise result
    return result
