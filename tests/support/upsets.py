"""Things that go wrong for a while in a live campaign. Each is drawn onto a scenario of `live.py`."""

from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from pacer import Agent, Flight
from tests.support.live import HOUR, Market, Scenario, market_of, run, score_of, terms_of
from tests.support.markets import START, T0


class Upset(NamedTuple):
    scenario: Scenario
    market: Market
    """The auctions that could be won, with their true values. The best fixed multiplier is found on these."""
    seen: Market
    """The auctions as the agent is given them."""
    terms: dict
    events: list


def _within(market, start, end):
    return (market.time >= start) & (market.time < end)


def _at(market, time):
    return int(np.searchsorted(market.time, time))


def gap(calm, start, end):
    market = calm.market.only(~_within(calm.market, start, end))
    return calm._replace(market=market, seen=market)


def late_start(calm, start, end):
    """One trial request comes on time, and the traffic much later."""
    kept = calm.market.time >= T0 + end - start
    kept[0] = True
    return calm._replace(market=calm.market.only(kept), seen=calm.market.only(kept))


def extended(calm, start, end):
    """The flight ends at `start`, with its share of a total budget. At `end` it gets the rest of its time and money."""
    whole = calm.terms
    first = whole | {"flight": Flight(START, START + timedelta(seconds=start - T0), whole["flight"].traffic)}
    if "budget" in whole:
        first["budget"] *= np.mean(calm.market.time < start) / np.mean(~_within(calm.market, start, end))
    upset = gap(calm, start, end)
    events = [(_at(upset.market, end), lambda agent, now: agent.update(now=now, **whole))]
    return upset._replace(scenario=replace(calm.scenario, edit_seconds=None), terms=first, events=events)


def values_times(factor):
    def upset(calm, start, end):
        wrong = _within(calm.market, start, end)
        seen = calm.market._replace(value=np.where(wrong, factor, 1.0) * calm.market.value)
        return calm._replace(market=calm.market.only(~wrong) if factor == 0 else calm.market, seen=seen)

    return upset


def false_bill(calm, start, end):
    """One bill comes in micros, and is refunded after a tenth of the span."""
    amount, billed = 1e6 * np.median(calm.market.price), []

    def bill(agent, now):
        if hold := agent.reserve(np.median(calm.market.value), now=now):
            billed.append(agent.settle(hold.id, amount, now=now))

    def refund(agent, now):
        if billed:
            agent.refund(amount, now=now)

    events = [(_at(calm.market, start), bill), (_at(calm.market, start + 0.1 * (end - start)), refund)]
    return calm._replace(events=events)


UPSETS = {
    "gap": gap,
    "late start": late_start,
    "extended": extended,
    "values × 10": values_times(10.0),
    "values ÷ 10": values_times(0.1),
    "values of 0": values_times(0.0),
    "absurd values": values_times(1e30),
    "false bill": false_bill,
}


def upset_of(scenario, kind, span, real=None):
    """`span` is from and until which shares of the flight. With no `kind`, nothing goes wrong."""
    market = market_of(scenario, real)
    calm = Upset(scenario, market, market, terms_of(scenario, market.budget), [])
    return UPSETS[kind](calm, *(T0 + share * scenario.hours * HOUR for share in span)) if kind else calm


def random_upset(seed):
    """A kind and a span, which lasts from 1% to 20% of the flight."""
    rng = np.random.default_rng([seed, 2])
    start = rng.uniform(0.1, 0.7)
    return list(UPSETS)[rng.integers(len(UPSETS))], (start, start + 0.01 * 20 ** rng.random())


def play_upset(upset):
    owed = run(upset.scenario, upset.seen, Agent(**upset.terms), events=upset.events)
    winnable = owed[np.searchsorted(upset.seen.time, upset.market.time)]
    return score_of(upset.scenario, upset.market, winnable)
