"""Budget pacing for ad auctions: one `Agent` per campaign."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pacer._core import Agent, Hold
from pacer._support.gil import require_gil as _require_gil
from pacer.config import AgentConfig
from pacer.errors import AmountError, PacerError, SnapshotError, StoreError, UnknownHoldError, UsageError
from pacer.flight import Flight
from pacer.status import Settlement, Status

if TYPE_CHECKING:
    from pacer.fleet import Fleet
    from pacer.recorder import Recorder
    from pacer.shared import SharedAgent, SharedFleet

_require_gil()

__version__ = "0.3.0"

__all__ = [
    "Agent",
    "AgentConfig",
    "AmountError",
    "Fleet",
    "Flight",
    "Hold",
    "PacerError",
    "Recorder",
    "Settlement",
    "SharedAgent",
    "SharedFleet",
    "SnapshotError",
    "Status",
    "StoreError",
    "UnknownHoldError",
    "UsageError",
]

# Loaded on first use, so that a program with one agent does not wait for numpy.
_LAZY = {
    "Fleet": "pacer.fleet",
    "Recorder": "pacer.recorder",
    "SharedAgent": "pacer.shared",
    "SharedFleet": "pacer.shared",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module 'pacer' has no attribute {name!r}")
        return getattr(import_module(_LAZY[name]), name)
