"""A store that goes back in time, and a campaign that is deleted under its workers."""

import os
import subprocess
import sys
from contextlib import ExitStack

import pytest
from structlog.testing import capture_logs

from pacer import AgentConfig, Settlement, SharedAgent, SharedFleet, StoreError, UnknownHoldError
from pacer.shared import admin, applying, oversight
from tests.support.markets import T0, flight_of

TERMS = {"budget": 100.0, "flight": flight_of(24), "max_multiplier": 0}


@pytest.fixture
def join(store):
    with ExitStack() as stack:
        yield lambda: stack.enter_context(SharedAgent("", "c", background=False, **TERMS))


def figures(store, campaign="c"):
    found = oversight.summary(store, campaign)
    return found["state"] == "halted", found["spent"]


def spend(owner, payee=None):
    hold = owner.reserve(0.25, T0)
    assert (payee or owner).settle(hold.id, 0.25, T0, durable=True) is Settlement.BOOKED
    return hold


def test_living_workers_put_back_their_own_bills_and_those_that_they_took_for_others(store, join):
    first, second, bystander = join(), join(), join()
    spend(first)
    backup, newcomer = store.stored.copy(), join()
    lost = [spend(first), spend(second, first), spend(newcomer, second), spend(newcomer)]
    first.update(T0, budget=50.0)
    store.stored = backup
    with capture_logs() as events:
        for worker in (first, second, newcomer):
            worker.sync()
            assert (figures(store), worker.reserve(0.25, T0)) == ((True, 1.25), None)
        bystander.sync()
    assert figures(store) == (False, 1.25)
    assert "lost_writes_restored" in [event["event"] for event in events]
    assert {bystander.settle(hold.id, 0.25, T0) for hold in lost} == {Settlement.REPEATED}
    first.sync()
    assert (spend(first).price, bystander.config.budget) == (0.25, 50)


@pytest.mark.parametrize(
    "loss", ["a worker that left", "a worker that died", "a refund", "a bill from no worker"]
)
def test_what_no_living_worker_can_put_back_needs_a_person(store, join, loss):
    witness, other = join(), join()
    spend(witness)
    backup = store.stored.copy()
    if loss == "a refund":
        witness.refund(0.125, T0)
    elif loss == "a bill from no worker":
        with SharedFleet("", background=False) as fleet:
            fleet.settle("c", other.reserve(0.25, T0).id, 0.25)
    else:
        spend(other)
        other.close() if loss == "a worker that left" else other._syncer.abandon()
    spend(witness)
    store.stored = backup
    for worker in [witness, other] if loss in ("a refund", "a bill from no worker") else [witness]:
        worker.sync()
    assert (figures(store)[0], witness.reserve(0.25, T0)) == (True, None)
    admin.amend(store, "c", {}, None, T0, spent=0.75)
    witness.sync(), spend(witness)
    assert figures(store) == (False, 1.0)


def test_a_bill_that_is_put_back_before_its_owners_day_is_known_ends_on_that_day(store):
    terms = {"daily_budget": 100.0, "flight": flight_of(48), "max_multiplier": 0, "background": False}
    with SharedAgent("", "c", **terms) as owner, SharedAgent("", "c", **terms) as payee:
        backup, tomorrow = store.stored.copy(), T0 + 86_400
        owner.reserve(0.25, tomorrow), owner.sync()
        payee.settle(owner.reserve(0.25, tomorrow).id, 0.25, tomorrow), owner.sync()
        store.stored = backup
        payee.sync(), owner.sync()
        assert owner.daily_spend() == {owner.status(tomorrow).day: 0.25}


def test_a_worker_that_died_long_before_is_not_waited_for(store, join):
    dead = join()
    dead._syncer.abandon()
    living = join()
    record = store.stored["c"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pacer.shared.recovery.SILENT_SECONDS", 0.0)
        patch.setattr("pacer.shared.recovery.MISSED_REPORTS", 0)
        spend(living)
        store.stored["c"] = record
        living.sync()
    assert figures(store) == (False, 0.25)


def remake(store, campaign, **terms):
    admin.retire(store, campaign)
    admin.delete(store, campaign, force=True)
    if terms:
        admin.find_or_make(store, campaign, AgentConfig(campaign=campaign, **terms))


@pytest.mark.parametrize("times", [1, 2, 3])
@pytest.mark.parametrize("idle", [False, True])
def test_no_old_worker_touches_a_campaign_that_took_its_name(store, times, idle):
    with SharedFleet("", background=False) as fleet:
        fleet.add("c", **TERMS)
        old = fleet["c"]
        if not idle:
            old.reserve(0.25, T0), fleet.sync()
            hold = old.reserve(0.25, T0)
        for _ in range(times):
            remake(store, "c", budget=1e12, horizon=10)
        new = store.stored["c"]
        old.reserve(0.25, T0) if idle else old.settle(hold.id, 0.25, T0)
        for call in (fleet.sync, old.pause, lambda: old.refund(0.0)):
            with pytest.raises(StoreError, match="deleted"):
                call()
        assert old.reserve(0.25, T0) is None
    assert store.stored["c"] == new


def test_a_follower_swaps_a_remade_campaign_and_refuses_the_old_ones_bills(store):
    admin.find_or_make(store, "c", AgentConfig(campaign="c", **TERMS))
    with SharedFleet("", follow=True, background=False) as fleet:
        hold = fleet["c"].reserve(0.25, T0, wait_seconds=1)
        remake(store, "c", budget=9.0, horizon=10)
        fleet.sync()
        with pytest.raises(UnknownHoldError):
            fleet.settle("c", hold.id, 0.25)
        assert (fleet["c"].config.budget, fleet["c"].reserve(0.25, wait_seconds=1).price) == (9, 0.25)


def test_a_follower_bids_for_a_campaign_that_came_back_while_it_could_not_leave(store, monkeypatch):
    config = AgentConfig(campaign="c", **TERMS)
    admin.find_or_make(store, "c", config)
    with SharedFleet("", follow=True, background=False) as fleet:
        fleet["c"].reserve(0.25, T0), fleet.sync(), admin.retire(store, "c")
        with monkeypatch.context() as patch, pytest.raises(StoreError):  # noqa: PT012
            patch.setattr(store, "write", lambda writes: [StoreError("lost")] * len(writes))
            fleet.sync()
        applying.apply(store, {"c": applying.Wanted(lambda _: config, "active")}, dry_run=False)
        fleet.sync()
        assert fleet["c"].reserve(0.25, T0, wait_seconds=1).price == 0.25


def test_closing_reports_all_that_it_can_and_keeps_the_rest_to_try_again(store):
    fleet = SharedFleet("", background=False)
    for name in ("deleted", "damaged", "sound"):
        fleet.add(name, **TERMS)
        fleet[name].reserve(0.25, T0), fleet.sync()
        fleet[name].settle(fleet[name].reserve(0.25, T0).id, 0.25, T0)
    fleet["deleted"].release(5 << 40, T0)
    remake(store, "deleted")
    record, store.stored["damaged"] = store.stored["damaged"], store.stored["damaged"] | {"books": b"junk"}
    with pytest.raises(StoreError, match="damaged"):
        fleet.close()
    assert figures(store, "sound") == (False, 0.25)
    store.stored["damaged"] = record
    fleet.close()
    assert figures(store, "damaged") == (False, 0.25)


def test_a_worker_whose_close_had_no_answer_loses_no_bill(store, join, monkeypatch):
    leaver, other = join(), join()
    holds, write = [leaver.reserve(price, T0) for price in (0.5, 0.25)], store.write
    with monkeypatch.context() as patch:
        patch.setattr(store, "write", lambda writes: [StoreError("no answer") for _ in write(writes)])
        with pytest.raises(StoreError):
            leaver.close()
    other.settle(holds[0].id, 0.5, T0), leaver.settle(holds[1].id, 0.25, T0), leaver.close()
    assert figures(store) == (False, 0.75)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_follower_follows_in_a_forked_child_that_has_had_no_auction(tmp_path):
    code = """import os, sys, time, pacer
fleet = pacer.SharedFleet(sys.argv[1], follow=True, sync_seconds=0.02)
if not os.fork():
    deadline = time.monotonic() + 20
    while "later" not in fleet and time.monotonic() < deadline:
        time.sleep(0.01)
    os._exit("later" not in fleet)
pacer.SharedAgent(sys.argv[1], "later", budget=1.0, horizon=9).close()
sys.exit(os.wait()[1] != 0)"""
    assert subprocess.run([sys.executable, "-c", code, f"sqlite:///{tmp_path}/db"]).returncode == 0
