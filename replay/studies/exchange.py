"""A simulated exchange that treats a live agent as a real one would: late bills, repeats, and silent losses."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pacer import Agent, Flight, Status
from pacer._agent.calendar import end_of
from replay.auction import AuctionKind
from replay.engine.periods import timetable, whole_budget
from replay.errors import SettingsError
from replay.logs.model import AuctionLog, Floats
from replay.markets import market_of
from replay.runner import run


@dataclass(frozen=True, eq=False)
class ExchangeResult:
    status: Status
    """The agent's own figures, once the last bill is in."""
    budget: float
    """For the whole flight, as it stood at the end."""
    value: float
    best_value: float
    """What the best fixed multiplier would have won with that budget."""
    plan_distance: float
    """The widest gap between spend and plan at the end of any hour, as a share of the budget."""
    hours: pl.DataFrame
    """At the end of each `hour`: its `auctions`, and the period's `spend`, `planned` and `multiplier`."""


def spread(auctions: int, flight: Flight, seed: int = 0) -> Floats:
    """Random times for this many auctions, in order, that follow the flight's traffic."""
    table = timetable(flight)
    progress = np.sort(np.random.default_rng(seed).uniform(0, table.progress[-1], auctions))
    times: Floats = np.interp(progress, table.progress, table.times)
    return times


def simulate_exchange(
    agent: Agent,
    log: AuctionLog,
    *,
    times: ArrayLike | None = None,
    first_price: bool = False,
    bill_delay: float = 50.0,
    repeat_share: float = 0.05,
    seed: int = 0,
    each_hour: Callable[[int, float], None] | None = None,
) -> ExchangeResult:
    """Run one campaign's log, with its market prices, through an agent that has a flight.

    The auctions come at `times`, by default at random along the flight's traffic. Each bill comes up to
    `bill_delay` seconds late, and `repeat_share` of them come twice. `each_hour(hour, now)` may change the agent.
    """
    flight = agent.config.flight
    if flight is None or flight.end is None:
        raise SettingsError(
            "The simulated exchange runs on clock time, so the agent needs a flight with an end."
        )
    if log.has_outcomes and seed >= 0:
        log = next(
            market_of(log, "first-price" if first_price else "second-price", None, "estimate", seed)[
                0
            ].batches()
        )
    if len(log.campaign_ids) != 1 or (log.market_price is None and log.floor is None):
        raise SettingsError(
            "The simulated exchange needs the log of one campaign, with a market_price or floor."
        )
    if agent.config.bid_shading and not first_price:
        raise SettingsError("bid_shading is for first-price auctions. Add --auction first-price.")
    if not (0 <= bill_delay < math.inf and 0 <= repeat_share <= 1 and seed >= 0):
        raise SettingsError(
            "The bill delay and the seed must be 0 or more, and the repeat share from 0 to 1."
        )
    arrivals = spread(log.auctions, flight, seed) if times is None else np.asarray(times, np.float64)
    if arrivals.shape != (log.auctions,) or not (np.diff(arrivals) >= 0).all():
        raise SettingsError(f"times must be {log.auctions:,} epoch seconds in order, one for each auction.")

    rng = np.random.default_rng([seed, 1])
    delays = rng.uniform(0, bill_delay, (log.auctions, 2))
    copies = 1 + (rng.random(log.auctions) < repeat_share)
    moments, values, prices = arrivals.tolist(), log.value.tolist(), log._reserve.tolist()
    bills: list[tuple[float, int, float]] = []

    def deliver(until: float) -> None:
        while bills and bills[0][0] <= until:
            due, hold_id, spend = heapq.heappop(bills)
            agent.settle(hold_id, spend, now=due)

    hours: list[tuple[int, int, float, float, float]] = []
    start, won, done, distance = flight.start.timestamp(), 0.0, 0, 0.0
    while flight is not None and start + 3600 * len(hours) < end_of(flight):
        # Just short of the hour, so that a day's last hour still belongs to it.
        now = math.nextafter(min(start + 3600 * (len(hours) + 1), end_of(flight)), -math.inf)
        stop = int(np.searchsorted(arrivals, now, "right"))
        for auction in range(done, stop):
            deliver(moments[auction])
            hold = agent.reserve(values[auction], now=moments[auction])
            if hold is not None and hold.price >= prices[auction]:
                won += values[auction]
                for delay in delays[auction, : copies[auction]].tolist():
                    spend = hold.price if first_price else prices[auction]
                    heapq.heappush(bills, (moments[auction] + delay, hold.id, spend))
        deliver(now)
        status = agent.status(now)
        hours.append((len(hours) + 1, stop - done, status.period_spent, status.planned, status.multiplier))
        distance = max(
            distance, abs(status.period_spent - status.planned) / status.budget if status.budget else 0
        )
        if each_hour is not None:
            each_hour(len(hours), now)
        done, flight = stop, agent.config.flight
    deliver(math.inf)

    budget = whole_budget(agent.config)
    kind: AuctionKind = "first-price" if first_price else "second-price"
    best = run(log, budget=budget, auction=kind, min_auctions=0).campaigns["best_value"][0] if budget else 0.0
    frame = pl.DataFrame(hours, ["hour", "auctions", "spend", "planned", "multiplier"], orient="row")
    return ExchangeResult(agent.status(now), budget, won, best, distance, frame)
