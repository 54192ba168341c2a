"""Failovers on real servers, and the stores' own limits."""

import os
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing, suppress

import pytest
import redis

from pacer import StoreError
from pacer.shared.stores import open_store
from pacer.shared.stores.protocol import REVISION, Write
from tests.pacer.shared.test_faults import worker_on
from tests.pacer.shared.test_shared import summary
from tests.support.redis_server import Proxy, RedisServer, eventually, free_port

LOGIN = ":s3cret%2Fword@"


@pytest.fixture
def servers(tmp_path):
    with ExitStack() as stack:

        def start(*options):
            server = RedisServer(tmp_path / str(free_port()), *options)
            stack.callback(server.kill)
            server.admin = stack.enter_context(server.client())
            return server

        yield start


def in_step(replica):
    return replica.admin.info("replication").get("master_link_status") == "up"


def spend_through(url, fail_over):
    """Wins at full price before and after. Every bill is sent until the store has it, as an exchange would."""

    def win(worker):
        hold = eventually(lambda: worker.reserve(0.25))

        def stored():
            with suppress(StoreError):
                return worker.settle(hold.id, hold.price, durable=True)

        eventually(stored)
        return hold.price

    with worker_on(url, timeout_seconds=2, background=False) as worker:
        spent = sum(win(worker) for _ in range(10))
        fail_over()
        spent += sum(win(worker) for _ in range(10))
        assert worker.status().state == "running"
    assert (summary(url)["spent"], summary(url)["leased"]) == (spent, 0)


def test_a_failover_behind_one_address_that_leaves_the_old_primary_up(servers):
    primary = servers()
    replica = servers("--replicaof", "127.0.0.1", primary.port)
    eventually(lambda: in_step(replica))
    with closing(Proxy(primary.port)) as proxy:

        def fail_over():
            primary.admin.execute_command("FAILOVER")
            eventually(lambda: replica.admin.info("replication")["role"] == "master" and in_step(primary))
            proxy._target = replica.port

        spend_through(primary.url(proxy.port), fail_over)


def test_sentinel(servers, tmp_path):
    primary, port = servers(), free_port()
    replica = servers("--replicaof", "127.0.0.1", primary.port)
    eventually(lambda: in_step(replica))
    (tmp_path / "sentinel.conf").write_text(
        f"port {port}\nbind 127.0.0.1\nsentinel monitor books 127.0.0.1 {primary.port} 1\n"
        f"sentinel auth-pass books {primary.PASSWORD}\nsentinel down-after-milliseconds books 500\n"
    )
    command = ["redis-server", tmp_path / "sentinel.conf", "--sentinel"]
    with (
        subprocess.Popen(command, stdout=subprocess.DEVNULL) as process,
        redis.Redis("127.0.0.1", port, protocol=2) as sentinel,
    ):
        try:

            def knows_the_replica():
                with suppress(redis.ConnectionError):
                    return [row["master-link-status"] for row in sentinel.sentinel_slaves("books")] == ["ok"]

            def fail_over():
                primary.admin.execute_command("WAIT", 1, 1000)
                eventually(
                    lambda: len({one.admin.hget("pacer:{c}", "header") for one in (primary, replica)}) == 1
                )
                primary.kill()

            eventually(knows_the_replica)
            spend_through(
                f"redis+sentinel://{LOGIN}127.0.0.1:{free_port()},127.0.0.1:{port}/books/0", fail_over
            )
        finally:
            process.kill()
    assert replica.admin.info("replication")["role"] == "master"


def test_cluster(servers):
    nodes = [servers("--cluster-enabled", "yes", "--cluster-port", free_port()) for _ in range(4)]
    addresses = [f"127.0.0.1:{node.port}" for node in nodes]
    for number, node in enumerate(nodes[:3]):
        node.admin.execute_command(
            "CLUSTER ADDSLOTSRANGE", number * 16384 // 3, (number + 1) * 16384 // 3 - 1
        )
    for node in nodes[1:]:
        nodes[0].admin.execute_command("CLUSTER MEET", "127.0.0.1", node.port, node.options[-1])
    eventually(
        lambda: all(node.admin.execute_command("CLUSTER INFO")["cluster_state"] == "ok" for node in nodes)
    )
    owner, replica = nodes[nodes[0].admin.execute_command("CLUSTER KEYSLOT", "c") * 3 // 16384], nodes[3]
    replica.admin.execute_command("CLUSTER REPLICATE", owner.admin.execute_command("CLUSTER MYID"))
    eventually(lambda: in_step(replica))
    eventually(lambda: all("slave" in str(node.admin.execute_command("CLUSTER NODES")) for node in nodes))

    def fail_over():
        replica.admin.execute_command("CLUSTER FAILOVER")
        eventually(lambda: replica.admin.info("replication")["role"] == "master")

    url = f"redis+cluster://{LOGIN}{','.join(addresses[:2])}"
    spend_through(url, fail_over)
    with closing(open_store(url)) as store:
        assert all(store.write([Write(f"n{number}", None, {REVISION: b"1"}, []) for number in range(20)]))
        assert len([name for name in store.campaigns() if name[0] == "n"]) == 20


def test_a_write_of_very_many_fields(url):
    fields = {f"billed:{number}": b"x" for number in range(20_000)}
    with closing(open_store(url)) as store:
        assert store.write([Write("c", None, fields | {REVISION: b"1"}, [])]) == [True]
        assert store.read({"c": list(fields)})["c"] == fields


def test_a_url_that_asks_for_text_still_works(redis_server):
    with worker_on(redis_server.url() + "?decode_responses=True") as worker:
        assert worker.reserve(0.25).price == 0.25


def test_a_locked_sqlite_file_does_not_stall_other_greenlets(tmp_path):
    """The lock is let go by another greenlet, so a wait that stalled those would run out."""
    code = """from gevent import monkey; monkey.patch_all()
import gevent, sqlite3, sys, pacer
agent = pacer.SharedAgent("sqlite:///" + sys.argv[1], "c", budget=500.0, horizon=99, background=False)
other = sqlite3.connect(sys.argv[1], isolation_level=None)
other.execute("begin immediate")
gevent.spawn_later(0.1, other.execute, "commit")
agent.sync()"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "db"], check=True)
    with closing(sqlite3.connect(tmp_path / "db")) as file:
        assert file.execute("select count(*) from pacer_fields").fetchone()[0] > 0


def test_a_monitor_made_before_the_first_shared_campaign_counts_its_budget_once(tmp_path):
    code = """import os, sys, pacer
from pacer.metrics import Monitor
monitor = Monitor(agents := {})
agents["c"] = pacer.SharedAgent("sqlite:///" + sys.argv[1], "c", budget=500.0, horizon=99)
print(monitor.exposition()[0].decode())"""
    options = {"env": os.environ | {"PROMETHEUS_MULTIPROC_DIR": str(tmp_path)}, "text": True}
    said = [
        subprocess.check_output([sys.executable, "-c", code, tmp_path / "store"], **options) for _ in range(2)
    ]
    assert 'pacer_budget{campaign="c"} 500.0' in said[1]
