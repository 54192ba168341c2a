"""A budget's periods within a flight, of which a log may have the first and the last only in part."""

import math
from collections.abc import Iterator
from datetime import timedelta
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pacer import AgentConfig, Flight
from pacer._agent.calendar import end_of, hours_of, period_count, renewal_key
from pacer.config import renewal_of
from replay.logs.model import Floats

_TELLING_SHARE = 0.5  # a last period shorter than this, beside the one before, gives a poor warm start


class Ends(NamedTuple):
    """The shares that the first and the last of some periods get of their budgets. A lone period gets both."""

    first: float = 1.0
    last: float = 1.0

    def of(self, count: int) -> list[float]:
        shares = [1.0] * count
        shares[0] = self.first
        shares[-1] *= self.last
        return shares


class Part(NamedTuple):
    """How much a log has of a campaign's periods."""

    renewals: Ends = Ends()
    days: Ends = Ends()


WHOLE = Part()


class Stage(NamedTuple):
    """The terms from one time on."""

    time: float
    config: AgentConfig
    is_brief: bool


class Timetable(NamedTuple):
    """Progress is the traffic expected so far, in any unit; it is linear between the `times`."""

    times: list[float]
    progress: list[float]
    period_starts: list[float]
    """Where each budget period begins, and then the flight's end."""


@lru_cache(64)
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


def periods_passed(flight: Flight, renewal: str | None, pace: float, ends: Ends, times: Floats) -> Floats:
    """How many budgets are due by each time, going by the traffic expected."""
    table = timetable(flight, renewal)
    starts = np.interp(table.period_starts, table.times, table.progress)
    passed = np.interp(np.interp(times, table.times, table.progress), starts, np.arange(len(starts)))
    paced = passed // 1 + np.minimum(passed % 1 * min(pace, 1e100), 1.0)
    due: Floats = np.interp(paced, np.arange(len(starts)), np.cumsum([0, *ends.of(len(starts) - 1)]))
    return due


def whole_budget(config: AgentConfig, part: Part = WHOLE) -> float:
    """The most that an agent can spend in its flight or horizon."""
    flight, renewal = config.flight, renewal_of(config)
    budget, cap = (math.inf if limit is None else limit for limit in (config.budget, config.daily_cap))
    if flight is None:
        return min(budget, 1e100)
    days = list(enumerate(part.days.of(period_count(flight))))
    if renewal is None:
        return min(budget, cap * math.fsum(share for _, share in days), 1e100)
    periods = groupby(days, lambda day: renewal_key(renewal, flight.start.date() + timedelta(day[0])))
    caps = [cap * math.fsum(share for _, share in period) for _, period in periods]
    budgets = (getattr(config, renewal) * share for share in part.renewals.of(len(caps)))
    return min(math.fsum(map(min, budgets, caps)), budget, 1e100)


def stages(config: AgentConfig, part: Part) -> Iterator[Stage]:
    """The first is from the flight's start, and each differs from the one before."""
    if part == WHOLE or config.flight is None:
        yield Stage(-math.inf, config, False)
        return
    renewal, before = renewal_of(config), None
    steps = {
        name: _steps(timetable(config.flight, periods).period_starts[:-1], ends)
        for name, periods, ends in (
            (renewal, renewal, part.renewals),
            ("daily_cap", "daily_budget", part.days),
        )
        if name is not None and getattr(config, name) is not None
    }
    for time in sorted({config.flight.start.timestamp()}.union(*steps.values())):
        shares = {name: own[max(at for at in own if at <= time)] for name, own in steps.items()}
        if shares != before:
            amounts = {name: _share_of(getattr(config, name), share) for name, share in shares.items()}
            brief = bool(before and renewal and shares[renewal] < _TELLING_SHARE * before[renewal])
            yield Stage(time, config.model_copy(update=amounts), brief)
        before = shares


def _steps(starts: list[float], ends: Ends) -> dict[float, float]:
    """The share from each time at which it may change."""
    shares = ends.of(len(starts))
    return {starts[at]: shares[at] for at in (0, min(1, len(starts) - 1), -1)}


def _share_of(amount: float, share: float) -> float:
    return amount * share if amount * share >= 1e-100 else 0.0
