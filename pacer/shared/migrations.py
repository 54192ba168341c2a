"""Brings a campaign's stored records from each old version to the next. docs/architecture.md says how to add a step.

The first write by a newer release raises the header's version, in the same atomic write as all else. An older
worker refuses that header, so it never writes again, and can spend only the lease that the books already count.
A step must therefore keep every lease and every total.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pacer.errors import StoreError

Stored = dict[str, Any]


class Step(NamedTuple):
    header: Callable[[Stored], Stored]
    worker: Callable[[Stored], Stored]


def _header_from_1(header: Stored) -> Stored:
    return {"lapsing": {}, "retired": False, "deleted": False, "buried_epoch": None} | header


def _worker_from_1(worker: Stored) -> Stored:
    """Its forwarded notices had no value or least winning bid."""
    inbox, losses = (
        [[*bill, -1.0, -1.0] for bill in worker["inbox"]],
        [[lost, -1.0] for lost in worker["losses"]],
    )
    return {"closed": False, "next_within": 0.0} | worker | {"inbox": inbox, "losses": losses}


def _header_from_2(header: Stored) -> Stored:
    """The terms, money and forecasts were one snapshot, and the timers were in the header."""
    lapsing = [(due, int(number), 0.0) for number, due in header["lapsing"].items()]
    departed = [(due, number, 0.0) for due, number in header["departed"]]
    counts = ("terms_number", "corrections", "grants", "shortfalls")
    return (
        header
        | dict.fromkeys(counts, 0)
        | dict.fromkeys(("terms_time", "confirmed_time", "largest_value"), 0.0)
        | {
            "epoch": int(header["epoch"], 16) >> 8,
            "generation": (header["buried_epoch"] is not None) + header["deleted"],
            "needs_person": header["halted"],
            "auction_time": -math.inf,
            "lapsing": lapsing,
            "departed": departed,
            "next_lapse": min(lapsing, default=[math.inf])[0],
            "next_departure": min(departed, default=[math.inf])[0],
        }
    )


def _worker_from_2(worker: Stored) -> Stored:
    """Its activity is dropped, since it will never report again."""
    return worker | {"grants": 0, "shortfalls": 0}


STEPS = [Step(_header_from_1, _worker_from_1), Step(_header_from_2, _worker_from_2)]
VERSION = len(STEPS) + 1


def refuse_newer(campaign: str, version: int) -> None:
    if not 0 < version <= VERSION:
        raise StoreError(
            f"Campaign {campaign!r} is stored in format version {version}, "
            f"and this release reads up to {VERSION}. Upgrade budget-pacer here."
        )


def current_header(stored: Stored) -> Stored:
    for step in STEPS[stored["version"] - 1 :]:
        stored = step.header(stored)
    return stored


def current_worker(stored: Stored) -> Stored:
    """A worker's record is brought up to date when it is next used, which may be long after its header was."""
    for step in STEPS[stored.get("version", 1) - 1 :]:
        stored = step.worker(stored)
    return stored | {"outdated": True}
