"""Budget pacing for ad auctions: one `Agent` per campaign."""

from pacer._core import Agent
from pacer.config import AgentConfig
from pacer.errors import AmountError, PacerError, UsageError

__all__ = ["Agent", "AgentConfig", "AmountError", "PacerError", "UsageError"]
