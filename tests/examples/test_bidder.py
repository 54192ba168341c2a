"""The example bidder, over real HTTP."""

import gzip
import json
import random
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import pytest

import replay
from tests.pacer.test_openrtb import MALFORMED
from tests.support.servers import BIDDER, PATIENCE_SECONDS, bidder_environment, running_bidder

MAX_BODY_BYTES = 256 * 1024
# So large a budget that pacing never shades a bid: each is the value, a CPM of 4.
AMPLE = ("--budget", 1e8, "--value", 0.004)


def auction(**impression):
    return {"id": "r", "imp": [{"id": "1", "banner": {"w": 300, "h": 250}, **impression}]}


def money(server):
    return server.metric("pacer_spent"), server.metric("pacer_held")


@pytest.fixture
def bidder():
    with running_bidder(*AMPLE) as server:
        yield server


@pytest.fixture(scope="module")
def idle_bidder():
    """Shared by the tests whose requests must hold nothing."""
    with running_bidder(*AMPLE) as server:
        yield server


def test_the_specifications_examples(data, bidder):
    for number in range(1, 5):
        body = (data / "openrtb" / f"request-6.2.{number}.json").read_bytes()
        reply = bidder.send("POST", "/bid", body)
        assert reply.status == 200
        response = json.loads(reply.body)
        (bid,) = response["seatbid"][0]["bid"]
        assert (response["id"], bid["impid"], bid["price"]) == (json.loads(body)["id"], "1", 4.0)
        assert bidder.notify(bid["burl"], 1.5) == 204
    private = (data / "openrtb" / "request-6.2.5.json").read_bytes()
    assert bidder.send("POST", "/bid", private).status == 204
    assert money(bidder) == (0.006, 0)


def test_spend_is_booked_once_on_the_bill_and_not_on_the_win(bidder):
    (bid,) = bidder.bids(auction())
    assert bid["price"] == 4.0
    assert bidder.notify(bid["nurl"] + "&price=2.5") == 204
    assert money(bidder) == (0, 0.004)
    assert bidder.notify(bid["burl"], 2.5, "POST") == 204
    assert money(bidder) == (0.0025, 0)
    assert bidder.notify(bid["burl"], 3.5) == 204
    assert money(bidder) == (0.0025, 0)
    for name in ("bids", "wins", "repeated_bills"):
        assert bidder.metric(f"pacer_{name}_total") == 1


def test_a_loss_releases_and_does_not_block_a_bill(bidder):
    (bid,) = bidder.bids(auction())
    assert [bidder.notify(bid["lurl"]) for _ in range(2)] == [204, 204]
    assert money(bidder) == (0, 0)
    assert bidder.notify(bid["burl"], 1) == 204
    assert money(bidder) == (0.001, 0)


def test_a_bill_with_no_usable_price_leaves_the_hold_for_the_real_one(bidder):
    (bid,) = bidder.bids(auction())
    for price in ("", "AUDIT", "${AUCTION_PRICE}"):
        assert bidder.notify(bid["burl"], price) == 204
    for price in ("nan", "-1", "1e300", "free", "%0D%0A%E2%82%AC"):
        assert bidder.notify(bid["burl"], price) == 400
    assert money(bidder) == (0, 0.004)
    bidder.notify(bid["burl"], 2)
    assert money(bidder) == (0.002, 0)


def test_a_bill_above_the_bid_is_booked_up_to_the_cap(bidder):
    (bid,) = bidder.bids(auction())
    assert bidder.notify(bid["burl"], 6) == 204
    assert money(bidder) == (0.006, 0)
    (bid,) = bidder.bids(auction())
    assert [bidder.notify(bid["burl"], 1e9) for _ in range(2)] == [204, 204]
    assert money(bidder) == (0.046, 0)
    assert bidder.log.read_text().count("bill_capped") == 1


def test_forged_notices_change_nothing(bidder):
    (first,), (second,) = bidder.bids(auction()), bidder.bids(auction())
    for url in (
        first["nurl"].replace("/nurl", "/burl") + "&price=1",
        first["nurl"].replace("/nurl", "/lurl"),
        first["lurl"].replace("/lurl", "/nurl"),
        first["burl"].replace(f"hold={first['id']}", f"hold={second['id']}"),
        f"{bidder.url}/burl?campaign=demo&hold={first['id']}&price=1",
        f"{bidder.url}/lurl",
    ):
        assert bidder.notify(url, 1) == 403
    assert money(bidder) == (0, 0.008)


def test_an_earlier_runs_notices_are_refused_under_the_same_secret():
    secret = "the same in both runs"
    with running_bidder(*AMPLE, BIDDER_SECRET=secret) as server:
        (old,) = server.bids(auction())
    with running_bidder(*AMPLE, BIDDER_SECRET=secret) as server:
        (new,) = server.bids(auction())
        assert [server.notify(old[kind], 1) for kind in ("nurl", "burl", "lurl")] == [403] * 3
        assert money(server) == (0, 0.004)
        assert server.notify(new["burl"], 1) == 204


def test_each_impression_meets_its_own_floor(bidder):
    floors = {"under": 3.99, "over": 4.01, "equal": 4}
    bids = bidder.bids({"id": "r", "imp": [{"id": name, "bidfloor": cpm} for name, cpm in floors.items()]})
    assert [bid["impid"] for bid in bids] == ["under", "equal"]
    assert money(bidder) == (0, 0.008)


def test_the_response_is_in_the_bidders_currency_and_points_at_its_socket():
    with running_bidder(*AMPLE, "--currency", "EUR") as server:
        request = auction(bidfloor=1, bidfloorcur="EUR") | {"cur": ["USD", "EUR"]}
        reply = server.send("POST", "/bid", json.dumps(request), {"Host": "elsewhere.invalid"})
    response = json.loads(reply.body)
    assert (response["cur"], reply.headers["x-openrtb-version"]) == ("EUR", "2.6")
    assert response["seatbid"][0]["bid"][0]["burl"].startswith(f"{server.url}/burl?")


def test_bids_in_flight_never_pass_the_budget():
    with running_bidder("--budget", 0.01, "--value", 0.004) as server, ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda _: server.send("POST", "/bid", json.dumps(auction())), range(40)))
        assert {reply.status for reply in replies} == {200, 204}
        bids = [json.loads(reply.body)["seatbid"][0]["bid"][0] for reply in replies if reply.body]
        assert set(pool.map(lambda bid: server.notify(bid["burl"], bid["price"]), bids * 2)) == {204}
        spent = server.metric("pacer_spent")
    assert spent == pytest.approx(sum(bid["price"] for bid in bids) / 1000)
    assert spent <= 0.01


@pytest.mark.parametrize(
    "bid_request",
    [
        auction(bidfloor=4.000001),
        auction(bidfloor=1e12),
        auction(bidfloor=0.01, bidfloorcur="EUR"),
        auction() | {"cur": ["EUR"]},
        auction(pmp={"private_auction": 1}),
    ],
)
def test_no_bid_is_a_204_and_holds_nothing(idle_bidder, bid_request):
    reply = idle_bidder.send("POST", "/bid", json.dumps(bid_request))
    assert (reply.status, reply.body) == (204, b"")
    assert money(idle_bidder) == (0, 0)


@pytest.mark.parametrize("case", MALFORMED)
def test_a_malformed_request_is_a_400(idle_bidder, case):
    reply = idle_bidder.send("POST", "/bid", MALFORMED[case])
    assert (reply.status, reply.body) == (400, b"")
    assert reply.headers["x-error"].startswith("bid request")


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize(("size", "status"), [(MAX_BODY_BYTES, 204), (MAX_BODY_BYTES + 1, 413)])
def test_the_size_limit(idle_bidder, chunked, size, status):
    body = json.dumps(auction(bidfloor=100)).encode().ljust(size)
    assert idle_bidder.send("POST", "/bid", iter([body]) if chunked else body).status == status


@pytest.mark.parametrize(
    ("header", "start", "status"),
    [
        (("Content-Length", 10**12), b"", 413),
        (("Transfer-Encoding", "chunked"), b"fffffff\r\n" + b" " * (MAX_BODY_BYTES + 1), 413),
        (("Content-Length", 100), b"{", 408),
    ],
    ids=["declared", "chunked", "stalled"],
)
def test_a_body_that_never_ends_is_answered(idle_bidder, header, start, status):
    with idle_bidder.connect() as connection:
        connection.putrequest("POST", "/bid")
        connection.putheader(*header)
        connection.endheaders(start)
        with connection.getresponse() as response:
            assert response.status == status


def test_a_caller_that_hangs_up_leaves_no_traceback():
    with running_bidder(*AMPLE) as server:
        with server.connect() as connection:
            connection.request("POST", "/bid", b"{", {"Content-Length": "100"})
        assert len(server.bids(auction())) == 1
        assert "Traceback" not in server.log.read_text()


@pytest.mark.parametrize(
    ("args", "variables", "named"),
    [
        (["--budget", "nan"], {}, "budget:"),
        (["--value", "-1"], {}, "value:"),
        (["--port", "70000"], {}, "--port 70000"),
        ([], {"BIDDER_SECRET": "hunter2"}, "secret:"),
    ],
)
def test_a_bad_setting_exits_2_with_a_message(args, variables, named):
    done = subprocess.run(
        [sys.executable, BIDDER, "--port", "0", *args],
        env=bidder_environment(**variables),
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    assert done.returncode == 2
    assert named in done.stderr
    assert "hunter2" not in done.stderr


@pytest.mark.parametrize(
    ("body", "encoding", "status"),
    [
        (gzip.compress(b'{"id": "r", "test": 1, "imp": [{"id": "1"}]}'), "gzip", 204),
        (gzip.compress(b'{"id": "r", "imp": [{"id": "1", "exp": 1800}]}'), "gzip", 204),
        (gzip.compress(bytes(10**7)), "gzip", 413),
        (gzip.compress(b"{}")[:-4], "gzip", 400),
        (b"{}", "gzip", 400),
        (b"{}", "br", 415),
    ],
    ids=["a test", "too slow a bill", "too large", "cut", "not gzip", "unknown"],
)
def test_compressed_bodies(idle_bidder, body, encoding, status):
    assert idle_bidder.send("POST", "/bid", body, {"content-encoding": encoding}).status == status
    assert money(idle_bidder) == (0, 0)


def test_a_service_through_changes_a_roll_and_a_kill(url, pacer_command):
    """The exchange keeps its own books, and sends each bill to any worker until one takes it."""
    draw, owed, unsent, closed = random.Random(0), Counter(), [], []
    start = partial(running_bidder, "--store", url, "--lease-seconds", 3, BIDDER_SECRET="s" * 16)

    def apply(**columns):
        replay.apply(url, {"max_multiplier": [0] * len(columns["campaign"]), **columns})

    def trade(servers, until):
        for _ in range(3000):
            reply = draw.choice(servers).send("POST", "/bid", json.dumps(auction()))
            if reply.status == 200:
                (bid,) = json.loads(reply.body)["seatbid"][0]["bid"]
                owed[bid["cid"]] += (price := round(bid["price"] * draw.uniform(0.5, 1), 3)) / 1000
                unsent.append((bid["burl"], price))
            else:
                time.sleep(0.005)
            while len(unsent) > 5 * (reply.status == 200):
                bill = unsent.pop(0)
                assert {draw.choice(servers).notify(*bill) for _ in range(draw.randint(1, 2))} == {204}
            if until():
                return
        raise AssertionError(f"It never came true: {owed}")

    apply(campaign=["a", "b"], daily_budget=[0.2, 0.1], hold_seconds=[2, 2])
    with ExitStack() as stack:
        servers = [stack.enter_context(start()) for _ in range(2)]
        trade(servers, lambda: owed["a"] > 0.05)
        apply(
            campaign=["a", "b", "c"],
            daily_budget=[0.2, 0.3, 0.3],
            hold_seconds=[2] * 3,
            state=["retired", "", ""],
        )
        trade(servers, lambda: owed["b"] > 0.12)
        for end in ("terminate", "kill"):
            closed.append(servers.pop(0))
            getattr(closed[-1].process, end)()
            closed[-1].process.wait()
            servers.append(stack.enter_context(start()))
            trade(servers, lambda mark=owed["b"] + owed["c"]: owed["b"] + owed["c"] > mark + 0.05)
        trade(servers, lambda: min(owed["b"], owed["c"]) > 0.3 - 0.002)
        assert {servers[0].notify(*bill) for bill in unsent} <= {204}
    books = {
        row["campaign"]: row for row in json.loads(pacer_command("status", url, "--json")[1])["campaigns"]
    }
    assert {name: row["spent"] for name, row in books.items()} == pytest.approx(owed, abs=1e-7)
    assert (books["a"]["state"], max(row["overspend"] for row in books.values())) == (
        "retired",
        pytest.approx(0, abs=0.02),
    )


def test_it_records_its_auctions(tmp_path):
    with running_bidder(*AMPLE, "--record", tmp_path / "log") as server:
        (bid,) = server.bids(auction())
        assert server.notify(bid["burl"], 1.5) == 204
        server.bids(auction())  # still open when the server stops
    with pytest.warns(replay.ReplayWarning, match="1 bid whose outcome never came"):
        market = replay.run(tmp_path / "log", budget=1, algorithm="logged").market
    assert (market.auctions, market.revenue) == (2, 0.0015)
