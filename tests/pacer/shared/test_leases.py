"""Who gets the money, a bid that waits for it, and how it comes back."""

import asyncio
import math
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from pacer import Agent, AmountError, Fleet, Settlement, SharedAgent, SharedFleet, StoreError
from tests.pacer.shared.test_shared import running_flight
from tests.support.markets import T0, flight_of
from tests.support.redis_server import eventually

UNPACED = {"flight": flight_of(24), "max_multiplier": 0}


@pytest.fixture
def workers(store):
    with ExitStack() as stack:
        yield lambda count, background=False, **terms: [
            stack.enter_context(SharedAgent("", "c", background=background, **terms)) for _ in range(count)
        ]
        store.down = False
        store.open.set()


def buy(worker, price, now=None, **waiting):
    """At a fixed price."""
    if hold := worker.reserve(price, now, floor=price, **waiting):
        worker.settle(hold.id, price, now)
    return hold is not None


@pytest.mark.parametrize("count", [1, 4, 12, 40])
def test_any_number_of_workers_buy_all_that_a_small_budget_can(workers, count):
    team, bought = workers(count, budget=7.0, **UNPACED), 0
    for turn in range(8 * count + 8):
        bought += buy(team[turn % count], 1.0, T0 + turn)
        team[turn % count].sync()
    assert bought == 7


def test_many_workers_do_not_all_make_an_unpaced_first_bid(workers):
    team = workers(40, budget=100.0, flight=flight_of(24))
    assert 0 < sum(hold.price for worker in team if (hold := worker.reserve(5.0, T0))) <= 10


@pytest.mark.parametrize("reporting", [False, True])
def test_workers_with_no_traffic_do_not_keep_a_new_campaign_from_starting(workers, reporting):
    *idle, busy = workers(15, budget=100.0, flight=flight_of(24))
    bought = 0
    for second in range(4):
        bought += buy(busy, 3.0, T0 + second)
        for worker in [busy, *idle * reporting]:
            worker.sync()
    assert bought


def test_a_worker_with_no_traffic_gives_way_to_one_that_is_short(workers):
    idle, busy = workers(2, budget=4.0, **UNPACED)
    idle.reserve(1.0, T0), idle.sync()
    assert idle.status(T0).leased >= 1
    bought = 0
    for turn in range(20):
        bought += buy(busy, 1.0, T0 + 100 + turn)
        busy.sync(), idle.sync()
    assert bought == 4


@pytest.mark.parametrize("background", [False, True])
def test_a_bid_that_may_wait_gets_all_that_is_left_and_no_more(workers, background):
    team = workers(3, background, budget=1000.0, flight=running_flight(), max_multiplier=0)
    assert team[0].reserve(600.0, floor=600.0) is None
    assert buy(team[0], 600.0, wait_seconds=10)
    assert not buy(team[1], 600.0, wait_seconds=0.05)
    assert buy(team[1], 200.0, wait_seconds=10)


def test_bids_that_wait_in_many_threads_spend_the_limit_exactly(workers):
    team = workers(3, True, budget=120.0, flight=running_flight(), max_multiplier=0, sync_seconds=0.02)
    with ThreadPoolExecutor(6) as pool:
        bought = sum(pool.map(lambda turn: buy(team[turn % 3], 4.0, wait_seconds=0.5), range(36)))
    assert 27 <= bought <= 30  # each worker may be left with part of a price


def test_a_bid_that_its_lease_covers_does_not_wait(workers, store):
    (worker,) = workers(1, budget=1000.0, **UNPACED)
    store.written()
    assert (worker.reserve(1.0, T0, wait_seconds=5).price, store.written()) == (1.0, [])
    worker.pause(T0), store.written()
    assert (worker.reserve(500.0, T0, wait_seconds=5), store.written()) == (None, [])


def test_a_wait_ends_with_the_bid_that_the_lease_allows(workers, store):
    (worker,) = workers(1, True, budget=1000.0, flight=running_flight(), max_multiplier=0)
    store.open.clear()
    assert worker.reserve(500.0, wait_seconds=0.05).price == 10
    store.down = True
    store.open.set()
    eventually(lambda: worker.status().state == "offline")
    assert worker.reserve(900.0, floor=900.0, wait_seconds=1000) is None


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("through_fleet", [False, True])
def test_other_tasks_run_while_a_bid_is_awaited(store, background, through_fleet):
    async def bid(fleet, handle):
        reserve = fleet.reserve_async if through_fleet else fleet["c"].reserve_async
        store.open.clear()
        waiting = asyncio.create_task(reserve(*[handle] * through_fleet, 50.0, wait_seconds=20))
        await asyncio.to_thread(store.blocked.wait, 10)
        assert not waiting.done()
        store.open.set()
        return await waiting

    with SharedFleet("", background=background) as fleet:
        handle = fleet.add("c", budget=100.0, flight=running_flight(), max_multiplier=0)
        assert asyncio.run(bid(fleet, handle)).price == 50  # though it is the campaign's first auction here
        assert fleet["c"].status().auctions == (not through_fleet)


def test_an_agent_of_its_own_takes_the_same_calls():
    fleet = Fleet()
    handle = fleet.add("c", agent := Agent(10.0, 100, max_multiplier=0))
    holds = [agent.reserve(1.0, wait_seconds=1), fleet.reserve(handle, 1.0, wait_seconds=1)]
    holds += map(asyncio.run, [agent.reserve_async(1.0, wait_seconds=1), fleet.reserve_async(handle, 1.0)])
    assert [hold.price for hold in holds] == [1.0] * 4
    for seconds in (-1, math.nan, math.inf):
        with pytest.raises(AmountError, match="wait_seconds"):
            agent.reserve(1.0, wait_seconds=seconds)


def test_the_store_frees_the_holds_of_a_waiting_worker_that_has_no_thread(workers, store):
    silent, other = workers(2, budget=10.0, **UNPACED)
    lost, won = (silent.reserve(4.0, T0, wait_seconds=0.1) for _ in range(2))
    store.down = True
    assert silent.settle(won.id, 4.0, T0) is Settlement.PENDING
    store.down = False
    assert silent.settle(won.id, 4.0, T0) is Settlement.REPEATED
    bought = [second for second in range(1, 80) if buy(other, lost.price, T0 + second, wait_seconds=0.1)]
    assert len(bought) == 1
    assert 60 < bought[0] < 70
    assert not buy(silent, 4.0, T0 + 80)


def test_a_lease_lapses_only_once_its_worker_could_have_reported(workers, store):
    owner, other = workers(2, budget=10.0, lease_seconds=30, **UNPACED)
    owner.reserve(3.0, T0, floor=3.0), owner.sync()
    hold = owner.reserve(3.0, T0)
    store.down = True
    with pytest.raises(StoreError):
        owner.settle(hold.id, 3.0, T0)
    store.down, spent = False, 3
    for second in range(1000, 1060):
        spent += buy(other, 1.0, T0 + second)
        other.sync()
        if second == 1025:
            owner.sync()
    assert spent <= 10
    assert other.spent == spent


@pytest.mark.parametrize("gap", [60, 3600])
def test_a_lapsing_lease_reaches_from_one_rare_auction_to_the_next(workers, gap):
    (worker,) = workers(1, budget=100.0, lease_seconds=30, **UNPACED)
    bids = []
    for turn in range(12):
        bids.append(buy(worker, 0.1, T0 + gap * turn))
        worker.sync()
    assert all(bids[2:])


def test_a_quiet_campaign_of_a_fleet_renews_its_lapsing_lease(store):
    with SharedFleet("", sync_seconds=0.05, lease_seconds=0.5) as fleet:
        fleet.add("c", budget=100.0, flight=running_flight())
        eventually(lambda: fleet["c"].bid(0.01) or fleet["c"].observe(0.0))
        fleet["c"].observe(0.0)
        time.sleep(1.2)
        eventually(lambda: fleet["c"]._session.lease_end > time.time(), seconds=1)


@pytest.mark.parametrize("fate", ["closed", "killed"])
def test_a_bill_for_a_worker_that_is_gone_ends_a_stop_for_want_of_bills(workers, fate):
    gone, heir = workers(2, budget=2.0, stop_without_bills=True, hold_seconds=1, **UNPACED)
    holds, now = [], T0
    while gone.status(now).state != "paused":
        holds += filter(None, [gone.reserve(0.2, now := now + 2)])
        gone.sync()
    gone.close() if fate == "closed" else gone._syncer.abandon()
    heir.settle(holds[-1].id, 0.1, now)
    assert heir.status(now).state == "running"
