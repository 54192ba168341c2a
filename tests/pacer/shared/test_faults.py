"""Real processes and a real Redis, killed and cut off."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from prometheus_client import CollectorRegistry
from structlog.testing import capture_logs

from pacer import Settlement, SharedAgent, StoreError, UsageError
from pacer.metrics import Monitor
from pacer.shared import reclaiming
from pacer.shared.stores import open_store
from tests.pacer.shared.test_shared import running_flight, summary
from tests.support.redis_server import Proxy, RedisServer, eventually, free_port
from tests.support.servers import running_bidder


def worker_on(url, **options):
    terms = {"budget": 100.0, "flight": running_flight(), "max_multiplier": 0}
    return SharedAgent(url, "c", **terms | {"sync_seconds": 0.02, "timeout_seconds": 0.5} | options)


def spend_all(worker):
    """Wins at full price for as long as the worker bids."""
    spent = 0.0
    while hold := worker.reserve(0.25):
        worker.settle(hold.id, hold.price)
        spent += hold.price
    return spent


# It writes down each win before it settles it, as an exchange would, and each durable bill after.
SPENDER = """
import os, sys, time
from pacer import SharedAgent
agent, wins = SharedAgent(sys.argv[1], "c", sync_seconds=0.02), os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND)
for turn in range(100_000):
    if hold := agent.reserve(0.01):
        os.write(wins, f"won {hold.id} {hold.price!r}\\n".encode())
        agent.settle(hold.id, hold.price, durable=turn % 20 == 0)
        if turn % 20 == 0:
            os.write(wins, f"durable {hold.id} {hold.price!r}\\n".encode())
    time.sleep(0.0002)
"""


def test_killed_workers_never_spend_twice_and_their_leases_come_back(url, tmp_path):
    journal = tmp_path / "wins"
    journal.touch()
    worker_on(url).close()

    def entries(kind):
        lines = map(str.split, journal.read_text().splitlines())
        return {line[1]: float(line[2]) for line in lines if line[0] == kind}

    def start():
        return subprocess.Popen([sys.executable, "-c", SPENDER, url, journal])

    processes = [start(), start()]
    try:
        for mark in (10, 30, 50, 70, 90):
            eventually(lambda mark=mark: sum(entries("won").values()) > mark)
            processes[-2].kill()
            processes.append(start())
        eventually(lambda: (found := summary(url))["spent"] + found["leased"] > 99.99)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    won, found = entries("won"), summary(url)
    assert found["spent"] <= sum(won.values()) + 1e-6 <= found["spent"] + found["leased"] + 2e-6 <= 100 + 3e-6
    assert max(worker["leased"] for worker in found["workers"]) <= 1.02

    with worker_on(url) as heir:
        assert {heir.settle(*bill) for bill in list(entries("durable").items())[-20:]} == {
            Settlement.REPEATED
        }
        for bill in reversed(won.items()):
            heir.settle(*bill, durable=False)
        heir.sync()
        assert summary(url)["spent"] == pytest.approx(sum(won.values()), abs=1e-6)
        with closing(open_store(url)) as store:
            for dead in found["workers"]:
                reclaiming.reclaim(store, "c", dead["worker"], 0.0, force=True)
        eventually(lambda: spend_all(heir) >= 0 and heir.spent > 100 - 1e-6)
    assert summary(url)["spent"] <= 100


def forked_worker(agent, parents_hold, pipe):
    assert agent.held == 0
    agent.settle(parents_hold, 0.25)
    hold = eventually(lambda: agent.reserve(0.25))
    agent.settle(hold.id, 0.25)
    agent.close()
    pipe.send(hold.id)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning", "ignore:.*fork.*:RuntimeWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_children_become_workers_of_their_own(url):
    context = multiprocessing.get_context("fork")
    with worker_on(url, timeout_seconds=5) as parent:
        hold, (ours, theirs) = parent.reserve(0.25), context.Pipe()
        children = [context.Process(target=forked_worker, args=(parent, hold.id, theirs)) for _ in range(3)]
        for child in children:
            child.start()
        for child in children:
            child.join(30)
        assert [child.exitcode for child in children] == [0, 0, 0]
        assert len({hold.id, ours.recv(), ours.recv(), ours.recv()}) == 4
        eventually(lambda: parent.held == 0)
    assert (summary(url)["spent"], summary(url)["leased"]) == (1.0, 0.0)


@pytest.mark.parametrize("fault", ["killed", "cut", "slow", "mute"])
def test_with_the_store_down_a_worker_uses_up_its_lease_and_then_recovers(redis_server, fault):
    registry = CollectorRegistry()
    with (
        closing(Proxy(redis_server.port)) as proxy,
        capture_logs() as events,
        worker_on(redis_server.url(proxy.port)) as worker,
    ):
        monitor = Monitor({"c": worker}, registry=registry)
        hold = worker.reserve(0.25)
        redis_server.kill() if fault == "killed" else setattr(proxy, "mode", fault)
        eventually(lambda: worker.status().state == "offline")
        with pytest.raises(StoreError):
            worker.settle(hold.id, 0.25, durable=True)
        spent = 0.25 + spend_all(worker)
        assert 0.25 < spent <= 1.25
        monitor.update()
        assert registry.get_sample_value("pacer_store_down", {"campaign": "c"}) == 1
        redis_server.start() if fault == "killed" else setattr(proxy, "mode", "open")
        eventually(lambda: worker.reserve(0.25))
        eventually(lambda: summary(redis_server.url())["spent"] == pytest.approx(spent))
    assert [event["event"] for event in events if "store" in event["event"]][:2] == [
        "store_down",
        "store_recovered",
    ]
    assert "s3cret" not in str(events)


@pytest.mark.parametrize("state", ["older", "empty", "empty, and made anew"])
def test_a_store_that_lost_writes_halts_the_campaign_until_the_spend_is_confirmed(
    redis_server, state, pacer_command
):
    url, files = redis_server.url(), redis_server.folder / "appendonlydir"
    with capture_logs() as events, worker_on(url, background=False) as worker:
        shutil.copytree(files, redis_server.folder / "backup")
        with worker_on(url, background=False) as gone:
            spent = spend_all(gone)
        for _ in range(5):
            spent += spend_all(worker)
            worker.sync()
        redis_server.kill()
        shutil.rmtree(files)
        if state == "older":
            (redis_server.folder / "backup").rename(files)
        redis_server.start()
        if state.endswith("anew"):
            worker_on(url).close()
        worker.sync()
        with worker_on(url) as newcomer:
            assert (worker.reserve(0.25), newcomer.reserve(0.25), worker.status().state) == (
                None,
                None,
                "halted",
            )
        assert (summary(url)["state"], summary(url)["spent"]) == ("halted", spent)
        assert pacer_command("budget", url, "--campaign", "c", "--spent", 99.5)[0] == 0
        worker.sync()
        assert spend_all(worker) == 0.5
    assert "store_lost_writes" in [event["event"] for event in events]


def test_a_deleted_sqlite_file_is_noticed(tmp_path):
    with worker_on(f"sqlite:///{tmp_path}/db", background=False) as worker:
        spend_all(worker)
        worker.sync()
        for path in tmp_path.iterdir():
            path.unlink()
        worker.sync()
        assert (worker.status().state, worker.spent) == ("halted", 1.0)


@pytest.mark.parametrize(
    "template",
    [
        "redis://:hunter2@127.0.0.1:{port}/0",
        "redis://:hunter2@127.0.0.1:{closed}/0",
        "redis://127.0.0.1:{port}/0?password=hunter2",
        "redis://:hunter2/x@127.0.0.1:{port}/0",
        "redis://:hunter2#@127.0.0.1:{port}/0",
        "redis://:hunter2@127.0.0.1:{port}/0?nonsense=1",
        "reddis://:hunter2@127.0.0.1:{port}/0",
    ],
)
def test_no_error_shows_the_password(redis_server, template):
    url = template.format(port=redis_server.port, closed=free_port())
    with pytest.raises(StoreError) as caught:
        worker_on(url)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_tls(tmp_path):
    key, certificate, port = tmp_path / "key", tmp_path / "certificate", free_port()
    request = f"req -x509 -newkey rsa:2048 -nodes -keyout {key} -out {certificate} -subj /CN=test -days 1"
    subprocess.run(
        ["openssl", *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"],
        check=True,
        capture_output=True,
    )
    tls = (
        "--tls-port",
        port,
        "--tls-cert-file",
        certificate,
        "--tls-key-file",
        key,
        "--tls-auth-clients",
        "no",
    )
    server = RedisServer(tmp_path / "redis", *tls)
    try:
        with pytest.raises(StoreError, match="certificate"):
            worker_on(server.url(port, "rediss"))
        trusting = f"{server.url(port, 'rediss')}?ssl_ca_certs={certificate}"
        with pytest.raises(StoreError, match="mismatch"):
            worker_on(trusting.replace("127.0.0.1", "localhost"), timeout_seconds=5)
        with worker_on(trusting, timeout_seconds=5) as worker:
            assert worker.reserve(0.25).price == 0.25
    finally:
        server.kill()


def test_a_redis_that_may_lose_writes_is_warned_of(tmp_path):
    server = RedisServer(tmp_path / "redis", "--appendfsync", "everysec")
    try:
        with capture_logs() as events:
            worker_on(server.url()).close()
    finally:
        server.kill()
    assert [event["event"] for event in events] == ["store_not_durable"]


def test_the_example_bidder_with_several_workers(url):
    request = {"id": "r", "imp": [{"id": "1", "banner": {}}]}
    with running_bidder("--store", url, "--workers", 2, "--value", 0.004) as server:
        eventually(lambda: len(summary(url, "demo")["workers"]) == 2)
        time.sleep(0.2)
        bills = [server.bids(request)[0]["burl"] for _ in range(30)]
        assert {server.notify(bill, price=2.0) for bill in bills + bills[::-1]} == {204}
        eventually(lambda: server.metric("pacer_spent") == pytest.approx(0.06))
    assert (summary(url, "demo")["spent"], summary(url, "demo")["leased"]) == (pytest.approx(0.06), 0)


@pytest.mark.parametrize("own", [True, False])
def test_a_bill_that_races_a_close_is_stored_or_refused(tmp_path, own):
    url = f"sqlite:///{tmp_path}/db"
    with worker_on(url, budget=1e6, timeout_seconds=5) as other, worker_on(url, timeout_seconds=5) as worker:
        holds, booked = [(worker if own else other).reserve(0.01) for _ in range(400)], []

        def settle(hold):
            with suppress(UsageError):
                worker.settle(hold.id, 0.01, durable=True)
                booked.append(hold)

        with ThreadPoolExecutor(6) as pool:
            settling = pool.map(settle, holds[:40])
            closing_ = [pool.submit(worker.close) for _ in range(2)]
            list(pool.map(settle, holds[40:])), list(settling), [future.result() for future in closing_]
        assert 0 < len(booked) < len(holds)
        assert {other.settle(hold.id, 0.01) for hold in booked if own} <= {Settlement.REPEATED}
        assert summary(url)["spent"] >= 0.01 * len(booked) - 1e-9


def spend_and_exit(url):
    worker = worker_on(url, sync_seconds=60)
    worker.settle(worker.reserve(0.25).id, 0.25)


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods()[::2])
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning", "ignore:.*fork.*:RuntimeWarning")
def test_a_child_that_exits_without_closing_still_reports(tmp_path, method):
    url = f"sqlite:///{tmp_path}/db"
    child = multiprocessing.get_context(method).Process(target=spend_and_exit, args=(url,))
    child.start()
    child.join(60)
    assert (summary(url)["spent"], summary(url)["leased"]) == (0.25, 0)
