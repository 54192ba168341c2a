"""When a report is sent, what it touches, and what the books learn from it."""

import gc
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import numpy as np
import pytest
from structlog.testing import capture_logs

from pacer import Agent, Recorder, Settlement, SharedAgent, SharedFleet
from pacer._support.yielding import in_turns
from pacer.rules import RULES
from pacer.shared import admin
from tests.pacer.shared.test_shared import running_flight
from tests.support.markets import START, T0, flight_of
from tests.support.redis_server import eventually

DAY = 86_400


def busy_fleet(count, **options):
    """Each campaign has had an auction, got its lease, and had another."""
    fleet, flight = SharedFleet("", background=False, **options), running_flight()
    handles = [fleet.add(f"c{number}", budget=100.0, flight=flight) for number in range(count)]
    fleet.prices(handles, [0.003] * count)
    fleet.sync()
    assert fleet.prices(handles, [0.003] * count).all()
    return fleet


def one_round(fleet):
    """What the reporting thread does once in `sync_seconds`."""
    due = fleet._syncer.begin_round()
    while fleet._syncer.catch_up():
        pass
    fleet._syncer.report(due)


def test_a_large_fleet_reports_in_turn_and_at_once_where_much_is_spent(store):
    with busy_fleet(400) as fleet:
        store.written()
        hold = fleet["c399"].reserve(0.003)
        fleet["c399"].settle(hold.id, 0.5)
        one_round(fleet)
        first = store.written()
        assert (len(first), "c399" in first) == (40, True)
        for _ in range(9):
            one_round(fleet)
        assert sorted(first + store.written()) == sorted(fleet)
        one_round(fleet)
        assert store.written() == []  # none has had an auction since
        fleet.sync()
        assert len(store.written()) == 400


def test_a_pause_reaches_a_fleet_that_has_no_report_due(store):
    with busy_fleet(100) as fleet:
        fleet.sync()
        fleet.add("idle", budget=5.0, horizon=10)
        admin.amend(store, "c99", {}, True, None)
        admin.amend(store, "idle", {"budget": 7.0}, None, None)
        store.written()
        one_round(fleet)
        assert (fleet["c99"].reserve(0.003), fleet["idle"].config.budget) == (None, 7)
        assert store.written() == ["c99"]


def test_a_recorded_campaign_hears_of_forwarded_bills_before_its_rows_are_written(store, tmp_path):
    with SharedFleet("", background=False, sync_seconds=0.01) as fleet, Recorder(fleet, tmp_path):
        fleet.add("c", budget=100.0, flight=running_flight(), hold_seconds=0.2)
        fleet["c"].reserve(0.003), fleet.sync(), store.written()
        time.sleep(0.1)  # unrecorded, and with no news, it would wait for 0.9 s at least
        one_round(fleet)
        assert store.written() == ["c"]


def test_a_report_neither_reads_nor_writes_the_terms(store):
    with SharedAgent("", "c", budget=100.0, flight=flight_of(24), background=False) as agent:
        hold = agent.reserve(0.5, T0)
        store.asked.clear(), store.written()
        agent.settle(hold.id, 0.25, T0 + 1, durable=True)
        ((write,),) = store.trips
        kinds = {"revision", "books", "forecasts", "worker", "billed"}
        assert [{field.partition(":")[0] for field in fields} for fields in (store.asked, write.puts)] == [
            kinds
        ] * 2


def test_reports_leave_the_garbage_collector_nothing_new_to_track(store):
    with busy_fleet(200) as fleet:

        def tracked():
            for agent in fleet.values():
                agent.settle(agent.reserve(0.003).id, 0.001)
            fleet.sync(), store.trips.clear(), gc.collect()
            return gc.get_objects()

        tracked()
        before = tracked()
        known = set(map(id, before))
        new = [thing for thing in tracked() if id(thing) not in known]
        # From Python 3.14 on every dict is tracked, even one that holds nothing to track.
        plain = [
            thing for thing in new if type(thing) is dict and not any(map(gc.is_tracked, thing.values()))
        ]
        assert len(new) - len(plain) < 100


def test_long_work_offers_the_gil(monkeypatch):
    clock, offers = iter(np.arange(0, 1, 1e-4)), []
    monkeypatch.setattr("pacer._support.yielding.time.perf_counter", lambda: next(clock))
    monkeypatch.setattr("pacer._support.yielding.time.sleep", offers.append)
    assert list(in_turns(range(100))) == list(range(100))
    assert 19 <= len(offers) <= 25


@pytest.mark.parametrize("background", [True, False])
def test_durable_bills_that_wait_together_share_one_trip(store, background):
    with SharedFleet("", background=background, sync_seconds=600) as fleet, ThreadPoolExecutor(9) as pool:
        for name in "abc":
            fleet.add(name, budget=1e4, flight=running_flight(), max_multiplier=0)
            fleet[name].reserve(1.0, wait_seconds=10 * background), fleet.sync()
        bills = [(name, fleet[name].reserve(1.0).id) for name in "aabcabcbc"]
        store.written(), store.open.clear()
        waiting = [pool.submit(fleet.settle, *bills[0], 0.5, durable=True)]
        assert store.blocked.wait(10)
        waiting += [pool.submit(fleet.settle, *bill, 0.5, durable=True) for bill in bills[1:]]
        eventually(lambda: sum(agent.spent for agent in fleet.values()) == 4.5)
        time.sleep(0.2)  # for the last to take its ticket
        assert not any(bill.done() for bill in waiting)
        store.open.set()
        assert {bill.result() for bill in waiting} == {Settlement.BOOKED}
        assert [len(writes) for writes in store.trips] == [1, 3]


def auctions(count, seconds):
    random = np.random.default_rng(1)
    times = T0 + np.sort(random.random(count)) * seconds
    return zip(times.tolist(), *random.lognormal([0.5, -0.2], 0.6, (count, 2)).T.tolist(), strict=True)


@pytest.mark.parametrize("rule", sorted(set(RULES) - {"throttle"}))  # whose coin is each worker's own
@pytest.mark.parametrize("limit", [None, 2.5])
def test_on_a_horizon_the_books_learn_just_what_an_agent_does(store, rule, limit):
    terms = {"budget": 1e4, "horizon": 100_000, "algorithm": rule, "min_return_on_spend": limit}
    alone = Agent(**terms)
    with SharedAgent("", "c", background=False, **terms) as worker:
        for _, value, price in auctions(300, 1):
            bid = alone.bid(value)
            assert worker.bid(value) == pytest.approx(bid, rel=1e-9)
            for agent in (alone, worker):
                agent.observe(price if bid >= price else 0.0)
            worker.sync()
        assert alone.divisor > 1.01


@pytest.mark.parametrize("rule", ["sgd", "pid", "adam"])
def test_on_a_flight_the_books_learn_just_what_an_agent_does(store, rule):
    """With auctions far enough apart that each bid has to ask the books."""
    terms = {"budget": 150.0, "flight": flight_of(24), "algorithm": rule, "hold_seconds": 1}
    alone = Agent(**terms)
    with SharedAgent("", "c", background=False, sync_seconds=1e-6, **terms) as worker:
        for now, value, price in auctions(1500, DAY):
            holds = {agent: agent.reserve(value, now, wait_seconds=5) for agent in (alone, worker)}
            if now > T0 + DAY / 2:
                break
            assert holds[worker].price == pytest.approx(holds[alone].price, rel=1e-4)
            for agent, hold in holds.items():
                agent.settle(hold.id, price, now) if holds[alone].price >= price else agent.release(
                    hold.id, now
                )
        assert alone.multiplier > 1


def test_a_bill_for_a_day_that_closed_with_no_spend_stays_on_that_day(store):
    terms = {"daily_budget": 100.0, "flight": flight_of(96), "max_multiplier": 0, "background": False}
    with SharedAgent("", "c", **terms) as slow, SharedAgent("", "c", **terms) as other:
        slow.reserve(0.0, T0 + DAY), slow.sync()
        slow.settle(slow.reserve(0.5, T0 + DAY).id, 0.5, T0 + DAY)
        other.reserve(0.0, T0 + 2 * DAY), other.sync(), slow.sync()
        assert slow.daily_spend() == {START.date() + timedelta(1): 0.5}


def test_damaged_forecasts_are_learned_afresh(store):
    with (
        SharedAgent("", "c", budget=100.0, flight=flight_of(24), background=False) as agent,
        capture_logs() as events,
    ):
        agent.settle(agent.reserve(0.5, T0).id, 0.25, T0, durable=True)
        store.stored["c"]["forecasts"] = store.stored["c"]["forecasts"][:-1] + b"x"
        agent.sync(), agent.sync()
        assert (agent.spent, agent.reserve(0.5, T0 + 1) is not None) == (0.25, True)
    assert [event["event"] for event in events] == ["forecasts_lost"]


def test_a_budget_can_grow_a_millionfold_under_workers_with_holds_and_bills(store):
    terms = {"daily_budget": 0.002, "flight": flight_of(48), "max_multiplier": 0, "background": False}
    with SharedAgent("", "c", **terms) as one, SharedAgent("", "c", **terms) as two:
        holds = [two.reserve(4e-6, T0) for _ in range(3)]
        two.settle(holds[0].id, 4e-6, T0), one.settle(holds[1].id, 4e-6, T0)
        one.set_budget(daily_budget=2e5, now=T0)
        two.reserve(50.0, T0), two.sync()
        two.settle(holds[2].id, 4e-6, T0), two.settle(two.reserve(50.0, T0).id, 50.0, T0), two.sync()
        assert two.spent == pytest.approx(50 + 12e-6, abs=3e-9)
