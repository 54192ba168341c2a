"""When budgets are spent: over a campaign's own auctions, in renewing runs of auctions, or by the log's clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from pacer import Flight
from pacer._support.text import quote
from replay.errors import SettingsError
from replay.logs.model import Log


@dataclass(frozen=True)
class Timing:
    clock: bool = False
    bill_delay: float = 0.0
    timezone: str = "UTC"
    traffic: Sequence[float] | Literal["learn"] | None = None
    renew_every: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.bill_delay < 1e9:
            raise SettingsError(
                f"The bill delay must be a number of seconds, 0 or more, not {self.bill_delay}."
            )
        if self.renew_every is not None and (self.clock or self.renew_every < 1 or self.renew_every % 1):
            raise SettingsError(
                "--renew-every takes a number of auctions, and only in a replay that is not on clock time."
            )
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise SettingsError(
                f"No time zone {quote(self.timezone)}. Give one such as Europe/Paris."
            ) from None

    def flight(self, log: Log) -> Flight:
        """From the whole second of the log's first auction until just after its last."""
        first, last = math.inf, -math.inf
        for batch in log.batches():
            if batch.time is None:
                raise SettingsError(
                    'Clock time needs a log with a "time" column. Without one, try --renew-every.'
                )
            if not (np.diff(batch.time, prepend=last) >= 0).all():
                raise SettingsError(
                    "On clock time the auctions must be in order of time, as read_log puts them."
                )
            first, last = min(first, batch.time[0]), max(last, batch.time[-1])
        try:
            start, end = (
                datetime.fromtimestamp(at, ZoneInfo(self.timezone)) for at in (first // 1, last // 1 + 1)
            )
            return Flight(start, end, self.traffic)
        except (ValueError, OverflowError, OSError) as error:
            raise SettingsError(f"Cannot pace from time {first:g} to {last:g}: {error}") from None

    def periods(self, auctions: int) -> float:
        """How many budgets a log gets. A short last period gets its share of one."""
        return max(auctions / (self.renew_every or auctions), 1.0)
