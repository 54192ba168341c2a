"""Replays on clock time, and of a fleet, give the bits of live agents."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

import replay
from pacer import Agent, Fleet
from replay.engine import _chosen, live
from tests.support.markets import agents_of, random_budgets, random_log
from tests.support.reference import FORMATS, RULES
from tests.support.serving import figures_of, flight_over, serve_fleet, serve_rivals, with_times

DAY = 86_400


def market(auctions, seconds, seed=1, **shape):
    log = with_times(random_log(seed, auctions, campaigns=9, outside=True, **shape), seconds)
    return log, random_budgets(seed, log).drop("horizon").with_columns(algorithm=pl.Series(RULES))


def dated(table, flight):
    """So that a day which the log has in part gets its whole budget, as the live agents' does."""
    start, end = (own.replace(tzinfo=None).isoformat() for own in (flight.start, flight.end))
    return table.with_columns(start=pl.lit(start), end=pl.lit(end))


@pytest.fixture(params=[0, 4], ids=["one thread", "two threads"])
def threads(request, monkeypatch):
    monkeypatch.setattr(live, "usable_cores", lambda: 2)
    monkeypatch.setattr(live, "_has_errands", lambda _: request.param > 0)
    monkeypatch.setattr(live, "_split", lambda *_: request.param)


@pytest.mark.parametrize(("kind", "slots"), FORMATS)
@pytest.mark.parametrize(("delay", "daily"), [(0, None), (900, None), (900, 4.0), (3000, 4.0)])
def test_rivals_under_every_rule(threads, kind, slots, delay, daily):
    (log, table), zone = market(600, 3 * DAY), "Asia/Tokyo"
    flight, terms = flight_over(log, zone), {"daily_budget": daily, "hold_seconds": 1000}
    agents = agents_of(table, lambda **own: Agent(flight=flight, **terms, **own))
    served = serve_rivals(log, agents, delay, kind, slots)
    result = replay.run(
        log, dated(table, flight), auction=kind, slots=slots, bill_delay=delay, timezone=zone, **terms
    )
    assert figures_of(result) == served
    assert sum(wins for *_, wins in served.values()) > 100


@pytest.mark.parametrize("seed", range(12))
def test_rivals_whose_holds_matter_only_now_and_then(threads, seed):
    """A replay makes holds only once the money runs low. Here it does so each day, and at the end.
    At the points of the trace, two threads hand campaigns to each other."""
    rng = np.random.default_rng(seed)
    log, table = market(4000, rng.choice([600, 2 * DAY]), seed, ties=seed % 3 == 0)
    flight = flight_over(log)
    gap = (flight.end - flight.start).total_seconds() / 4000
    terms = {"hold_seconds": gap * rng.choice([3, 20, 100]), "pace": rng.choice([1, 1.5])}
    terms |= [{}, {"daily_cap": 30.0}, {"hold_fraction": 0.3}, {"max_value": 0.8}][seed % 4]
    delay = terms["hold_seconds"] * rng.choice([0, 0.1, 0.9, 1, 2])
    agents = agents_of(table, lambda **own: Agent(flight=flight, **terms, **own))
    result = replay.run(log, dated(table, flight), bill_delay=delay, trace_points=1 + seed**2, **terms)
    assert figures_of(result) == serve_rivals(log, agents, delay)


def fleet_of(table, **terms):
    fleet = Fleet()
    for row in table.to_dicts():
        fleet.add(row.pop("campaign"), **terms, **{name: own for name, own in row.items() if own is not None})
    return fleet


@pytest.mark.parametrize("kind", ["second-price", "first-price"])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(
    ("delay", "terms"),
    [
        (0, {}),
        (30, {}),
        (200, {"daily_budget": 10.0}),
        (30, {"hold_fraction": "auto"}),
        (30, {"min_return_on_spend": 2.0}),
    ],
)
def test_a_fleet_under_every_rule(kind, ties, delay, terms):
    log, table = market(3000, DAY / 2, ties=ties)
    table, flight = table.reverse(), flight_over(log)
    served = serve_fleet(log, fleet_of(table, flight=flight, **terms), delay, kind)
    result = replay.run(log, dated(table, flight), fleet=True, auction=kind, bill_delay=delay, **terms)
    assert figures_of(result) == served
    assert sum(wins for *_, wins in served.values()) > 200


@pytest.mark.parametrize(
    ("delay", "kind", "terms"),
    [
        (0, "second-price", {}),
        (30, "second-price", {"min_return_on_spend": 2.0}),
        (400, "second-price", {"daily_budget": 5.0, "hold_seconds": 600}),
        (400, "second-price", {"hold_fraction": "auto"}),
        (100, "first-price", {}),
    ],
)
def test_a_large_fleet_whose_rounds_end_early_on_another_thread(threads, delay, kind, terms):
    """Campaigns come seldom enough for errands, and often enough to meet their own bills and auctions in sight."""
    log = with_times(random_log(3, 6000, campaigns=72, outside=True, widest=5), 1.2 * DAY)
    table = random_budgets(3, log).drop("horizon").with_columns(algorithm=pl.Series(list(RULES) * 8))
    if kind == "first-price":
        shades = pl.col("algorithm") == "adaptive"
        table = table.with_columns(bid_shading=pl.when(shades).then(pl.lit("value")))
    flight = flight_over(log)
    served = serve_fleet(log, fleet_of(table, flight=flight, **terms), delay, kind)
    options = {"fleet": True, "auction": kind, "bill_delay": delay, "trace_points": 3}
    assert figures_of(replay.run(log, dated(table, flight), **options, **terms)) == served
    assert sum(wins for *_, wins in served.values()) > 500


def test_a_fleet_needs_no_second_thread_to_finish(monkeypatch):
    class NoThreads(ThreadPoolExecutor):
        def submit(self, task):
            asked.append(task)
            raise RuntimeError("can't start new thread")

    log = with_times(random_log(3, 2000, campaigns=72, outside=True, widest=5), DAY / 2)
    alone, asked = figures_of(replay.run(log, budget=3, fleet=True, bill_delay=30)), []
    monkeypatch.setattr(live, "usable_cores", lambda: 2)
    monkeypatch.setattr(live, "_has_errands", lambda _: True)
    monkeypatch.setattr(_chosen, "ThreadPoolExecutor", NoThreads)
    assert figures_of(replay.run(log, budget=3, fleet=True, bill_delay=30)) == alone
    assert asked


@pytest.mark.parametrize("delay", [0, 30])
def test_a_fleet_in_which_some_shade(delay):
    log, table = market(3000, DAY / 2)
    table = table.with_columns(
        algorithm=pl.lit("adaptive"), bid_shading=pl.Series(["value", "surplus", None] * 3)
    )
    served = serve_fleet(log, fleet_of(table, flight=flight_over(log)), delay, "first-price")
    assert figures_of(replay.run(log, table, fleet=True, auction="first-price", bill_delay=delay)) == served


def test_a_fleet_on_a_horizon():
    log = random_log(2, 2000, campaigns=9, outside=True)
    table = random_budgets(2, log).with_columns(algorithm=pl.Series(RULES))
    assert figures_of(replay.run(log, table, fleet=True)) == serve_fleet(log, fleet_of(table), 0)


def test_a_fleet_with_groups():
    log, table = market(3000, DAY / 2)
    flight = flight_over(log)
    table = table.select("campaign", "budget", group=pl.Series(["all", "some", None] * 3))
    groups = pl.DataFrame({"campaign": ["all", "some"], "budget": [90.0, 40.0], "group": [None, "all"]})
    fleet = Fleet()
    for row in groups.to_dicts():
        fleet.add_group(row.pop("campaign"), flight=flight, **row)
    for row in table.to_dicts():
        fleet.add(row.pop("campaign"), flight=flight, **row)
    result = replay.run(log, pl.concat([table, groups]), fleet=True, bill_delay=30)
    assert figures_of(result) == serve_fleet(log, fleet, 30)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"auction": "gsp"}, "one slot"), ({"renew_every": 5}, "renew by count"), ({"bidders": {0: 0}}, "own")],
)
def test_what_a_fleet_cannot_do_is_refused(options, message):
    with pytest.raises(replay.SettingsError, match=message):
        replay.run(np.ones((9, 2)), budget=1, fleet=True, **options)
