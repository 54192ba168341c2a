"""Brings a campaign's stored records from each old version to the next. docs/architecture.md says how to add a step.

The first write by a newer release raises the header's version, in the same atomic write as all else. An older
worker refuses that header, so it never writes again, and can spend only the lease that the books already count.
A step must therefore keep every lease and every total.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

Stored = dict[str, Any]


class Step(NamedTuple):
    header: Callable[[Stored], Stored]
    worker: Callable[[Stored], Stored]


def _worker_from_1(worker: Stored) -> Stored:
    """Its activity fed a controller that is gone, and its forwarded notices had no value or least winning bid."""
    inbox, losses = (
        [[*bill, -1.0, -1.0] for bill in worker["inbox"]],
        [[lost, -1.0] for lost in worker["losses"]],
    )
    return worker | {"activity": [], "inbox": inbox, "losses": losses}


STEPS = [
    # 1 to 2: the planner is a snapshot of version 2. The header's new keys all start empty.
    Step(header=dict, worker=_worker_from_1),
]
VERSION = len(STEPS) + 1


def current_header(stored: Stored) -> Stored:
    for step in STEPS[stored["version"] - 1 :]:
        stored = step.header(stored)
    return stored | {"version": VERSION}


def current_worker(stored: Stored) -> Stored:
    """A worker's record is brought up to date when it is next used, which may be long after its header was."""
    for step in STEPS[stored.get("version", 1) - 1 :]:
        stored = step.worker(stored) | {"outdated": True}
    return stored | {"version": VERSION}
