"""Failovers on real servers, and the stores' own limits."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing, suppress

import pytest
import redis
from structlog.testing import capture_logs

import replay
from pacer import Settlement, SharedFleet, StoreError
from pacer.shared.stores import open_store
from pacer.shared.stores.protocol import REVISION, Write
from pacer.shared.stores.sqlite import has_wal_reset_bug
from tests.pacer.shared.test_faults import worker_on
from tests.pacer.shared.test_shared import running_flight, summary
from tests.support.paths import FIXTURES
from tests.support.redis_server import Proxy, RedisServer, eventually, free_port

LOGIN = ":s3cret%2Fword@"


@pytest.fixture
def servers(tmp_path):
    with ExitStack() as stack:

        def start(*options):
            server = RedisServer(tmp_path / str(free_port()), *options)
            stack.callback(server.kill)
            server.admin = stack.enter_context(server.client())
            server.do = server.admin.execute_command
            return server

        yield start


def in_step(replica):
    return replica.admin.info("replication").get("master_link_status") == "up"


def spend_through(url, fail_over, later_url=None):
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
    found = summary(later_url or url)
    assert (found["spent"], found["leased"]) == (spent, 0)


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


@pytest.fixture
def watched(servers, tmp_path):
    """A primary, its replica, and their sentinel, which has a user of its own; and the URL."""
    primary, port = servers(), free_port()
    replica = servers("--replicaof", "127.0.0.1", primary.port)
    eventually(lambda: in_step(replica))
    (tmp_path / "sentinel.conf").write_text(
        f"port {port}\nbind 127.0.0.1\nsentinel monitor books 127.0.0.1 {primary.port} 1\n"
        f"sentinel auth-pass books {primary.PASSWORD}\nsentinel down-after-milliseconds books 500\n"
        "user default off\nuser guard on >word ~* &* +@all\n"
    )
    command = ["redis-server", tmp_path / "sentinel.conf", "--sentinel"]
    with (
        subprocess.Popen(command, stdout=subprocess.DEVNULL) as process,
        redis.Redis("127.0.0.1", port, protocol=2, username="guard", password="word") as sentinel,
    ):

        def knows_the_replica():
            with suppress(redis.ConnectionError):
                return [row["master-link-status"] for row in sentinel.sentinel_slaves("books")] == ["ok"]

        try:
            eventually(knows_the_replica)
            hosts = f"127.0.0.1:{free_port()},127.0.0.1:{port}"
            url = f"redis+sentinel://{LOGIN}{hosts}/books/0?sentinel_username=guard&sentinel_password=word"
            yield primary, replica, sentinel, url
        finally:
            process.kill()


def replicated(primary, replica, campaign="c"):
    primary.admin.set("mark{" + campaign + "}", 1)
    return primary.admin.execute_command("WAIT", 1, 1000) == 1


def test_sentinel(watched):
    primary, replica, _, url = watched

    def fail_over():
        eventually(lambda: replicated(primary, replica))
        primary.kill()

    spend_through(url, fail_over)
    assert replica.admin.info("replication")["role"] == "master"


def test_a_planned_sentinel_failover_that_loses_bills_needs_no_person(watched):
    primary, replica, sentinel, url = watched
    with ExitStack() as stack:
        fleets = [stack.enter_context(SharedFleet(url, sync_seconds=0.05)) for _ in range(2)]
        for fleet in fleets:
            fleet.add("c", budget=1000.0, flight=running_flight(), max_multiplier=0)
        bills, on_the_new_primary = set(), 0

        def win():
            if hold := fleets[len(bills) % 2]["c"].reserve(0.25):
                with suppress(StoreError):
                    bills.add(hold.id)
                    fleets[len(bills) // 2 % 2].settle("c", hold.id, 0.25, durable=True)
            return hold

        eventually(lambda: win() and len(bills) > 10 and replicated(primary, replica))
        with capture_logs() as events:
            eventually(lambda: win() and sentinel.execute_command("SENTINEL", "FAILOVER", "books"))
            while on_the_new_primary < 20:
                eventually(win)
                on_the_new_primary += "lost_writes_restored" in [event["event"] for event in events]
                assert len(bills) < 3500, "no write was lost, or none was put back"
    assert (summary(replica.url())["state"], summary(replica.url())["spent"]) == (
        "running",
        0.25 * len(bills),
    )


class Shards:
    """A cluster with a campaign's name for each shard, and a replica of the first."""

    def __init__(self, servers, count):
        options = "--cluster-enabled", "yes", "--cluster-require-full-coverage", "no", "--cluster-port"
        *self.nodes, self.replica = everyone = [servers(*options, free_port()) for _ in range(count + 1)]
        for number, node in enumerate(self.nodes):
            node.do("CLUSTER ADDSLOTSRANGE", number * 16384 // count, (number + 1) * 16384 // count - 1)
        for node in everyone[1:]:
            self.nodes[0].do("CLUSTER MEET", "127.0.0.1", node.port, node.options[-1])
        eventually(lambda: all(node.do("CLUSTER INFO")["cluster_slots_ok"] == "16384" for node in everyone))
        eventually(lambda: all(node.do("CLUSTER INFO")["cluster_state"] == "ok" for node in everyone))
        by_shard = {self.slot(name) * count // 16384: name for name in "abcdefgh"}
        self.names = [by_shard[number] for number in range(count)]
        self.url = f"redis+cluster://{LOGIN}127.0.0.1:{self.nodes[0].port}"

    def slot(self, campaign):
        return self.nodes[0].do("CLUSTER KEYSLOT", campaign)

    def replicate(self):
        self.replica.do("CLUSTER REPLICATE", self.nodes[0].do("CLUSTER MYID"))
        eventually(lambda: in_step(self.replica) and replicated(self.nodes[0], self.replica, self.names[0]))
        eventually(
            lambda: all(str(self.replica.port) in str(node.do("CLUSTER SLOTS")) for node in self.nodes)
        )


@pytest.mark.parametrize("planned", [True, False])
def test_a_cluster_is_followed_through_a_failover_of_the_only_node_in_its_url(servers, planned):
    shards = Shards(servers, 1)
    shards.replicate()

    def fail_over():
        if not planned:
            eventually(lambda: replicated(shards.nodes[0], shards.replica))
            shards.nodes[0].kill()
        shards.replica.do("CLUSTER FAILOVER", *["TAKEOVER"] * (not planned))
        eventually(lambda: shards.replica.admin.info("replication")["role"] == "master")

    spend_through(shards.url, fail_over, f"redis+cluster://{LOGIN}127.0.0.1:{shards.replica.port}")


def test_a_cluster_warns_of_each_forgetful_shard_and_follows_a_slot_that_moves(servers):
    shards = Shards(servers, 2)
    (source, target), name = shards.nodes, shards.names[0]
    target.do("CONFIG SET", "appendfsync", "no")
    with closing(open_store(shards.url)) as store, capture_logs() as events:
        assert all(store.write([Write(one, None, {REVISION: b"0"}, []) for one in shards.names]))
        assert [event["server"] for event in events] == [f"127.0.0.1:{target.port}"]
        target.do("CLUSTER SETSLOT", shards.slot(name), "IMPORTING", source.do("CLUSTER MYID"))
        source.do("CLUSTER SETSLOT", shards.slot(name), "MIGRATING", target.do("CLUSTER MYID"))
        source.do("MIGRATE", "127.0.0.1", target.port, f"pacer:{{{name}}}", 0, 5000, "AUTH", target.PASSWORD)
        assert store.write([Write(name, b"0", {REVISION: b"1"}, [])]) == [True]
        for node in (target, source):
            node.do("CLUSTER SETSLOT", shards.slot(name), "NODE", target.do("CLUSTER MYID"))
        assert store.read({name: [REVISION]}) == {name: {REVISION: b"1"}}
        assert sorted(store.campaigns()) == sorted(shards.names)


@pytest.mark.parametrize("fault", ["dies", "hangs"])
def test_a_shard_that_fails_takes_only_its_own_campaigns_and_no_write_is_sent_twice(servers, fault):
    shards = Shards(servers, 2)
    writes = [Write(name, None, {REVISION: b"1"}, []) for name in shards.names]
    with closing(open_store(shards.url, timeout_seconds=1)) as store:
        store.read(dict.fromkeys(shards.names, (REVISION,)))
        shards.nodes[1].process.send_signal(signal.SIGKILL if fault == "dies" else signal.SIGSTOP)
        made, failed = store.write(writes)
        assert (made, isinstance(failed, StoreError)) == (True, True)
        found = store.read(dict.fromkeys(shards.names, (REVISION,)))
        assert found[shards.names[0]] == {REVISION: b"1"}
        assert ("refused" if fault == "dies" else "not answering") in str(found[shards.names[1]])
        if fault == "hangs":
            shards.nodes[1].process.send_signal(signal.SIGCONT)
            eventually(
                lambda: store.read({shards.names[1]: [REVISION]}) == {shards.names[1]: {REVISION: b"1"}}
            )
            assert shards.nodes[1].admin.info("commandstats")["cmdstat_eval"]["calls"] == 1


@pytest.mark.parametrize("dead", [0, 1])  # one of them has the catalogue
def test_a_follower_starts_and_bids_with_a_shard_dead(servers, dead):
    shards = Shards(servers, 2)
    replay.apply(shards.url, {"campaign": shards.names, "daily_budget": [100, 100]})
    shards.nodes[dead].kill()
    name, url = shards.names[1 - dead], f"{shards.url},127.0.0.1:{shards.nodes[1].port}"
    with SharedFleet(url, follow=True, sync_seconds=0.02) as fleet:
        assert list(fleet) == [name]
        assert eventually(lambda: fleet[name].reserve(0.01))


def test_a_connection_that_the_server_closed_is_made_anew_without_an_error(servers):
    server = servers()
    with closing(open_store(server.url())) as store:
        store.write([Write("c", None, {REVISION: b"1"}, [])])
        server.do("CLIENT KILL", "TYPE", "normal")
        assert (store.read({"c": [REVISION]}), store.failovers) == ({"c": {REVISION: b"1"}}, 0)
        server.kill(), server.start()
        assert (store.read({"c": [REVISION]}), store.failovers) == ({"c": {REVISION: b"1"}}, 1)


@pytest.mark.parametrize("command", [("status",), ("budget", "--campaign", "c", "--pause")])
def test_no_command_changes_another_programs_database(tmp_path, pacer_command, command):
    with closing(sqlite3.connect(path := tmp_path / "theirs.db")) as theirs:
        theirs.execute("CREATE TABLE things (name)")
    before = path.read_bytes()
    code, _, said = pacer_command(command[0], f"sqlite:///{path}", *command[1:])
    assert (code, "no store" in said, path.read_bytes() == before) == (2, True, True)


def test_status_leaves_a_store_as_it_is(tmp_path, pacer_command):
    path = shutil.copy(FIXTURES / "store-v1.db", tmp_path / "a #1?.db")
    assert pacer_command("status", f"sqlite:///{path}")[0] == 0
    assert path.read_bytes() == (FIXTURES / "store-v1.db").read_bytes()


def test_sqlite_with_the_wal_reset_bug_checkpoints_only_under_the_write_lock(tmp_path, monkeypatch):
    versions = [
        (3, 40, 1),
        (3, 44, 5),
        (3, 44, 6),
        (3, 45, 9),
        (3, 50, 7),
        (3, 51, 2),
        (3, 51, 3),
        (3, 53, 0),
    ]
    assert [version for version in versions if not has_wal_reset_bug(version)] == [
        (3, 44, 6),
        (3, 50, 7),
        (3, 51, 3),
        (3, 53, 0),
    ]
    monkeypatch.setattr(sqlite3, "sqlite_version_info", versions[0])
    path, connect, locked = tmp_path / "db", sqlite3.connect, []

    def look(statement):
        if "wal_checkpoint" in statement:
            locked.append(False)
            with closing(connect(path, timeout=0)) as rival:
                try:
                    rival.execute("BEGIN IMMEDIATE")
                except sqlite3.OperationalError:
                    locked[-1] = True

    def traced(*arguments, **keywords):
        (connection := connect(*arguments, **keywords)).set_trace_callback(look)
        return connection

    monkeypatch.setattr(sqlite3, "connect", traced)
    with closing(open_store(f"sqlite:///{path}")) as store:
        for number in range(40):
            store.write([Write(str(number), None, {REVISION: bytes(500_000)}, [])])
            assert (tmp_path / "db-wal").stat().st_size < 5_000_000
    assert set(locked) == {True}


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


def test_a_group_on_another_shard_than_its_campaign_books_each_bill_once_through_an_outage(servers):
    shards = Shards(servers, 2)
    (campaign, group), options = shards.names, {"background": False, "timeout_seconds": 0.5}
    with SharedFleet(shards.url, **options) as owner, SharedFleet(shards.url, **options) as other:
        owner.add_group(group, budget=100.0)
        owner.add(campaign, group=group)
        other.add(campaign)
        holds = [owner[campaign].reserve(1.0, wait_seconds=5) for _ in range(3)]
        shards.nodes[1].kill()
        with pytest.raises(StoreError):
            owner.settle(campaign, holds[0].id, 1.0, durable=True)
        assert other.settle(campaign, holds[1].id, 1.0) is Settlement.PENDING
        for fleet in (owner, other):  # both die before the group has heard of either bill
            fleet._syncer.abandon()
    shards.nodes[1].start()
    eventually(lambda: all(node.do("CLUSTER INFO")["cluster_state"] == "ok" for node in shards.nodes))
    with SharedFleet(shards.url, **options) as heir:
        settled = [heir.settle(campaign, hold.id, 1.0) for hold in holds]
        assert settled == [Settlement.REPEATED, Settlement.REPEATED, Settlement.BOOKED]
        assert heir.add_group(group).spent == 3
