"""How much a log has of each campaign's flight and of its budget's periods, and so how much of the money it gets."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta, tzinfo
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pacer import Flight
from pacer._agent.calendar import hours_of, period_count, renewal_key
from replay.engine.periods import WHOLE, Ends, Part
from replay.flights import flight_of
from replay.logs.model import AuctionLog, Floats, Log, changed

_HOUR, _DAY = 3600, 86_400
_BINS = 96  # of a day: a quarter of an hour, which every zone's offset is a multiple of
_MONDAY = 4 * _DAY  # the first of 1970
# A log reaches a midnight, or an end of a flight, if so little traffic would be expected in between:
_FEW_AUCTIONS = 5  # by chance, a gap is this many times the usual once in 150
_SMALL_SHARE = 0.02  # of the log or of a day, which is less than pacing itself is out by


class Cover(NamedTuple):
    flight: Flight | None
    """What is replayed of it. None if that is nothing, or has no hour in which it may bid."""
    share: float = 0.0
    """Of a total budget."""
    part: Part = WHOLE


class Coverage:
    """`flight` runs from the log's first auction to its last."""

    def __init__(self, log: Log, flight: Flight) -> None:
        assert flight.end is not None
        self._log, self.flight, self._first, self._last = log, flight, flight.start, flight.end
        self._covers: dict[object, Cover] = {}

    def of(self, campaign: str, dates: Mapping[str, Any], renewal: str | None, capped: bool) -> Cover:
        """`dates` are the cells of its row that make a flight."""
        key = (tuple(dates.items()), renewal, capped)
        if key not in self._covers:
            self._covers[key] = self._cover(campaign, dates, renewal, capped)
        return self._covers[key]

    def _cover(self, campaign: str, dates: Mapping[str, Any], renewal: str | None, capped: bool) -> Cover:
        long_ago = self._first - timedelta(days=36_500)  # so that an end before the log is no error
        zone_name = getattr(self._first.tzinfo, "key", None)
        own = flight_of(campaign, dates, (), None, zone_name, long_ago) if dates else self.flight
        zone, traffic = own.start.tzinfo, own.traffic or self.flight.traffic
        start = own.start.timestamp() if "start" in dates else -math.inf
        end = own.end.timestamp() if own.end and "end" in dates else math.inf
        first, last = max(start, self._first.timestamp()), min(end, self._last.timestamp())
        if first >= last:
            return Cover(None)
        reach = self._reach(first, last, start, end, zone)
        # With dates of its own it has the flight of the live campaign, if the log has all of that.
        first, last = reach[0] if "start" in dates else first, reach[1] if "start" in dates else last
        ending = own.end if last == end else datetime.fromtimestamp(last, zone)
        flight = Flight(datetime.fromtimestamp(first, zone), ending, traffic)
        if isinstance(traffic, tuple) and not any(weight for _, weight, _ in hours_of(flight)):
            return Cover(None)
        progress = self._progress(flight)

        def share(begins: float, ends: float) -> float:
            """Of the time between these that lies in its flight."""
            begins, ends = max(begins, start), min(ends, end)
            whole = progress(ends) - progress(begins)
            covered = progress(min(ends, reach[1])) - progress(max(begins, reach[0]))
            return min(max(covered / whole, 0.0), 1.0) if whole > 0 else 1.0

        def ends_of(renewal: str) -> Ends:
            days = flight.start.date(), flight.start.date() + timedelta(period_count(flight) - 1)
            opening, closing = (_period(day, renewal, zone) for day in days)
            return Ends(share(*opening), 1.0 if closing == opening else share(*closing))

        part = Part(
            ends_of(renewal) if renewal else Ends(),
            ends_of("daily_budget") if capped or renewal == "daily_budget" else Ends(),
        )
        total = share(start if "start" in dates else reach[0], end if "end" in dates else reach[1])
        return Cover(flight, total, part)

    def _reach(
        self, first: float, last: float, start: float, end: float, zone: tzinfo | None
    ) -> tuple[float, float]:
        """The time that the log is taken to have, since its traffic need not begin or end on the stroke."""
        days = (datetime.fromtimestamp(moment, zone).date() for moment in (first, last - 1e-3))
        (dawn, _), (_, dusk) = (_period(day, "daily_budget", zone) for day in days)
        dawn, dusk = max(dawn, start), min(dusk, end)
        expected = partial(_cumulative, self._rates, _DAY / _BINS)
        slack = max(_FEW_AUCTIONS, _SMALL_SHARE * (expected(min(last, first + _DAY)) - expected(first)))
        return (
            dawn if expected(first) - expected(dawn) <= slack else first,
            dusk if expected(dusk) - expected(last) <= slack else last,
        )

    def _progress(self, flight: Flight) -> Callable[[float], float]:
        """The plan's, in any unit."""
        if flight.traffic == "learn" and self._rates.any():
            return partial(_cumulative, self._rates, _DAY / _BINS)
        if not isinstance(flight.traffic, tuple):
            return float
        weights = np.array(flight.traffic) / max(flight.traffic)

        def progress(moment: float) -> float:
            offset = datetime.fromtimestamp(moment, flight.start.tzinfo).utcoffset() or timedelta()
            return _cumulative(weights, _HOUR, moment + offset.total_seconds() - _MONDAY)

        return progress

    @cached_property
    def _rates(self) -> Floats:
        """Of the log's distinct times, for each second of each part of a day in UTC. Under a day, they are even."""
        first, last = self._first.timestamp(), self._last.timestamp()
        counts, width = np.zeros(_BINS), _DAY / _BINS
        for batch in self._log.batches():
            assert batch.time is not None
            distinct = batch.time[np.diff(batch.time, prepend=-np.inf) > 0]
            counts += np.bincount((distinct / width).astype(np.int64) % _BINS, minlength=_BINS)
        if last - first < _DAY:
            return np.full(_BINS, (counts.sum() - 1) / (last - first))
        seconds = [_cumulative(one, width, last) - _cumulative(one, width, first) for one in np.eye(_BINS)]
        rates: Floats = counts / seconds
        return rates


def _cumulative(rates: Floats, seconds: float, moment: float) -> float:
    """From 1970 on, where each rate lasts for so many `seconds` and then they repeat."""
    cycles, within = divmod(moment / seconds, len(rates))
    at = min(int(within), len(rates) - 1)
    return float(seconds * (cycles * rates.sum() + rates[:at].sum() + rates[at] * (within - at)))


def _period(day: date, renewal: str, zone: tzinfo | None) -> tuple[float, float]:
    """When the budget of this day begins and ends."""
    near = (day + timedelta(offset) for offset in range(-31, 32))
    same = [other for other in near if renewal_key(renewal, other) == renewal_key(renewal, day)]
    begins, ends = (datetime.combine(own, time(), zone) for own in (same[0], same[-1] + timedelta(1)))
    return begins.timestamp(), ends.timestamp()


def in_flights(log: Log, flights: Sequence[Flight]) -> Log:
    """An auction is worth nothing to a campaign outside its flight, so that no benchmark buys it."""
    starts, ends = np.array(
        [(own.start.timestamp(), (own.end or own.start).timestamp()) for own in flights]
    ).T
    return changed(log, partial(_worthless_outside, starts, ends), log.logged_spend)


def _worthless_outside(starts: Floats, ends: Floats, batches: Iterator[AuctionLog]) -> Iterator[AuctionLog]:
    for batch in batches:
        assert batch.time is not None
        times = batch.time.repeat(np.diff(batch.starts))
        inside = (starts[batch.campaign] <= times) & (times < ends[batch.campaign])
        yield replace(batch, value=batch.value * inside)
