"""The cost of the live calls."""

import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from pacer import Agent, Flight, Recorder
from replay.studies.speed import measure_latency
from tests.support.markets import T0, flight_of
from tests.support.reference import RULES

CALLS = 200_000
OPEN_HOLDS = 1_000_000


@pytest.fixture(scope="module")
def auctions():
    """Values and bills, one in ten a win, in an order that the processor cannot guess."""
    rng = np.random.default_rng(0)
    values = rng.uniform(0.5, 1.5, CALLS)
    return list(zip(values.tolist(), (values * 0.2 * (rng.random(CALLS) < 0.1)).tolist(), strict=True))


def bid_and_observe(agent, auctions):
    for value, spend in auctions:
        _ = agent.bid(value)
        agent.observe(spend)


def two_empty_calls(empty, auctions):
    for value, spend in auctions:
        _ = empty.call(value)
        empty.call(spend)


@pytest.mark.parametrize("rule", RULES)
def test_bid_and_observe(ratio, empty, auctions, rule):
    ratio(
        bid_and_observe,
        lambda: two_empty_calls(empty, auctions),
        target=1.6,
        rounds=41,
        prepare=lambda: (Agent(0.0202 * CALLS, CALLS, algorithm=rule), auctions),
        per=CALLS,
    )


def reserve_and_settle(agent, auctions, open_ids, start):
    """One hold opens and one closes each time, so a million stay open."""
    now = start
    for (value, _), hold_id in zip(auctions, open_ids, strict=False):
        now += 0.001
        agent.reserve(value, now=now)
        agent.settle(hold_id, 0.01, now=now)


def with_open_holds(agent):
    for _ in range(OPEN_HOLDS):
        agent.reserve(1.0, now=T0)
    return agent


@pytest.mark.parametrize("order", ["oldest_first", "shuffled"])
def test_reserve_and_settle(ratio, auctions, order):
    def prepare():
        ids = (
            np.arange(OPEN_HOLDS)
            if order == "oldest_first"
            else np.random.default_rng(0).permutation(OPEN_HOLDS)
        )
        agent = with_open_holds(Agent(1e8, flight=flight_of(24), hold_seconds=3600))
        return agent, auctions, (ids[:CALLS] + 1).tolist(), T0

    plain = Agent(20.0 * CALLS, 1000 * CALLS)
    ratio(reserve_and_settle, lambda: bid_and_observe(plain, auctions), target=4, prepare=prepare, per=CALLS)


def test_percentiles(note):
    for latency in measure_latency():
        note(f"{latency.call}: p50 {latency.p50:,.0f}, p99 {latency.p99:,.0f}, p99.9 {latency.p99_9:,.0f} ns")


def reserve_each(agent, auctions):
    for value, _ in auctions:
        agent.reserve(value)


def test_recording(ratio, note, auctions, tmp_path):
    """The ring is small enough to have gone round in the warm-up, as it has in any running service."""
    flight = Flight(datetime.now(UTC), datetime.now(UTC) + timedelta(days=1))
    plain, recorded = (Agent(1e8, flight=flight, hold_seconds=0.02, max_multiplier=0) for _ in range(2))
    with Recorder(recorded, tmp_path, wait_seconds=0.02, max_rows=2**18, keep_files=1) as recorder:
        writing = []

        def prepare():
            started = time.process_time()
            time.sleep(0.03)
            recorder.flush()
            writing.append(time.process_time() - started)
            return recorded, auctions

        ratio(reserve_each, lambda: reserve_each(plain, auctions), target=1.5, prepare=prepare, per=CALLS)
    note(f"the writer takes {np.median(writing) / CALLS * 1e9:,.0f} ns a row, and dropped {recorder.dropped}")


def bid_at_first_price(agent, auctions):
    for value, price in auctions:
        bid = agent.bid(value)
        agent.observe(bid if bid >= price else 0.0)


def bid_and_be_told(agent, auctions):
    for value, price in auctions:
        bid = agent.bid(value)
        agent.observe(bid if bid >= price else 0.0, min_to_win=price)


@pytest.mark.parametrize("loop", [bid_at_first_price, bid_and_be_told], ids=["untold", "told"])
def test_shading(ratio, loop):
    auctions = np.random.default_rng(0).lognormal([0, -0.5], 0.5, (CALLS, 2)).tolist()
    ratio(
        loop,
        lambda: bid_at_first_price(Agent(0.05 * CALLS, CALLS), auctions),
        target=2,
        prepare=lambda: (Agent(0.05 * CALLS, CALLS, bid_shading="value"), auctions),
        per=CALLS,
    )


@pytest.mark.parametrize("count", [10_000, 1_000_000])
def test_bid_many(ratio, count):
    values, agent = np.random.default_rng(0).random(count), Agent(1e9, 10**9)
    agent.bid_many(values)
    losses = np.zeros(count)
    ratio(
        lambda: agent.bid_many(values),
        lambda: values / 1.5,
        target=3,
        rounds=101,
        prepare=lambda: agent.observe_many(losses) or (),
        per=count,
    )
