"""A day's market for four campaigns, named 0 to 3, and what hindsight would buy in it."""

from collections import deque
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from tests.support.markets import T0, flight_of

DAY = 86_400


class Auctions(NamedTuple):
    time: np.ndarray
    value: np.ndarray
    price: np.ndarray
    campaign: np.ndarray

    def until(self, seconds):
        return Auctions(*(column[self.time < seconds] for column in self))


def market(count=30_000, seed=0):
    """Each auction is for one campaign, and the first values them most. A price is about 1."""
    draw = np.random.default_rng(seed)
    (value, price), campaign = draw.lognormal([[0.7], [-0.1]], 0.6, (2, count)), draw.integers(0, 4, count)
    return Auctions(
        np.sort(draw.random(count)) * DAY, value * np.array([1.5, 1.2, 1, 0.8])[campaign], price, campaign
    )


def trade(fleets, auctions, bill_seconds=10, sync_seconds=None):
    """What each auction cost. Auctions go to the fleets in turn, and each bill to the next."""
    paid, bills, synced = np.zeros(len(auctions.time)), deque(), -np.inf
    for index, (time, value, price, campaign) in enumerate(
        zip(*(each.tolist() for each in auctions), strict=True)
    ):
        while bills and bills[0][0] <= time:
            due, agent, *bill = bills.popleft()
            agent.settle(*bill, T0 + due)
        agent, other = (fleets[(index + step) % len(fleets)][str(campaign)] for step in (0, 1))
        if (hold := agent.reserve(value, T0 + time)) and hold.price >= price:
            paid[index] = price
            bills.append((time + bill_seconds, other, hold.id, price))
        if sync_seconds and time >= synced + sync_seconds:
            synced = time
            for fleet in fleets:
                fleet.sync()
    for due, agent, *bill in bills:
        agent.settle(*bill, T0 + due)
    return paid


def add_nested(fleet, **settings):
    """The first campaign has a budget of its own, and the next two share a smaller group's."""
    settings.setdefault("flight", flight_of(24))
    fleet.add_group("all", budget=2000.0, **settings)
    fleet.add_group("some", budget=500.0, group="all", **settings)
    fleet.add("0", budget=400.0, group="all", **settings)
    for name in "123":
        fleet.add(name, group="all" if name == "3" else "some")
    return fleet


def nested_limits():
    """Each is the auctions that it covers, and its money."""
    who = market().campaign
    return [(who == 0, 400), (np.isin(who, (1, 2)), 500), (who >= 0, 2000)]


@cache
def best_nested_value():
    auctions, limits = market(), nested_limits()
    costs = np.array([auctions.price * covers for covers, _ in limits])
    return -linprog(
        -auctions.value, costs, [money for _, money in limits], bounds=(0, 1), method="highs-ipm"
    ).fun
