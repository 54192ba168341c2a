"""A shared budget: the cost of a bid, the load on the store, and the example bidder over HTTP."""

import asyncio
import json
import time
from contextlib import ExitStack

import numpy as np
import pytest

import replay
from pacer import Agent, SharedAgent, SharedFleet
from replay.logs.traffic import read_traffic
from tests.conftest import redis_server, url  # noqa: F401
from tests.pacer.shared.test_shared import running_flight, share_a_day, summary
from tests.support.markets import flight_of
from tests.support.redis_server import eventually
from tests.support.servers import running_bidder

CALLS = 500_000


def after_a_report(agent):
    """A burst can outrun the lease. The wait for a new one is then part of the cost."""
    agent.sync()
    return agent.reserve(0.001)


def reserve_and_settle(agent):
    """One bid in ten wins, and the rest are released."""
    for turn in range(CALLS):
        hold = agent.reserve(0.001) or after_a_report(agent)
        agent.settle(hold.id, 0.0005) if turn % 10 == 0 else agent.release(hold.id)


def reserve_and_settle_all(agent):
    for _ in range(CALLS):
        agent.settle((agent.reserve(0.001) or after_a_report(agent)).id, 0.0005)


@pytest.mark.parametrize(
    "calls", [reserve_and_settle_all, reserve_and_settle], ids=["all_win", "a_tenth_win"]
)
def test_reserve_and_settle(ratio, url, calls):  # noqa: F811
    """The reporting thread shares the GIL, so each round ends with a report, and its cost is included."""
    terms = {"budget": 1e9, "flight": running_flight(), "max_multiplier": 0}
    local = Agent(**terms)
    with SharedAgent(url, "c", **terms) as shared:
        ratio(lambda: (calls(shared), shared.sync()), lambda: calls(local), target=2, per=CALLS)


def test_four_workers_on_a_real_day(note, data, tmp_path):
    flight = flight_of(24, read_traffic(data / "traffic/week.csv"))
    log = replay.read_log(data / "ipinyou/2997.txt", value_per_click=50_000)
    won, spent = share_a_day(f"sqlite:///{tmp_path}/db", flight, log, 1e6, sync_seconds=10)
    note(f"won {won:.2%} of what one agent wins, and spent {spent:.2%}")


def test_store_load(note, url, request):  # noqa: F811
    """1,000 busy campaigns in one worker, each with a bill in every report."""
    campaigns, rounds = 1000, 10
    with SharedFleet(url, background=False) as fleet:
        flight = running_flight()
        handles = [fleet.add(f"c{number}", budget=1e6, flight=flight) for number in range(campaigns)]
        fleet.prices(handles, np.ones(campaigns))
        fleet.sync()
        redis = request.getfixturevalue("redis_server").client() if url.startswith("redis") else None
        before, started, working = redis and redis.info(), time.perf_counter(), time.process_time()
        for _ in range(rounds):
            for agent in fleet.values():
                agent.settle(agent.reserve(1.0).id, 0.5)
            fleet.sync()
        reports = campaigns * rounds
        seconds, working = time.perf_counter() - started, time.process_time() - working
        note(
            f"{reports / seconds:,.0f} reports a second; {working / reports * 1e6:,.0f} µs of the worker's CPU each"
        )
        if redis:
            after = redis.info()
            cpu, traffic = (
                sum(after[name] - before[name] for name in names) / reports
                for names in (
                    ("used_cpu_sys", "used_cpu_user"),
                    ("total_net_input_bytes", "total_net_output_bytes"),
                )
            )
            size = redis.memory_usage("pacer:{c0}", samples=0)
            note(
                f"{cpu * 1e6:,.0f} µs of Redis's CPU and {traffic:,.0f} bytes each; {size:,} bytes a campaign"
            )
            redis.close()


async def load(port, connections=16, requests=1500):
    """Each connection sends its bid requests one after another, and a bill for one in twenty."""
    body = json.dumps({"id": "r", "imp": [{"id": "1", "banner": {}}]})
    bid = f"POST /bid HTTP/1.1\r\nhost: x\r\ncontent-length: {len(body)}\r\n\r\n{body}".encode()
    latencies, bids = [], []

    async def connection():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)

        async def call(message):
            writer.write(message)
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            assert head[9:12] in (b"200", b"204")
            return await reader.readexactly(
                int(head.partition(b"content-length: ")[2].partition(b"\r")[0] or 0)
            )

        for turn in range(requests):
            started = time.perf_counter()
            reply = await call(bid)
            latencies.append(time.perf_counter() - started)
            bids.append(bool(reply))
            if reply and turn % 20 == 0:
                path = json.loads(reply)["seatbid"][0]["bid"][0]["burl"].split("/", 3)[3]
                await call(
                    f"GET /{path.replace('${AUCTION_PRICE}', '1.0')} HTTP/1.1\r\nhost: x\r\n\r\n".encode()
                )
        writer.close()

    started = time.perf_counter()
    async with asyncio.timeout(120):
        await asyncio.gather(*(connection() for _ in range(connections)))
    return len(latencies) / (time.perf_counter() - started), np.percentile(latencies, 99), np.mean(bids)


@pytest.mark.parametrize("store", ["none", "sqlite", "redis"])
def test_example_bidder(note, store, request, tmp_path):
    with ExitStack() as stack:
        place = (
            request.getfixturevalue("redis_server").url() if store == "redis" else f"sqlite:///{tmp_path}/db"
        )
        sharing = () if store == "none" else ("--store", place, "--workers", 2)
        server = stack.enter_context(running_bidder("--budget", 1e6, *sharing))
        eventually(lambda: store == "none" or len(summary(place, "demo")["workers"]) == 2)
        rate, p99, bids = asyncio.run(load(server.port))
    note(f"{rate:,.0f} bid requests a second, p99 {p99 * 1e3:.1f} ms, {bids:.1%} with a bid")
