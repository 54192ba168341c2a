"""No argument from Python may crash the interpreter. `make sanitize` runs these where a stray read is fatal."""

import asyncio
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import replay
from pacer import Agent, AgentConfig, Fleet, SharedAgent
from replay.auction import Auction
from replay.engine._horizon import Engine, run_together
from replay.engine._lanes import vector_paths
from replay.engine._live import LiveEngine
from replay.engine.configs import Configs
from replay.logs._columns import Columns
from replay.measures._hindsight import solve
from replay.measures._steps import STEP, steps_by_campaign
from replay.measures._welfare import allocate
from tests.support.markets import START, T0, flight_of

REFUSALS = (ValueError, TypeError, OverflowError, RuntimeError, AttributeError, LookupError, BufferError)
NUMBERS = [
    0,
    1,
    2,
    -1,
    0.5,
    -0.0,
    5e-324,
    1e18,
    1.7e308,
    np.nan,
    np.inf,
    2**31,
    2**63,
    -(2**63),
    T0,
    T0 + 1e5,
]
ARRAYS = [
    np.zeros(3, np.int64), np.ones(3), np.ones(6)[::2], np.ones(3, np.float32), np.zeros(3, ">i8"), np.ones((3, 1)),
    np.array([2**40, 0, 1]), np.empty(0), np.array(1.0), np.array([None] * 3), np.ones(25, np.uint8)[1:].view(float),
]  # fmt: skip
junk = st.sampled_from([*NUMBERS, *ARRAYS, None, "1", "", b"PACR", [], [0, 0, 0], object(), START])


def live_objects():
    fleet = Fleet()
    fleet.add("a", daily_budget=9.0, flight=flight_of(72), algorithm="throttle")
    blank = [kind.__new__(kind) for kind in (Agent, Fleet, SharedAgent)]
    return [Agent(9.0, 5, algorithm="omd", min_return_on_spend=2), fleet["a"], fleet, *blank]


@settings(max_examples=300)
@given(st.data())
def test_any_calls_on_the_live_api(data):
    objects = live_objects()
    target = data.draw(st.sampled_from(range(len(objects))).map(objects.__getitem__))
    names = [name for name in dir(type(target)) if name[0] != "_" and name not in ("save", "load")]
    for name, arguments in data.draw(
        st.lists(st.tuples(st.sampled_from(names), st.lists(junk, max_size=3)), min_size=30)
    ):
        with suppress(*REFUSALS):
            if asyncio.iscoroutine(result := getattr(target, name)(*arguments)):
                asyncio.run(result)
    for agent in objects[:2]:
        assert Agent.restore(agent.snapshot()).spent == agent.spent >= 0


@pytest.mark.parametrize(
    "change",
    [
        {"starts": np.array([0, 5])},
        {"starts": np.array([0, 3, 1, 4])},
        {"starts": np.array([-1, 4])},
        {"starts": np.empty(0, np.int64)},
        {"starts": np.array([0, 2, 4], np.int32)},
        {"campaign": np.array([0, 1, 0, 2], np.int32)},
        {"campaign": np.array([0, 1, 0, -1], np.int32)},
        {"campaign": np.zeros(8, np.int32)[::2]},
        {"value": np.ones(3)},
        {"value": np.ones(4, np.float32)},
        {"value": None},
        {"bid": np.ones(5)},
        {"reserve": np.ones(4)},
        {"campaigns": -1},
    ],
)
def test_arrays_that_do_not_fit_are_refused(change):
    good = {"starts": np.array([0, 2, 4]), "campaign": np.array([0, 1, 0, 1], np.int32), "value": np.ones(4)}
    with pytest.raises((ValueError, TypeError)):
        Columns(**good | {"campaigns": 2} | change)


def test_a_log_cannot_be_changed_once_it_has_been_checked():
    log = replay.synthetic_market(10, 3, 2).log
    replay.run(log, budget=1)
    for indices in (log.campaign, log.starts):
        with pytest.raises(ValueError, match="read-only"):
            indices[1] = 2**30


def test_ranges_and_rankings_that_do_not_fit_are_refused():
    log, auction = replay.synthetic_market(10, 2, 2).log._columns, Auction.parse("second-price")
    bids, rows = np.zeros((10, 2)), np.zeros((10, 2), np.int32)
    engine = Engine(Configs.of([AgentConfig(budget=1, horizon=1)] * 2), auction, "portable", [False] * 2)
    for call in (
        lambda: engine.run(log, -1, 5, bids, rows),
        lambda: engine.run(log, 0, 11, bids, rows),
        lambda: engine.run(log, 0, 10, bids[:9], rows),
        lambda: engine.run(replay.synthetic_market(10, 3, 3).log._columns, 0, 10, bids, rows),
        lambda: LiveEngine(
            Configs.of([AgentConfig(budget=1, flight=flight_of(1))] * 2), auction, [0, 0], 0
        ).run(log, 0, 10, bids, rows),
        lambda: next(steps_by_campaign(log, Auction.parse("gsp"), bids, rows, np.ones(2))),
        lambda: next(steps_by_campaign(log, auction, bids, rows, np.ones(1))),
        lambda: solve([(np.zeros(3, STEP), [0, 3])], np.full(1, np.nan), np.zeros(1), auction, np.ones(0)),
        lambda: solve([(np.zeros(3, STEP), [0, 4])], np.ones(1), np.zeros(1), auction, np.ones(0)),
        lambda: run_together((engine, engine), log, 0, 10, ((bids, rows),) * 2),
        lambda: run_together((engine,), log, 0, 11, ((bids, rows),)),
        lambda: log.rows_of(np.array([10]), np.ones(20)),
        lambda: log.count_kept(8, np.ones(3, np.int64), np.zeros(2, np.int64)),
        lambda: allocate(log, auction, np.ones(2), np.ones(1)),
        lambda: allocate(log, Auction("gsp", (1.0,) * 17), np.ones(2), np.ones(2)),
    ):
        with pytest.raises(ValueError, match=r"\w"):
            call()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", vector_paths())
@pytest.mark.parametrize("kind", ["second-price", "first-price", "gsp"])
@pytest.mark.parametrize("bidders", [1, 3, 9, 1030])
def test_values_that_no_reader_would_pass_cannot_overspend(path, kind, bidders, monkeypatch):
    monkeypatch.setenv("PACER_VECTOR_PATH", path)
    monkeypatch.setattr("replay.measures.welfare._MOST_ROUNDS", 2)
    market = replay.synthetic_market(30, bidders, bidders)
    value = np.random.default_rng(0).choice(np.array(NUMBERS, float), market.log.rows)
    log = replay.AuctionLog(market.log.campaign_ids, market.log.starts, market.log.campaign, value)
    assert replay.run(log, budget=5, auction=kind, trace_points=2).campaigns["spend"].is_between(0, 5).all()
