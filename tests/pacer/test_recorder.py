"""A live agent's own log."""

import csv
import os
import random
import subprocess
import sys
import time
from contextlib import ExitStack

import polars as pl
import pytest

import replay
from pacer import Agent, Fleet, Recorder, SharedAgent, UsageError
from tests.support.markets import T0, flight_of
from tests.support.paths import FIXTURES
from tests.support.redis_server import eventually


def rows_in(folder):
    found = []
    for path in sorted(folder.iterdir(), key=lambda path: int(path.stem.rpartition("-")[2])):
        with path.open(encoding="utf-8", newline="") as file:
            found += csv.DictReader(file)
    return found


def logged(folder, **options):
    return replay.run(folder, budget=1e6, algorithm="logged", **options).campaigns


# The last losses are still open when the recorder closes.
@pytest.mark.filterwarnings("ignore:.*incomplete. [0-9]+ bids whose outcome")
@pytest.mark.parametrize("auction", ["second-price", "first-price"])
@pytest.mark.parametrize("terms", [{"horizon": 3000}, {"flight": flight_of(1)}], ids=["horizon", "flight"])
@pytest.mark.parametrize("holds", [False, True])
def test_the_logged_bids_give_back_the_real_wins_and_spend(tmp_path, holds, terms, auction):
    agent, draw, bills, value = Agent(100.0, **terms, campaign="c"), random.Random(0), {}, 0.0
    with Recorder(agent, tmp_path, rotate_bytes=50_000) as recorder:
        for turn in range(3000):
            now, worth, price = T0 + turn, draw.random(), draw.random()
            hold = agent.reserve(worth, now=now, floor=0.01) if holds else None
            bid = (hold.price if hold else 0.0) if holds else agent.bid(worth, now=now)
            spend = (bid >= price) * (price if auction == "second-price" else bid)
            value += worth * (spend > 0)
            if not holds:
                agent.observe(spend)
            elif spend:
                bills[min(turn + 30, 2999)] = [*bills.get(min(turn + 30, 2999), []), (hold.id, spend)]
            for bill in bills.pop(turn, []) * 2:
                agent.settle(*bill, now=now)
            if turn % 500 == 0:
                recorder.flush()
    (found,) = logged(tmp_path, auction=auction).to_dicts()
    assert (found["wins"], found["auctions"], found["estimated_spend"]) == (agent.status().wins, 3000, 0)
    assert (found["spend"], found["value"]) == pytest.approx((agent.spent, value), rel=1e-7)
    assert (recorder.written, recorder.dropped, recorder.late_bills) == (3000, 0, 0)
    assert len(list(tmp_path.iterdir())) > 2


def test_a_fleets_candidates_are_one_auction_and_names_stay_text(tmp_path):
    names, fleet = ["=1+1", 'a,"b"\nc', "'=x", "广告"], Fleet()
    fleet.add(names[0], budget=100.0, flight=flight_of(1), max_multiplier=0)
    with Recorder(fleet, tmp_path):
        for name in names[1:]:
            fleet.add(name, budget=100.0, flight=flight_of(1), max_multiplier=0)
        handles = fleet.handles(names)
        for turn in range(2):  # two threads' auctions, priced before either is reserved
            fleet.prices(handles, [0.1, 0.2, 0.3, 0.4 + turn], now=T0)
        won, lost = fleet.reserve(handles[3], 0.4, now=T0), fleet.reserve(handles[3], 1.4, now=T0)
        fleet[names[3]].settle(won.id, 0.25, now=T0), fleet[names[3]].release(lost.id, now=T0)
    rows = rows_in(tmp_path)
    assert [(row["bid"], row["won"]) for row in rows[3::4]] == [("0.4", "1"), ("1.4", "0")]
    assert (len(rows), len({row["auction"] for row in rows}), rows[0]["campaign"]) == (8, 2, "'=1+1")
    assert logged(tmp_path)["campaign", "spend"].rows() == list(zip(names, [0, 0, 0, 0.25], strict=True))
    # Unpaced, the rival within the fleet would have bid 0.3, but only one bid goes out.
    unpaced = replay.run(tmp_path, budget=9.0, max_multiplier=0, min_auctions=0, unknown_prices="lose")
    assert unpaced.market.revenue == 0.25


def test_a_bill_through_another_worker_reaches_the_owners_log(tmp_path, url):
    terms = {"budget": 1e3, "flight": flight_of(1), "max_multiplier": 0, "background": False}
    with ExitStack() as stack:
        owner, other = (stack.enter_context(SharedAgent(url, "c", **terms)) for _ in range(2))
        stack.enter_context(Recorder(owner, tmp_path / "log"))
        other.settle(owner.reserve(0.5, now=T0).id, 0.125, now=T0)
        owner.sync()
    assert [(row["campaign"], row["market_price"]) for row in rows_in(tmp_path / "log")] == [("c", "0.125")]


def test_open_lost_and_late(tmp_path):
    agent = Agent(100.0, 100, max_multiplier=0)
    with Recorder(agent, tmp_path, wait_seconds=10) as recorder:
        slow = agent.reserve(0.5, now=T0)
        agent.reserve(0.25, now=T0 + 20)
        recorder.flush()
        agent.settle(slow.id, 0.5, now=T0 + 21)
    assert ([row["won"] for row in rows_in(tmp_path)], recorder.late_bills) == (["0", ""], 1)
    with pytest.warns(
        replay.ReplayWarning, match="1 late bill written as lost.*; 1 bid whose outcome never came"
    ):
        assert replay.read_log(tmp_path).bid.tolist() == [0.5, 0]


@pytest.mark.parametrize("route", ["choose", "reserve"])
def test_every_candidate_has_its_auctions_floor(tmp_path, route):
    fleet = Fleet()
    handles = [fleet.add(name, budget=100.0, flight=flight_of(1), max_multiplier=0) for name in "abc"]
    with Recorder(fleet, tmp_path):
        for floor in (0.25, 0.5, 2.0):  # nobody meets the last
            if route == "choose":
                hold = (fleet.choose(handles, [0.1, 0.9, 0.6], now=T0, floors=floor) or (0, None))[1]
            else:
                fleet.prices(handles, [0.1, 0.9, 0.6], now=T0)
                hold = fleet.reserve(handles[1], 0.9, now=T0, floor=floor)
            if hold:
                fleet["b"].release(hold.id, now=T0)
        fleet.prices(handles, [0.1, 0.9, 0.6], now=T0)
    assert [row["floor"] for row in rows_in(tmp_path)] == [
        floor for floor in ("0.25", "0.5", "2", "") for _ in "abc"
    ]
    log = replay.read_log(tmp_path)
    assert (log.floor.tolist(), log.own_floor, log.from_fleet) == ([0.25, 0.5, 2, 0], None, True)


def test_an_agent_records_a_floor_that_it_did_not_meet(tmp_path):
    agent = Agent(100.0, 100, max_multiplier=0)
    with Recorder(agent, tmp_path):
        agent.reserve(0.5, floor=0.75), agent.bid(0.5, floor=1.5), agent.observe(0.0)
    log = replay.read_log(tmp_path)
    assert (log.floor.tolist(), log.bid.tolist(), log.from_fleet) == ([0.75, 1.5], [0, 0], False)


def test_any_of_the_files_add_up_to_what_was_lost_in_their_time(tmp_path):
    agent = Agent(1e6, 10**6, max_multiplier=0)
    with Recorder(agent, tmp_path, max_rows=4, rotate_bytes=1) as recorder:
        for turn, size in enumerate([10, 1, 20, 1, 1, 40]):  # the last is dropped with no row to follow it
            agent.observe_many(agent.bid_many([0.5] * size, now=T0 + 10 * turn) / 2)
            recorder.flush()
    files = sorted(tmp_path.iterdir(), key=lambda path: path.stem[-1])
    assert [pl.read_csv(path)["dropped"].sum() for path in files] == [30, 0, 40]
    for source, dropped, auctions in ((tmp_path, 70, 3), (files[1:], 40, 2)):
        with pytest.warns(replay.ReplayWarning, match=f"incomplete: {dropped} auctions dropped") as said:
            assert replay.read_log(source).auctions == auctions
        assert len(said) == 1


def test_memory_is_bounded_and_what_is_dropped_is_counted(tmp_path, caplog):
    agent = Agent(1e6, 10**6, max_multiplier=0)
    with Recorder(agent, tmp_path, max_rows=100) as recorder:
        holds = [agent.reserve(0.5, now=T0) for _ in range(1000)]
        for hold in holds:
            agent.settle(hold.id, 0.25, now=T0)
    assert (recorder.written, recorder.dropped, recorder.late_bills) == (64, 936, 0)
    assert {row["won"] for row in rows_in(tmp_path)} == {"1"}
    assert "recording_dropped" in caplog.text


def test_a_sample_keeps_its_own_bills_and_says_what_it_is(tmp_path):
    agent = Agent(1e6, 10**6, max_multiplier=0)
    with Recorder(agent, tmp_path, sample=0.1) as recorder:
        for hold in [agent.reserve(1.0 + turn, now=T0) for turn in range(1400)]:
            agent.settle(hold.id, hold.price / 2, now=T0)
    assert 70 < recorder.written < 210  # six standard deviations
    assert all(float(row["market_price"]) == float(row["value"]) / 2 for row in rows_in(tmp_path))
    with pytest.warns(replay.ReplayWarning, match=r"--budget-scale 0\.1"):
        replay.read_log(tmp_path)


def test_a_disk_that_fails_costs_rows_and_no_bid(tmp_path, caplog):
    agent, folder = Agent(100.0, 100), tmp_path / "log"
    with Recorder(agent, folder, rotate_bytes=1, keep_files=2) as recorder:
        folder.rmdir()
        for turn in range(5):
            agent.bid(0.5, now=T0 + 4 * turn), agent.observe(0.25)
            agent.bid(0.0, now=T0 + 4 * turn + 2), agent.observe(0.0)
            recorder.flush()
            folder.mkdir(exist_ok=turn > 0)
    assert (recorder.dropped > 0, recorder.dropped + recorder.written, len(list(folder.iterdir()))) == (
        True,
        10,
        2,
    )
    assert "recording_failed" in caplog.text


def test_a_failed_write_is_told_as_dropped_and_leaves_no_gap(tmp_path):
    agent, folder = Agent(100.0, 100), tmp_path / "log"
    with Recorder(agent, folder, rotate_bytes=1) as recorder:
        for turn in range(3):
            if turn == 1:
                folder.rename(tmp_path / "away")
            agent.settle(agent.reserve(0.5).id, 0.25)
            recorder.flush()
            if turn == 1:
                (tmp_path / "away").rename(folder)
    with pytest.warns(replay.ReplayWarning, match=r"incomplete: 1 auction dropped[^;]*$"):
        assert replay.read_log(folder).auctions == 2


def test_it_is_readable_after_a_kill_and_a_cut_line(tmp_path):
    program = """if True:
        import pacer, sys
        pacer.Recorder(agent := pacer.Agent(1e9, 10**9), sys.argv[1], max_rows=1000)
        while True:
            agent.settle(agent.reserve(0.5).id, 0.25)
    """
    with subprocess.Popen([sys.executable, "-c", program, tmp_path]) as process:
        eventually(lambda: any(path.stat().st_size > 10_000 for path in tmp_path.iterdir()))
        process.kill()
    path = min(tmp_path.iterdir())
    content = path.read_bytes()
    path.write_bytes(content[: content.index(b",0.25,", 5000) + 4])
    with pytest.warns(replay.ReplayWarning, match="cut off"):
        assert set(replay.read_log(path).market_price) == {0.25}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_writes_only_its_own_auctions(tmp_path):
    agent = Agent(100.0, 100)
    with Recorder(agent, tmp_path) as recorder:
        agent.reserve(0.5, now=time.time())
        if not (child := os.fork()):
            agent.reserve(0.25), recorder.close()
            os._exit(0)
        os.waitpid(child, 0)
    assert sorted(row["value"] for row in rows_in(tmp_path)) == ["0.25", "0.5"]


@pytest.mark.parametrize("inherited", [False, True])
def test_a_multiprocessing_worker_writes_at_its_exit(tmp_path, inherited):
    code = f"""if True:
        import multiprocessing, sys
        from pacer import Agent, Recorder
        agent = Agent(100.0, 100)
        {inherited} and Recorder(agent, sys.argv[1])
        def work():
            {inherited} or Recorder(agent, sys.argv[1])
            agent.reserve(0.25)
        multiprocessing.get_context("fork").Process(target=work).start()
    """
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True, timeout=60)
    assert [row["value"] for row in rows_in(tmp_path)] == ["0.25"]


def test_misuse(tmp_path):
    agent = Agent(1.0, 1)
    for bad in ({"sample": 0}, {"max_rows": 0}, {"wait_seconds": float("nan")}, {"keep_files": 0}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            Recorder(agent, tmp_path, **bad)
    with Recorder(agent, tmp_path), pytest.raises(UsageError, match="already has a Recorder"):
        Recorder(agent, tmp_path)
    Recorder(agent, tmp_path).close()


def test_version_2_opens():
    with pytest.warns(replay.ReplayWarning, match="3 auctions dropped.*; 1 late bill"):
        log = replay.read_log(FIXTURES / "recording-v2.csv")
    assert log.from_fleet is True
    assert log.to_frame()["campaign", "bid", "floor", "market_price", "won"].rows() == [
        ("a", 2, 0.5, 1.5, True),
        ("b", 0, 0.5, 1.5, False),
        ("a", 0, 0.25, None, False),
        ("b", 4, 0.25, None, False),
        ("a", 0, 0, None, False),
    ]


def test_version_1_opens_and_a_newer_one_is_refused():
    with pytest.warns(replay.ReplayWarning, match="1 bid whose outcome never came"):
        log = replay.read_log(FIXTURES / "recording-v1.csv")
    assert log.from_fleet is None
    assert log.to_frame()["bid", "market_price", "won"].rows() == [
        (2, 1.5, True),
        (4, None, False),
        (0, None, False),
    ]
    with pytest.raises(replay.LogError, match="Upgrade"):
        replay.read_log(pl.read_csv(FIXTURES / "recording-v1.csv").with_columns(recorder_version=3))
