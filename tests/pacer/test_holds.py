import asyncio
import math
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from pacer import Agent, AmountError, Flight, Settlement, UnknownHoldError, UsageError
from tests.support.markets import T0, flight_of
from tests.support.reference import RULES


def test_each_kind_of_bill():
    agent = Agent(10.0, flight=flight_of(1), hold_seconds=30)
    first, second, third, lost = (agent.reserve(2.0, now=T0) for _ in range(4))
    assert (agent.held, agent.remaining) == (8.0, 2.0)
    assert agent.settle(second.id, 2.5, now=T0 + 1) is Settlement.OVER_BID
    assert agent.settle(str(first.id), 1.5, now=T0 + 30) is Settlement.BOOKED
    assert agent.settle(first.id, 1.5, now=T0 + 30) is Settlement.REPEATED
    assert [agent.release(lost.id, now=T0 + 30) for _ in range(2)] == [True, False]
    assert agent.settle(third.id, 2.0, now=T0 + 30.001) is Settlement.LATE
    assert agent.settle(lost.id, 5.0, now=T0 + 31) is Settlement.LATE
    status = agent.status(T0 + 31)
    assert (status.spent, status.held, status.remaining, status.overspend) == (11.0, 0.0, 0.0, 1.0)
    assert (status.wins, status.late_bills, status.repeated_bills, status.over_bid_bills) == (4, 2, 1, 1)


def test_holds_cut_the_next_bid_until_they_expire():
    agent = Agent(5.0, flight=flight_of(1))
    assert [agent.reserve(4.0, now=T0).price for _ in range(2)] == [4.0, 1.0]
    assert agent.reserve(4.0, now=T0 + 60) is None
    assert agent.reserve(4.0, now=T0 + 60.001).price == 4.0


def test_a_hold_fraction_holds_less_and_reports_what_that_cost():
    agent = Agent(10.0, flight=flight_of(1), hold_fraction=0.25)
    holds = [agent.reserve(4.0, now=T0) for _ in range(3)]
    assert agent.held == 3.0
    for hold in holds:
        assert agent.settle(hold.id, 4.0, now=T0) is Settlement.BOOKED
    assert agent.status(T0).overspend == 2.0


@pytest.mark.parametrize("rule", RULES)
def test_prompt_bills_give_the_same_bits_as_observe(rule):
    held, plain = (Agent(20.0, 400, algorithm=rule) for _ in range(2))
    for value, price in np.random.default_rng(0).uniform(0.01, 1, (500, 2)):
        bid, hold = plain.bid(value), held.reserve(value, now=0)
        assert bid == (hold.price if hold else 0.0)
        plain.observe(price if bid >= price else 0.0)
        if hold:
            held.settle(hold.id, price, now=0) if bid >= price else held.release(hold.id, now=0)
        assert (held.multiplier, held.spent) == (plain.multiplier, plain.spent)


def test_ids_are_remembered_for_memory_seconds_and_memory_stays_bounded():
    agent, sizes = Agent(1e9, 10**9, hold_seconds=10, memory_seconds=100), []
    for second in range(3000):
        ids = [agent.reserve(1.0, now=second).id for _ in range(20)]
        agent.settle(ids[0], 0.5, now=second)
        if second >= 100:
            assert agent.settle(ids[0] - 2000, 0.5, now=second) is Settlement.REPEATED
        if second % 300 == 299:
            sizes.append(len(agent.snapshot()))
    assert max(sizes) < 1.1 * sizes[0]
    assert agent.settle(1, 0.5, now=3000) is Settlement.FORGOTTEN
    assert agent.spent == 1500.5


def test_a_clock_that_steps_back_expires_nothing_early():
    agent = Agent(10.0, flight=flight_of(2))
    agent.reserve(1.0, now=T0 + 3600)
    hold = agent.reserve(1.0, now=T0 + 5)
    assert agent.settle(hold.id, 1.0, now=T0 + 3650) is Settlement.BOOKED


def test_one_wild_time_does_not_end_the_flight():
    agent = Agent(10.0, flight=flight_of(2))
    assert agent.reserve(1.0, now=T0 + 1e9) is None
    assert agent.reserve(1.0, now=T0 + 5).price == 1.0


def test_the_system_clock_is_the_default():
    now = datetime.now(UTC)
    agent = Agent(10.0, flight=Flight(now - timedelta(hours=1), now + timedelta(hours=1)), hold_seconds=600)
    agent.reserve(1.0)
    assert (agent.status(time.time() + 500).held, agent.status(time.time() + 601).held) == (1.0, 0.0)


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda agent: agent.reserve(math.nan, now=T0 + 99), AmountError),
        (lambda agent: agent.reserve(1.0, now=T0 + 99, floor=-1), AmountError),
        (lambda agent: agent.reserve(1.0, now=math.nan), AmountError),
        (lambda agent: agent.reserve(1.0, now=T0 * 1000), AmountError),
        (lambda agent: agent.settle(1, -1.0, now=T0 + 99), AmountError),
        (lambda agent: agent.settle(1, 1e200, now=T0 + 99), AmountError),
        (lambda agent: agent.set_budget(-1.0, now=T0 + 99), ValueError),
        (lambda agent: agent.set_budget(daily_budget=1.0), UsageError),
        (lambda agent: agent.set_end(datetime(2001, 1, 1, tzinfo=UTC)), ValueError),
        *(
            (lambda agent, id=id: agent.settle(id, 1.0, now=T0 + 99), UnknownHoldError)
            for id in (0, -1, 2, 2**70, "x", "", "١", 1.0, None)
        ),
        (lambda agent: agent.release(2, now=T0 + 99), UnknownHoldError),
    ],
)
def test_a_bad_call_changes_nothing(call, error):
    agent = Agent(10.0, flight=flight_of(1))
    agent.reserve(1.0, now=T0)
    before = agent.snapshot()
    with pytest.raises(error):
        call(agent)
    assert agent.snapshot() == before


def test_threads_never_overspend_or_book_twice():
    agent = Agent(5000.0, flight=flight_of(1), max_multiplier=0)

    def work(_):
        booked = 0
        for turn in range(4000):
            if hold := agent.reserve(1.0, now=T0):
                booked += sum(
                    agent.settle(id, 1.0, now=T0) is Settlement.BOOKED
                    for id in (max(hold.id - 1, 1), hold.id)
                )
            if turn % 200 == 0:
                agent.set_budget(5000.0, now=T0)
                status = Agent.restore(agent.snapshot()).status(T0)
                assert status.spent + status.held <= 5000
        return booked

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(6) as pool:
            assert sum(pool.map(work, range(6))) == agent.spent == 5000
    finally:
        sys.setswitchinterval(interval)


def test_asyncio_tasks_share_an_agent():
    agent = Agent(100.0, 1000, max_multiplier=0)

    async def auction():
        hold = agent.reserve(1.0)
        await asyncio.sleep(0)
        return hold and agent.settle(hold.id, 1.0)

    async def many():
        return await asyncio.gather(*(auction() for _ in range(300)))

    assert asyncio.run(many()).count(Settlement.BOOKED) == agent.spent == 100
