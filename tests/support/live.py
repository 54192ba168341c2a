"""Random live campaigns, and a plain exchange to run them on. Losses are silent, and bills come late."""

import heapq
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from pacer import Agent, Flight
from tests.support.markets import START, T0

HOUR, DAY = 3600, 86_400
_HOURS = np.arange(168)
CURVES = {
    "flat": np.ones(168),
    "daily": (1.15 - np.cos((_HOURS - 3) * np.pi / 12)) * np.where(_HOURS < 120, 1.0, 0.7),
    "office": 1.0 * (_HOURS % 24 >= 9) * (_HOURS % 24 < 17),
    "weekdays": 1.0 * (_HOURS < 120),
}


@dataclass(frozen=True)
class Scenario:
    hours: float = 24
    auctions: int = 40_000
    demand: float = 10
    """What bidding the full value would cost, in budgets."""
    budget: str = "total"
    """Or "daily", or "capped": a total with a daily cap of 1.5 times an even day."""
    curve: str = "flat"
    told: str | None = None
    """Or "learn", or "weights" for the curve's own."""
    delay: tuple[float, float] = (0, 5)
    first_price: bool = False
    edit_seconds: float | None = None
    """This often, the budget is set anew, a thousandth up or down."""
    outage: tuple[float, float] | None = None
    """From and until these shares of the flight, there is no auction."""
    shift: float = 1
    """Prices are multiplied by this from half way."""
    spread: float = 0.8
    """The σ of log value, and of log price."""
    settings: dict = field(default_factory=dict)
    seed: int = 0


class Market(NamedTuple):
    time: np.ndarray
    value: np.ndarray
    price: np.ndarray
    delay: np.ndarray
    budget: float

    def only(self, auctions):
        return Market(*(column[auctions] for column in self[:4]), self.budget)


class Score(NamedTuple):
    value: float
    """As a share of the best fixed multiplier's. What is bought past a budget does not count."""
    spent: float
    peak: float
    """The most that a day or the flight owes, as a share of its budget or cap."""
    wins: float
    """In a day, or in the flight."""


def market_of(scenario, real=None):
    """`real` is rows of (price, click rate) to draw from, in place of log-normals."""
    rng, count, seconds = np.random.default_rng(scenario.seed), scenario.auctions, scenario.hours * HOUR
    weights = np.resize(CURVES[scenario.curve], int(np.ceil(scenario.hours)))
    time = np.sort(
        rng.choice(len(weights), count, p=weights / weights.sum()) * HOUR
        + rng.uniform(0, min(seconds, HOUR), count)
    )
    if scenario.outage:
        time = time[(time < scenario.outage[0] * seconds) | (time > scenario.outage[1] * seconds)]
    value, price = rng.lognormal(0, scenario.spread, (2, len(time)))
    if real is not None:
        drawn = rng.choice(real, len(time))
        value, price = drawn[:, 1] + 1e-9, (drawn[:, 0] + 1) * price**0.05
    value *= 2 * price.mean() / value.mean()
    price *= np.where(time > seconds / 2, scenario.shift, 1)
    full = (value if scenario.first_price else price)[value >= price].sum()
    days = scenario.hours / 24 if scenario.budget == "daily" else 1
    return Market(
        T0 + time, value, price, rng.uniform(*scenario.delay, len(time)), full / scenario.demand / days
    )


def terms_of(scenario, budget):
    traffic = CURVES[scenario.curve] if scenario.told == "weights" else scenario.told
    terms = {"daily_budget" if scenario.budget == "daily" else "budget": budget}
    if scenario.budget == "capped":
        terms["daily_cap"] = 1.5 * budget * 24 / scenario.hours
    return (
        terms
        | {"flight": Flight(START, START + timedelta(hours=scenario.hours), traffic)}
        | scenario.settings
    )


def edits_of(scenario, market):
    """Each is the index of the auction that it comes before, and a function of the agent and the time."""
    name = "daily_budget" if scenario.budget == "daily" else "budget"
    if not scenario.edit_seconds:
        return []
    turns, firsts = np.unique((market.time - T0) // scenario.edit_seconds, return_index=True)
    return [
        (first, partial(_set_budget, {name: market.budget * (1 - 0.001 * ((turn + 1) % 2))}))
        for turn, first in zip(turns.tolist(), firsts.tolist(), strict=True)
    ]


def _set_budget(terms, agent, now):
    agent.set_budget(**terms, now=now)


def run(scenario, market, agent, each=None, events=()):
    """What the agent comes to owe for each auction. `each(index, now)` is called before every one.

    `events` are more of what `edits_of` gives.
    """
    owed, bills = np.zeros(len(market.time)), []
    events = sorted([*edits_of(scenario, market), *events], key=itemgetter(0))[::-1]
    for index, (now, value, price, delay) in enumerate(
        zip(*(column.tolist() for column in market[:4]), strict=True)
    ):
        while bills and bills[0][0] <= now:
            due, hold_id, spend = heapq.heappop(bills)
            agent.settle(hold_id, spend, now=due)
        while events and events[-1][0] <= index:
            events.pop()[1](agent, now)
        if each:
            each(index, now)
        if (hold := agent.reserve(value, now=now)) and hold.price >= price:
            owed[index] = spend = hold.price if scenario.first_price else price
            heapq.heappush(bills, (now + delay, hold.id, spend))
    return owed


def best_fixed(value, price, budget, first_price=False):
    """The most value that one multiplier wins within the budget, and that multiplier."""
    order = np.argsort(price / value)
    shading, won = (value / price)[order], value[order].cumsum()
    fits = (shading >= 1) & ((won / shading if first_price else price[order].cumsum()) <= budget)
    return (won[fits][-1], shading[fits][-1] - 1) if fits.any() else (0.0, 0.0)


def score_of(scenario, market, owed):
    day = ((market.time - T0) // DAY).astype(int)
    periods = [day == number for number in np.unique(day)] if scenario.budget == "daily" else [day >= 0]
    won = best = 0.0
    for rows in periods:
        within = (owed[rows] > 0) & (owed[rows].cumsum() <= market.budget * (1 + 1e-9))
        won += market.value[rows][within].sum()
        best += best_fixed(market.value[rows], market.price[rows], market.budget, scenario.first_price)[0]
    shares = np.array([owed[rows].sum() for rows in periods]) / market.budget
    cap = terms_of(scenario, market.budget).get("daily_cap", np.inf)
    peak = max(shares.max(), np.bincount(day, owed).max() / cap)
    return Score(won / best, np.minimum(shares, 1).mean(), peak, (owed > 0).sum() / len(periods))


def play(scenario):
    market = market_of(scenario)
    return score_of(scenario, market, run(scenario, market, Agent(**terms_of(scenario, market.budget))))


def random_scenario(seed, most_auctions=400_000):
    """A campaign whose owner has followed the docs: holds that outlast its bills, and automatic ones where many
    bids would be open at once."""
    rng = np.random.default_rng([seed, 1])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    hours = pick(1 / 6, 1, 6, 24, 24, 72, 168, 336, 720)
    budget = pick("total", "daily", "daily", "capped") if hours > 24 else "total"
    periods, period_seconds = (hours / 24, DAY) if budget == "daily" else (1, hours * HOUR)
    longest = pick(*(delay for delay in (1, 5, 50, 600, 1800, 6 * HOUR) if delay <= period_seconds / 4))
    demand, wins = 10 ** rng.uniform(0, 2.7), 10 ** rng.uniform(1.5, 4.3)
    curve = (
        pick("flat", "daily", "daily", *["office"] * (hours > 72), *["weekdays"] * (hours > 168))
        if hours >= 24
        else "flat"
    )
    start = rng.uniform(0.1, 0.8)
    scenario = Scenario(
        hours,
        int(np.clip(wins * periods * demand**0.75, 3000, most_auctions)),
        demand,
        budget,
        curve,
        pick(None, "learn", "weights") if hours >= 24 else None,
        (pick(0, 0, 0.5) * longest, longest),
        pick(False, False, True),
        pick(None, None, hours * HOUR / 500),
        pick(None, None, (start, start + min(0.1, 4 / hours))),
        pick(1, 1, 1, 2, 0.5),
        rng.uniform(0.4, 1.2),
        {"hold_seconds": max(60, 1.1 * longest)},
        seed,
    )
    crowded = scenario.settings["hold_seconds"] * demand**0.5 > 0.005 * period_seconds
    return replace(scenario, settings=scenario.settings | {"hold_fraction": "auto" if crowded else 1.0})
