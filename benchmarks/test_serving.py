"""The bidder beside an ASGI app that only parses the JSON and answers: called directly, and under load from wrk."""

import asyncio
import json
import multiprocessing
import shutil
import subprocess
from datetime import UTC, datetime
from urllib.parse import urlsplit

import pytest
from prometheus_client import CollectorRegistry

import replay
from benchmarks import empty_app
from pacer import Fleet, Flight, SharedFleet, openrtb
from pacer.service import bidder_app
from tests.conftest import redis_server  # noqa: F401
from tests.support.paths import ROOT
from tests.support.servers import running, serving

NAMES = [f"c{number}" for number in range(empty_app.CAMPAIGNS)]
CALLS, CONNECTIONS, WARM_SECONDS, SECONDS, BIDS_A_WIN, BILL_CPM = 1000, 16, 10, 20, 20, 1.0
SCRIPT = """
wrk.method, wrk.body, wrk.headers["Content-Type"] = "POST", [==[%s]==], "application/json"
local bills, bids = io.open("bills", "a"), 0
function response(status, headers, body)
    bids = bids + (status == 200 and 1 or 0)
    if status == 200 and bids %% %d == 0 then
        bills:write((body:match('"burl":"([^"]+)"') or "") .. "\\n")
        bills:flush()
    end
end
function done(summary, latency)
    local errors = summary.errors
    io.write(string.format('\\n{"rate": %%f, "p50": %%d, "p99": %%d, "requests": %%d, "errors": %%d}',
        summary.requests / summary.duration * 1e6, latency:percentile(50), latency:percentile(99), summary.requests,
        errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end
"""


async def call_often(app):
    async def receive():
        return {"type": "http.request", "body": empty_app.REQUEST}

    async def send(message):
        assert message.get("status", 200) == 200

    headers = [(b"host", b"127.0.0.1"), (b"content-length", b"%d" % len(empty_app.REQUEST))]
    scope = {"type": "http", "method": "POST", "path": "/bid", "root_path": "", "scheme": "http"}
    for _ in range(CALLS):
        await app(
            scope | {"headers": headers, "query_string": b"", "server": ("127.0.0.1", 1)}, receive, send
        )


@pytest.mark.parametrize(("offers", "target"), [(20, 5), (200, 12)])
def test_a_request(ratio, offers, target):
    fleet = Fleet()
    for name in NAMES:
        fleet.add(name, daily_budget=1e6, flight=Flight(datetime.now(UTC), None))
    signer = openrtb.NoticeSigner(b"s" * 16, scope="")
    app = bidder_app(fleet, signer, empty_app.offering(offers), registry=CollectorRegistry())
    with asyncio.Runner() as runner:
        ratio(
            lambda: runner.run(call_often(app)),
            lambda: runner.run(call_often(empty_app.app)),
            target,
            31,
            per=CALLS,
        )


def send_bills(port, path, stop, accepted):
    """As the exchange, for each billing URL that wrk writes down."""

    async def send_each(urls):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        while url := await urls.get():
            query = urlsplit(url).query.replace("${AUCTION_PRICE}", str(BILL_CPM))
            writer.write(f"GET /burl?{query} HTTP/1.1\r\nHost: x\r\n\r\n".encode())
            answer = await reader.readuntil(b"\r\n\r\n")
            accepted.value += answer.startswith(b"HTTP/1.1 204")
        writer.close()

    async def follow():
        urls, rest = asyncio.Queue(), ""
        senders = [asyncio.create_task(send_each(urls)) for _ in range(CONNECTIONS)]
        with path.open() as file:
            while (text := file.read()) or not stop.is_set():
                *lines, rest = (rest + text).split("\n")
                for line in lines:
                    urls.put_nowait(line)
                await asyncio.sleep(0.005)
        for _ in senders:
            urls.put_nowait(None)
        await asyncio.gather(*senders)

    asyncio.run(follow())


def load(server, folder, seconds):
    command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "-sscript.lua", f"{server.url}/bid"]
    printed = subprocess.run(
        command, cwd=folder, capture_output=True, check=True, timeout=seconds + 30
    ).stdout
    return json.loads(printed.splitlines()[-1])


@pytest.mark.skipif(shutil.which("wrk") is None, reason="wrk is not installed")
@pytest.mark.parametrize("offers", [20, 200])
def test_under_load(offers, redis_server, tmp_path, note):  # noqa: F811
    url, bills = redis_server.url(), tmp_path / "bills"
    replay.apply(url, {"campaign": NAMES, "daily_budget": [1e5] * len(NAMES)})
    (tmp_path / "script.lua").write_text(SCRIPT % (empty_app.REQUEST.decode(), BIDS_A_WIN))
    options = ["--no-access-log", "--no-server-header", "--ws", "none", "--lifespan", "off"]
    with running(["-m", "uvicorn", "benchmarks.empty_app:app", *options], ROOT) as server:
        empty = load(server, tmp_path, SECONDS)

    bills.write_text("")
    context = multiprocessing.get_context("spawn")
    stop, accepted = context.Event(), context.Value("q", 0, lock=False)
    with serving(url, "benchmarks.empty_app:offers", "--drain-seconds", 0, OFFERS=str(offers)) as server:
        exchange = context.Process(target=send_bills, args=(server.port, bills, stop, accepted))
        exchange.start()
        try:
            warm, ours = load(server, tmp_path, WARM_SECONDS), load(server, tmp_path, SECONDS)
        finally:
            stop.set()
            exchange.join(60)
            exchange.kill()

    with SharedFleet(url, follow=True, background=False) as fleet:
        spent = sum(agent.spent for agent in fleet.values())
    assert (ours["errors"], empty["errors"], accepted.value) == (0, 0, len(bills.read_text().split()))
    assert spent == pytest.approx(accepted.value * BILL_CPM / 1000)
    assert (
        accepted.value > 0.9 * (warm["requests"] + ours["requests"]) / BIDS_A_WIN
    )  # so nearly all were bids
    for name, own in (("pacer serve", ours), ("empty app", empty)):
        note(
            f"{name}: {own['rate']:,.0f} a second, p50 {own['p50'] / 1000:.1f} ms, p99 {own['p99'] / 1000:.1f} ms"
        )
    note(
        f"{empty['rate'] / ours['rate']:.2f}x the time, {ours['p99'] / empty['p99']:.2f}x the p99; "
        f"{accepted.value:,} bills"
    )
