import os
import subprocess
import sys
import time

import pytest
from prometheus_client import CollectorRegistry
from prometheus_client.parser import text_string_to_metric_families
from structlog.testing import capture_logs

from pacer import Agent, Fleet
from pacer.metrics import Monitor
from tests.support.markets import T0, flight_of

ODD_NAME = 'a"b\\c\n{d}'


def samples(text):
    families = text_string_to_metric_families(text)
    return {(s.name, s.labels.get("campaign")): s.value for family in families for s in family.samples}


def monitor_of(agents, clock, **options):
    return Monitor(agents, registry=CollectorRegistry(), clock=lambda: clock[0], **options)


@pytest.fixture
def fleet():
    fleet = Fleet()
    for name in (ODD_NAME, "plain"):
        fleet.add(name, budget=100.0, flight=flight_of(1), max_multiplier=0)
        agent = fleet[name]
        late = agent.reserve(1.0, now=T0)
        over, _ = agent.reserve(2.0, now=T0 + 900), agent.reserve(4.0, now=T0 + 900)
        for hold, spend in ((late, 1.0), (late, 1.0), (over, 3.0)):
            agent.settle(hold.id, spend, now=T0 + 900)
    return fleet


@pytest.mark.parametrize(("per_campaign", "label", "times"), [(True, ODD_NAME, 1), (False, None, 2)])
def test_metrics_show_the_agents_figures(fleet, per_campaign, label, times):
    monitor = monitor_of(fleet, [T0 + 900], per_campaign=per_campaign)
    monitor.update()
    found = samples(monitor.exposition()[0].decode())
    expected = {
        "spent": 4,
        "planned": 25,
        "remaining": 92,
        "held": 4,
        "multiplier": 0,
        "bids_total": 3,
        "wins_total": 2,
    }
    expected |= {f"{kind}_bills_total": 1 for kind in ("late", "repeated", "over_bid")}
    assert {name: found[f"pacer_{name}", label] / times for name in expected} == expected


def test_a_removed_campaign_leaves_the_metrics(fleet):
    monitor = monitor_of(fleet, [T0 + 900])
    assert b"plain" in monitor.exposition()[0]
    fleet.remove("plain")
    assert b"plain" not in monitor.exposition()[0]


def test_the_thread_updates_by_itself():
    agent, registry = Agent(5.0, 10), CollectorRegistry()
    with Monitor({"a": agent}, registry=registry, interval_seconds=0.01):
        agent.reserve(2.0)
        deadline = time.monotonic() + 20
        while registry.get_sample_value("pacer_held", {"campaign": "a"}) != 2.0:
            assert time.monotonic() < deadline
            time.sleep(0.01)
    assert list(registry.collect()) == []


def test_workers_add_up_in_multiprocess_mode(tmp_path):
    code = (
        "from pacer import Agent; from pacer.metrics import Monitor\n"
        "agent = Agent(5.0, 10); agent.settle(agent.reserve(2.0).id, 1.5)\n"
        "print(Monitor({'a': agent}).exposition()[0].decode())"
    )
    options = {"env": os.environ | {"PROMETHEUS_MULTIPROC_DIR": str(tmp_path)}, "text": True}

    def figures():
        found = samples(subprocess.check_output([sys.executable, "-c", code], **options))
        return found["pacer_spent", "a"], found["pacer_wins_total", "a"]

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", f"{code}; input()"], **options, **pipes) as other:
        other.stdout.readline()
        assert figures() == (3.0, 2)
        other.kill()
    assert figures() == (1.5, 3)  # the dead leave the gauges, and stay in the counts


def test_changes_of_state_are_logged_and_bids_are_not():
    agent, clock = Agent(daily_budget=5.0, flight=flight_of(48), campaign="a"), [T0]
    monitor = monitor_of({"a": agent}, clock)
    with capture_logs() as events:
        monitor.update()
        agent.pause(now=T0)
        agent.pause(now=T0)
        agent.resume(now=T0)
        agent.set_budget(daily_budget=4.0, now=T0)
        agent.settle(agent.reserve(9.0, now=T0).id, 4.0, now=T0)
        for clock[0] in (T0 + 1, T0 + 2, T0 + 86_400, T0 + 200_000):
            monitor.update()
    assert [event.get("state", event["event"]) for event in events] == [
        "paused", "resumed", "budget_changed", "exhausted", "running", "budget_renewed", "ended",
    ]  # fmt: skip
    assert {event["campaign"] for event in events} == {"a"}


def test_warnings_are_rate_limited_and_lose_no_count():
    agent, clock = Agent(1e6, flight=flight_of(1)), [T0]
    monitor = monitor_of({"a": agent}, clock)
    with capture_logs() as events:
        for second in range(121):
            clock[0] = T0 + second
            agent.settle(agent.reserve(1.0, now=clock[0]).id, 2.0, now=clock[0])
            monitor.update()
    assert [(event["event"], event["increase"]) for event in events] == [
        ("over_bid_bills", n) for n in (1, 60, 60)
    ]
