"""Campaigns that are made, changed, retired and recovered from outside the workers."""

import json
import math
import random
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

import replay
from pacer import Agent, AgentConfig, Flight, Settlement, SharedAgent, SharedFleet, StoreError, UsageError
from pacer.shared import admin, oversight
from pacer.shared.stores import open_store
from tests.pacer.shared.test_shared import summary
from tests.support import live
from tests.support.failing import failing_at
from tests.support.markets import START, T0, flight_of
from tests.support.spending import rows
from tests.support.workers import Workers

TABLE = """campaign,budget,daily_budget,start,end,zone,algorithm,hold_fraction
shoes,500,,2026-01-05,2099-01-31,Europe/Paris,pid,auto
hats,,80,,,,,
"""


@pytest.fixture
def apply(url, tmp_path, pacer_command):
    def run(text, *options):
        (tmp_path / "table.csv").write_text(text)
        return pacer_command("apply", url, tmp_path / "table.csv", *options)

    return run


def test_apply_makes_campaigns_once_and_shows_what_it_changes(url, apply, tmp_path):
    assert "Would change 2" in apply(TABLE, "--dry-run")[1]
    assert (list(tmp_path.glob("*.db")), rows(url)) == ([], {})
    assert "make shoes" in apply(TABLE)[1]
    assert apply(TABLE)[1] == "Nothing to change.\n"
    with SharedFleet(url, follow=True, background=False) as fleet:
        shoes, hats, paris = fleet["shoes"].config, fleet["hats"].config, ZoneInfo("Europe/Paris")
    assert shoes.flight == Flight(datetime(2026, 1, 5, tzinfo=paris), datetime(2099, 2, 1, tzinfo=paris))
    assert (shoes.algorithm, shoes.hold_fraction, hats.flight.end) == ("pid", "auto", None)
    assert abs(hats.flight.start - datetime.now(UTC)) < timedelta(minutes=1)
    assert (
        apply("campaign,algorithm\nshoes,\n")[1]
        == "change shoes\n    algorithm: pid → sgd\nChanged 1 campaign.\n"
    )
    (change,) = replay.apply(url, {"campaign": ["shoes"], "budget": [600]})
    assert (change.settings, rows(url)["shoes"]["end"][:10]) == ({"budget": (500, 600)}, "2099-02-01")


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("campaign,daily_budget\nhats,90\nnew,-1", "line 3"),
        ("campaign,daily_budget,budget\nhats,90,\nnew,,5", "no end"),
        ("campaign,daily_budget,end\nhats,90,\nnew,5,01/02/2099", "not a date"),
        ("campaign,daily_budget,zone\nhats,90,\nnew,5,Paris", "no time zone"),
        ("campaign,daily_budget,state\nhats,90,\nnew,5,off", "active, paused or retired"),
        ("campaign,daily_budget,budget\nhats,90,\nshoes,,1e101", "line 3"),
        ("campaign,daily_budjet\nhats,90", 'Did you mean "daily_budget"'),
    ],
)
def test_a_bad_table_is_refused_whole(url, apply, table, said):
    apply(TABLE)
    code, _, errors = apply(table)
    assert (code, said in errors, rows(url)["hats"]["daily_budget"], len(rows(url))) == (
        2,
        True,
        80,
        2,
    ), errors


def test_a_follower_keeps_up_at_a_cost_that_does_not_grow(url, apply, pacer_command, monkeypatch):
    apply("campaign,daily_budget\n" + "".join(f"c{number},100\n" for number in range(300)))
    with SharedFleet(url, follow=True, background=False) as fleet:
        fleet["c0"].reserve(1.0), fleet.sync()
        hold = fleet["c0"].reserve(1.0)
        apply("campaign,daily_budget,state\nc0,100,retired\nc1,7,\nnew,9,paused\n")
        read, asked = fleet._syncer._store.read, set()
        monkeypatch.setattr(fleet._syncer._store, "read", lambda wanted: asked.update(wanted) or read(wanted))
        fleet._follow()
        assert (len(asked), len(fleet), "c0" in fleet) == (4, 300, False)
        assert (fleet["c1"].config.daily_budget, fleet["new"].status().state) == (7, "paused")
        assert [fleet.settle("c0", str(hold.id), 0.5) for _ in range(2)] == [
            Settlement.BOOKED,
            Settlement.REPEATED,
        ]
        assert (summary(url, "c0")["state"], summary(url, "c0")["spent"]) == ("retired", 0.5)
        assert "retired" in pacer_command("budget", url, "--campaign", "c0", "--resume")[2]
        apply("campaign,state\nc0,active\n")
        fleet.sync()
        assert fleet["c0"].spent == 0.5


@pytest.mark.parametrize("step", range(6))
def test_a_follower_hears_of_a_campaign_whose_worker_died_while_making_it(tmp_path, step):
    url, config = f"sqlite:///{tmp_path}/books.db", AgentConfig(budget=5.0, horizon=10)
    with SharedFleet(url, follow=True, background=False) as fleet, closing(open_store(url)) as store:
        with failing_at(step), suppress(StoreError):
            admin.find_or_make(store, "new", config)
        with SharedAgent(url, "new", config, background=False):
            fleet._follow()
        assert "new" in fleet


def test_only_a_retired_campaign_is_deleted_and_no_worker_brings_it_back(url, pacer_command, apply):
    with SharedFleet(url, background=False) as fleet:
        fleet.add("c", budget=100.0, horizon=100)
        fleet["c"].reserve(0.5), fleet.sync()
        command = ("delete", url, "--campaign", "c")
        assert "not retired" in pacer_command(*command)[2]
        pacer_command("retire", url, "--campaign", "c")
        fleet.sync()
        assert fleet["c"].reserve(0.5) is None
        assert pacer_command(*command, "--force")[0] == 0
        for table in (None, "campaign,budget,horizon\nc,5,10"):
            assert table is None or apply(table)[0] == 0
            with pytest.raises(StoreError):
                fleet.sync()
            assert [row["state"] for row in rows(url).values()] == ["running"] * bool(table)
    assert "pacer apply" in pacer_command("budget", url, "--campaign", "typo", "--budget", 5)[2]


def test_a_removed_campaigns_agent_still_takes_its_bills(url):
    with SharedFleet(url, background=False) as fleet:
        fleet.add("c", budget=100.0, horizon=1000)
        fleet["c"].reserve(0.5), fleet.sync()
        won, lost = fleet["c"].reserve(0.5), fleet["c"].reserve(0.5)
        agent = fleet.remove("c")
        assert (agent.settle(won.id, 0.25), agent.release(lost.id)) == (Settlement.BOOKED, False)
    assert summary(url)["spent"] == 0.25


CHANGES = [
    {"algorithm": "pid"},
    {"algorithm": "adaptive", "max_value": 1e9, "memory_seconds": 9000.0},
    {"hold_fraction": "auto", "hold_seconds": 120.0},
    {"daily_cap": 1e9},
    {"min_return_on_spend": 1.5, "step_scale": 2.0},
    {"flight": Flight(START - timedelta(days=3), START + timedelta(days=4), "learn", zone="Asia/Tokyo")},
    {"flight": None, "horizon": 12_000},
]


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("change", CHANGES, ids=lambda change: "-".join(change))
def test_a_running_campaign_keeps_its_money_and_its_pace_through_any_change(change, shared):
    scenario = live.Scenario(96, 12_000)
    market = live.market_of(scenario)
    terms = live.terms_of(scenario, market.budget)
    agent = Workers(600, count=2, **terms) if shared else Agent(**terms)

    def each(index, now):
        if index in (4000, 8000):
            before = agent.spent, agent.multiplier
            agent.update(
                now, **change if index == 4000 else {name: getattr(original, name) for name in change}
            )
            assert agent.spent == pytest.approx(before[0], abs=shared * 0.01 * market.budget)
            # A horizon's last auction takes its step as it ends.
            assert agent.multiplier == pytest.approx(before[1], rel=0.2 if shared else 0.01)

    original = agent.config
    owed = live.run(scenario, market, agent, each)
    score = live.score_of(scenario, market, owed)
    assert (score.value >= 0.95, 0.97 <= score.spent <= score.peak <= 1.005) == (True, True), score
    assert agent.config == original
    getattr(agent, "close", tuple)()


def test_a_daily_budget_keeps_its_books_when_its_start_and_zone_move(url):
    with SharedAgent(
        url, "c", daily_budget=10.0, flight=flight_of(240), max_multiplier=0, background=False
    ) as agent:

        def spend(day):
            for _ in range(6):
                if hold := agent.reserve(9.0, now=T0 + (day + 0.5) * live.DAY):
                    agent.settle(hold.id, hold.price, now=T0 + (day + 0.5) * live.DAY)
                agent.sync()

        spend(0), spend(1)
        agent.update(T0 + 1.5 * live.DAY, flight=Flight(START - timedelta(days=9), None, zone="Europe/Paris"))
        spend(1), spend(2)
        assert agent.daily_spend() == {START.date() + timedelta(day): 10 for day in range(3)}


def test_status_shows_the_rule_the_end_and_the_plan(url, apply, pacer_command):
    now, day = datetime.now(UTC), timedelta(days=1)
    apply(f"campaign,budget,start,end\nc,100,{now - day},{now + day}")
    (row,) = json.loads(pacer_command("status", url, "--json")[1])["campaigns"]
    assert (row["algorithm"], row["planned"], row["reason"]) == ("sgd", pytest.approx(50, abs=0.1), "supply")
    assert all(part in pacer_command("status", url)[1] for part in ("sgd", "supply", row["end"][:10]))


def test_one_command_reclaims_every_lease_of_a_dead_process(url, apply, pacer_command, monkeypatch):
    apply("campaign,daily_budget\n" + "".join(f"c{number},100\n" for number in range(5)))
    fleet = SharedFleet(url, follow=True, background=False)
    fleet.prices(fleet.handles(fleet), [0.1] * 5), fleet.sync()
    fleet._syncer.abandon()
    (process,) = {worker["process"] for row in rows(url).values() for worker in row["workers"]}
    assert "No process" in pacer_command("reclaim", url, "--spent", 0)[1]
    for bad in ((), ("--spent", 1), ("--spent", 0, "--force"), ("--spent", 0, "--process", process)):
        assert pacer_command("reclaim", url, *bad)[0] == 2
    later = oversight.time.time() + 200
    monkeypatch.setattr(oversight.time, "time", lambda: later)
    assert "in 5 leases" in pacer_command("reclaim", url, "--spent", 0)[1]
    assert {row["leased"] for row in rows(url).values()} == {0}


def test_a_frozen_worker_never_spends_a_lease_that_has_come_back(url):
    terms = {
        "budget": 100.0,
        "flight": flight_of(9),
        "max_multiplier": 0,
        "background": False,
        "lease_seconds": 10,
    }
    with ExitStack() as stack:
        frozen, other = (stack.enter_context(SharedAgent(url, "c", **terms)) for _ in range(2))
        frozen.reserve(0.0, now=T0), frozen.sync()
        hold = frozen.reserve(0.25, now=T0)
        with pytest.raises(UsageError, match="durable"):
            frozen.settle(hold.id, 0.25, now=T0, durable=False)
        for second in range(65, 82):
            assert other.spent < 100
            for _ in range(3):
                if hold := other.reserve(100.0, now=T0 + second):
                    other.settle(hold.id, hold.price, now=T0 + second)
                other.sync()
        assert other.spent == 100
        for _ in range(3):
            assert frozen.reserve(0.25, now=T0 + 82) is None
            frozen.sync()


@pytest.mark.parametrize(("lease_seconds", "least", "most"), [(60, 0.99, 1), (None, 0.5, 0.98)])
def test_ten_kills_in_a_day(lease_seconds, least, most):
    scenario, draw = live.Scenario(auctions=6000, demand=5), random.Random(0)
    market = live.market_of(scenario)
    workers = Workers(20, count=2, lease_seconds=lease_seconds, **live.terms_of(scenario, market.budget))
    workers.durable = True

    def each(index, now):
        if index % 550 == 549:
            workers.replace(draw.randrange(2))

    assert least <= live.run(scenario, market, workers, each).sum() / market.budget <= most + 1e-9
    workers.close()


def test_a_forwarded_bill_keeps_its_value(url):
    terms = {
        "budget": 1e3,
        "horizon": 10**6,
        "min_return_on_spend": 2.0,
        "max_multiplier": 0,
        "background": False,
    }
    with SharedAgent(url, "c", **terms) as owner, SharedAgent(url, "c", **terms) as other:
        for _ in range(20):
            for _ in range(10):
                hold = owner.reserve(1.0)
                other.settle(hold.id, hold.price / 2, value=0.25)
            owner.sync()
        assert owner.divisor == pytest.approx(4, rel=0.1)  # which pays 1/8 for each 1/4


def test_a_corrected_spend_is_counted_once(url, pacer_command):
    with SharedAgent(url, "c", budget=1000.0, horizon=1000, initial_multiplier=1, background=False) as agent:
        pacer_command("budget", url, "--campaign", "c", "--spent", 500)
        agent.bid(0.0), agent.sync()
        assert (agent.spent, math.isclose(agent.multiplier, 1, abs_tol=0.1)) == (500, True)
