"""When budgets are spent: over a campaign's own auctions, in renewing runs of auctions, or by the log's clock."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from pacer import AgentConfig, Flight
from pacer._agent.calendar import end_of, hours_of, period_count, renewal_key
from pacer._support.text import quote
from pacer.config import renewal_of
from replay.errors import SettingsError
from replay.logs.model import Floats, Log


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


def whole_budget(config: AgentConfig) -> float:
    """The most that an agent can spend in its flight or horizon."""
    flight, renewal = config.flight, renewal_of(config)
    budget, cap = (math.inf if limit is None else limit for limit in (config.budget, config.daily_cap))
    if flight is None or renewal is None:
        return min(budget, cap * (period_count(flight) if flight else 1), 1e100)
    dates = (flight.start.date() + timedelta(day) for day in range(period_count(flight)))
    lengths = Counter(Counter(renewal_key(renewal, day) for day in dates).values())
    most = sum(min(getattr(config, renewal), cap * days) * count for days, count in lengths.items())
    return float(min(most, budget, 1e100))


class Timetable(NamedTuple):
    """Progress is the traffic expected so far, in any unit; it is linear between the `times`."""

    times: list[float]
    progress: list[float]
    period_starts: list[float]
    """Where each budget period begins, and then the flight's end."""


def timetable(flight: Flight, renewal: str | None = None) -> Timetable:
    start, end = flight.start.timestamp(), end_of(flight)
    if not (renewal or isinstance(flight.traffic, tuple)):
        return Timetable([start, end], [0, end - start], [start, end])
    peak = max(flight.traffic) if isinstance(flight.traffic, tuple) else 1.0
    table, today = Timetable([start], [0], [start]), flight.start.date()
    last_day = today + timedelta(period_count(flight) - 1)
    for local, weight, until in hours_of(flight):
        if today < local.date() <= last_day:
            if renewal_key(renewal, today) != renewal_key(renewal, local.date()):
                table.period_starts.append(table.times[-1])
            today = local.date()
        table.progress.append(table.progress[-1] + weight / peak * (until - table.times[-1]))
        table.times.append(until)
    table.period_starts.append(end)
    return table


def periods_passed(flight: Flight, renewal: str | None, pace: float, times: Floats) -> Floats:
    """How many budgets are due by each time, going by the traffic expected."""
    table = timetable(flight, renewal)
    starts = np.interp(table.period_starts, table.times, table.progress)
    passed: Floats = np.interp(np.interp(times, table.times, table.progress), starts, np.arange(len(starts)))
    due: Floats = passed // 1 + np.minimum(passed % 1 * min(pace, 1e100), 1.0)
    return due
