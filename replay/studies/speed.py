"""The latency of single calls, as a Python caller sees it, and the speed of the replay loop."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from time import perf_counter_ns
from typing import NamedTuple

import numpy as np

from pacer import Agent, Fleet, Flight
from replay.logs.synthetic import synthetic_market
from replay.runner import run

_CAMPAIGNS, _CANDIDATES = 10_000, 100


class Latency(NamedTuple):
    """Nanoseconds. Each includes the cost of the timer, which is measured as a call of its own."""

    call: str
    p50: float
    p99: float
    p99_9: float


def _percentiles(name: str, timed_call: Callable[[float], int], samples: int) -> Latency:
    values = np.random.default_rng(0).uniform(0.5, 1.5, samples + samples // 10).tolist()
    nanoseconds = [timed_call(value) for value in values][-samples:]
    return Latency(name, *np.percentile(nanoseconds, [50, 99, 99.9]).tolist())


def measure_latency(samples: int = 200_000) -> list[Latency]:
    now = datetime.now(UTC)
    flight = Flight(now, now + timedelta(days=1))
    counted, timed, fleet = Agent(1e9, 10**10), Agent(1e9, flight=flight), Fleet()
    handles = np.array([fleet.add(str(number), budget=100.0, flight=flight) for number in range(_CAMPAIGNS)])
    rng = np.random.default_rng(0)

    def timer(value: float) -> int:
        started = perf_counter_ns()
        return perf_counter_ns() - started

    def bid_and_observe(value: float) -> int:
        spend = 0.3 * (value > 1.2)
        started = perf_counter_ns()
        counted.bid(value)
        counted.observe(spend)
        return perf_counter_ns() - started

    def reserve_and_settle(value: float) -> int:
        started = perf_counter_ns()
        if hold := timed.reserve(value):
            timed.settle(hold.id, 1e-6)
        return perf_counter_ns() - started

    def price_candidates(value: float) -> int:
        candidates, values = rng.choice(handles, _CANDIDATES), np.full(_CANDIDATES, value)
        started = perf_counter_ns()
        fleet.prices(candidates, values)
        return perf_counter_ns() - started

    return [
        _percentiles("the timer alone", timer, samples),
        _percentiles("bid + observe", bid_and_observe, samples),
        _percentiles("reserve + settle, on the system clock", reserve_and_settle, samples),
        _percentiles(
            f"fleet.prices, {_CANDIDATES} of {_CAMPAIGNS:,} campaigns", price_candidates, samples // 10 + 1
        ),
    ]


class ReplaySpeed(NamedTuple):
    market: str
    bids_per_second: float


def measure_replay(auctions: int = 200_000) -> list[ReplaySpeed]:
    """The best of three runs of each."""
    speeds = []
    for campaigns, bidders in ((48, 48), (1000, 8)):
        market = synthetic_market(auctions, campaigns, bidders)
        for kind in ("second-price", "gsp"):
            runs = [run(*market, auction=kind, welfare_gap=1e3, trace_points=1) for _ in range(3)]
            speed = market.log.rows / min(result.seconds.replay for result in runs)
            speeds.append(ReplaySpeed(f"{bidders} of {campaigns:,} campaigns, {kind}", speed))
    return speeds
