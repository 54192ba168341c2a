"""A log put through live agents, call by call, which is what a replay must come to."""

from collections import deque
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from pacer import Flight
from tests.support.markets import T0
from tests.support.reference import clear


def with_times(log, seconds, start=T0):
    times = start + np.sort(np.random.default_rng(0).uniform(0, seconds, log["auction"].max() + 1))
    return log.with_columns(time=pl.Series(times).gather(log["auction"]))


def flight_over(log, zone="UTC"):
    """That of a campaign with no dates of its own."""
    ends = (log["time"][0], log["time"][-1] + 1)
    return Flight(*(datetime.fromtimestamp(at // 1, ZoneInfo(zone)) for at in ends))


class Post:
    """The exchange's notices. A loss is silent, unless notices are not late or the campaign learns its bids."""

    def __init__(self, agents, delay):
        self.agents, self.delay, self.waiting, self.wins = agents, delay, deque(), dict.fromkeys(agents, 0)

    def send(self, name, hold, now, spend, min_to_win=None):
        agent = self.agents[name]
        told = {"min_to_win": min_to_win} if agent.config.bid_shading else {}
        self.wins[name] += spend is not None
        if spend is not None or told or not self.delay:
            self.waiting.append((now + self.delay, agent, hold, spend, told))

    def deliver(self, now):
        while self.waiting and self.waiting[0][0] <= now:
            due, agent, hold, spend, told = self.waiting.popleft()
            if spend is None:
                agent.release(hold.id, now=due, **told)
            else:
                agent.settle(hold.id, spend, now=due, **told)

    def figures(self):
        """Each campaign's spend, multiplier and wins, once every bill has come."""
        self.deliver(np.inf)
        return {name: (own.spent, own.multiplier, self.wins[name]) for name, own in self.agents.items()}


def figures_of(result):
    rows = result.campaigns["campaign", "spend", "multiplier", "wins"].rows()
    return {name: tuple(figures) for name, *figures in rows}


def _auctions(log):
    for _, auction in log.group_by("auction", maintain_order=True):
        rows = auction.to_dicts()
        yield rows, rows[0].get("time", 0.0), max(rows[0]["market_price"], rows[0].get("floor", 0.0))


def serve_rivals(log, agents, delay, kind="second-price", slots=None):
    post = Post(agents, delay)
    for rows, now, reserve in _auctions(log):
        post.deliver(now)
        holds = [agents[row["campaign"]].reserve(row["value"], now=now) for row in rows]
        outcomes = clear([hold.price if hold else 0 for hold in holds], reserve, kind, slots)
        for row, hold, (share, spend) in zip(rows, holds, outcomes, strict=True):
            if hold:
                post.send(row["campaign"], hold, now, spend if share else None)
    return post.figures()


def serve_fleet(log, fleet, delay, kind="second-price"):
    post = Post(fleet, delay)
    for rows, now, reserve in _auctions(log):
        post.deliver(now)
        names, values = ([row[column] for row in rows] for column in ("campaign", "value"))
        floors = [row.get("floor", 0.0) for row in rows]
        if chosen := fleet.choose(fleet.handles(names), values, now, floors=floors):
            at, hold = chosen
            spend = hold.price if kind == "first-price" else reserve
            post.send(names[at], hold, now, spend if hold.price >= reserve else None, reserve)
    return post.figures()
