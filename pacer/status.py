"""What an agent reports."""

from datetime import date
from enum import Enum
from typing import Literal, NamedTuple

OFF_PLAN_SHARE = 0.03  # of the budget: more than a healthy campaign strays

Reason = Literal[
    "supply",
    "outbid",
    "outranked",
    "group",
    "holds",
    "limit",
    "bills",
    "unbilled",
    "max_multiplier",
    "overspent",
]
Cause = Literal["late_bills", "over_bid_bills", "partial_holds", "budget_cut", "correction"]


class Settlement(Enum):
    """Which case a bill was. All but `REPEATED` are booked."""

    BOOKED = "booked"
    """In time, and no more than the bid."""
    REPEATED = "repeated"
    """Already booked, so ignored."""
    LATE = "late"
    """Its hold had expired or been released."""
    OVER_BID = "over_bid"
    FORGOTTEN = "forgotten"
    """So late that the agent no longer knows whether it is a repeat. It is counted as late."""
    PENDING = "pending"
    """Waiting in this process to go to the store, where it must be before its hold expires."""


class Status(NamedTuple):
    """An agent's figures at one moment."""

    state: Literal["waiting", "running", "paused", "exhausted", "ended", "offline", "halted"]
    """The last two are a shared agent's: its store is down, or has lost writes or been restored."""
    day: date | None
    """With a budget that renews, the first local date of what `budget`, `period_spent` and `planned` are about."""
    budget: float
    """math.inf for a member of a group that has none of its own."""
    period_spent: float
    """The day's, week's or month's spend with a budget that renews; else the same as `spent`."""
    planned: float
    """What `period_spent` would be if spend had followed the plan."""
    spent: float
    held: float
    leased: float
    """What a shared agent has of the budget, held or free; 0 for any other."""
    remaining: float
    overspend: float
    """How far bills have gone past the budget, or past each day's, week's or month's."""
    multiplier: float
    auctions: int
    bids: int
    wins: int
    late_bills: int
    repeated_bills: int
    over_bid_bills: int
    reason: Reason | None = None
    """Why spend is off its plan; None if it is not. docs/symptoms.md says what to do about each."""
    pending: float = 0.0
    """On a flight, an estimate of what is spent but not yet billed, of the same period as `period_spent`."""
    bill_delay: float = 0.0
    """On a flight, the mean seconds from a bid to its bill."""
    forecast: float = 0.0
    """What `period_spent` is expected to come to."""
    held_back_by: str | None = None
    """The group that stops its bids, or that makes them lower than its own terms would."""
    overspend_cause: Cause | None = None
    """While it is overspent, what took it past its budget, if that is known."""
