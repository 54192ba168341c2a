"""The bidder, called as an ASGI server would call it."""

import asyncio
import copy
import dataclasses
import hmac
import json
import pickle
import random
import signal
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from urllib.parse import parse_qs, urlsplit

import pytest
from prometheus_client import CollectorRegistry
from starlette.applications import Starlette
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import Response
from starlette.routing import Mount

from pacer import Fleet, SharedFleet, openrtb
from pacer.service import Offer, bidder_app
from tests.support.spending import rows, since

ONE = {"id": "r", "imp": [{"id": "1"}]}
SECRET = b"s" * 16


def app_for(offers, fleet=None, **options):
    if fleet is None:
        fleet = Fleet()
        for name, seconds in (("a", 60), ("b", 300.5)):
            fleet.add(name, daily_budget=1e6, flight=since(0), hold_seconds=seconds, max_multiplier=0)
    return bidder_app(
        fleet, openrtb.NoticeSigner(SECRET, scope=""), offers, registry=CollectorRegistry(), **options
    )


async def call(app, target, request=None, **scope):
    sent, parts = [], urlsplit(target.replace("${AUCTION_PRICE}", "1"))

    async def receive():
        return {"type": "http.request", "body": json.dumps(request).encode()}

    async def send(message):
        sent.append(message)

    base = {
        "type": "http",
        "method": "POST" if request else "GET",
        "path": parts.path,
        "scheme": "http",
        "headers": [],
    }
    await app(
        base | {"query_string": parts.query.encode(), "server": ("127.0.0.1", 1)} | scope, receive, send
    )
    return sent[0]["status"], sent[1]["body"]


def seatbids(app, request=ONE, path="/bid", **scope):
    status, body = asyncio.run(call(app, path, request, **scope))
    assert status in (200, 204)
    return json.loads(body)["seatbid"] if body else []


def offer_a(request, impression):
    return [Offer("a", 0.004)]


def test_offers_sees_the_whole_request():
    seen = []
    impression = {"id": "1", "tagid": "top", "banner": {"w": 728, "h": 90, "pos": 1}, "ext": {"x": [1]}}
    request = {"id": "r", "imp": [impression], "site": {"domain": "d"}, "badv": ["x"], "tmax": 80, "user": 7}
    seatbids(app_for(lambda *arguments: seen.extend(arguments) or []), request)
    assert json.loads(seen[0].model_dump_json(exclude_unset=True)) == request
    assert (seen[0].site["domain"], seen[0].app, seen[1].banner.w, seen[1].tagid) == ("d", None, 728, "top")
    assert {seen[0], seen[1]} == {openrtb.parse_request(json.dumps(request)), seen[1]}


@pytest.mark.parametrize(
    ("seat", "own", "lists", "deal", "expected"),
    [
        (None, None, {}, None, [None]),
        ("s", None, {}, None, ["s"]),
        ("s", "t", {"wseat": ["t"]}, None, ["t"]),
        ("7", None, {"wseat": [7]}, None, ["7"]),
        ("s", None, {"wseat": ["st"]}, None, []),
        ("s", None, {"wseat": "st"}, None, []),
        (None, None, {"wseat": ["s"]}, None, []),
        ("s", None, {"bseat": ["s"]}, None, []),
        (None, None, {"bseat": ["s"]}, None, [None]),
        ("s", None, {}, ["s"], ["s"]),
        ("s", None, {}, ["t"], []),
        ("s", None, {}, [], ["s"]),
        ("s", None, {"bseat": ["s"]}, ["s"], []),
    ],
)
def test_seats(seat, own, lists, deal, expected):
    def offers(request, impression):
        return [Offer("a", 0.004, *impression.deals, fields={"seat": own} if own else {})]

    pmp = {} if deal is None else {"pmp": {"private_auction": True, "deals": [{"id": "d", "wseat": deal}]}}
    found = seatbids(app_for(offers, seat=seat), {"id": "r", "imp": [{"id": "1", **pmp}], **lists})
    assert [each.get("seat") for each in found] == expected
    assert all("seat" not in bid for each in found for bid in each["bid"])


def test_bids_have_ids_of_their_own_and_say_how_long_they_hold():
    def offers(request, impression):
        return [
            Offer("nobody", 1.0),
            Offer(impression.id[0], 0.004, fields={"exp": 100, "seat": impression.id}),
        ]

    app, request = app_for(offers), {"id": "r", "imp": [{"id": name} for name in ("a", "b", "bb")]}
    bids = [bid for _ in range(3) for each in seatbids(app, request) for bid in each["bid"]]
    assert len({bid["id"] for bid in bids}) == 9
    assert [bid["exp"] for bid in bids[:2]] == [60, 100]
    assert seatbids(app_for(lambda *_: [Offer("b", 0.004)]))[0]["bid"][0]["exp"] == 300


@pytest.mark.parametrize(("exp", "winner"), [(60, ["a"]), (61, ["b"]), (10**400, []), (-5, ["a"])])
def test_only_a_campaign_that_holds_for_long_enough_bids(exp, winner):
    app = app_for(lambda *_: (Offer(name, value) for name, value in (("a", 0.004), ("b", 0.003))))
    assert [
        each["bid"][0]["cid"] for each in seatbids(app, {"id": "r", "imp": [{"id": "1", "exp": exp}]})
    ] == winner


def test_a_response_made_by_hand_has_distinct_ids():
    request = openrtb.parse_request('{"id": "r", "imp": [{"id": "x"}, {"id": "y"}]}')
    response = openrtb.bid_response(
        request, [openrtb.make_bid(each, 1, 0.001, seat="s") for each in request.imp]
    )
    assert [(each["seat"], [bid["id"] for bid in each["bid"]]) for each in response["seatbid"]] == [
        ("s", ["1", "1/y"])
    ]


@pytest.mark.parametrize(
    ("scope", "start"),
    [({"scheme": "https"}, "https://127.0.0.1:1/burl?"), ({"server": ("::1", 1)}, "http://[::1]:1/burl?")],
)
def test_the_billing_url_leads_back(scope, start):
    assert seatbids(app_for(offer_a), **scope)[0]["bid"][0]["burl"].startswith(start)


def test_a_mounted_bidder_gets_its_bills():
    outer = Starlette(routes=[Mount("/rtb", app_for(offer_a))])
    burl = seatbids(outer, path="/rtb/bid")[0]["bid"][0]["burl"]
    assert (urlsplit(burl).path, asyncio.run(call(outer, burl))[0]) == ("/rtb/burl", 204)


def test_a_bidder_that_has_stopped_leaves_its_registry_to_the_next():
    registry, signer = CollectorRegistry(), openrtb.NoticeSigner(SECRET, scope="")

    async def run(app):
        async with app.router.lifespan_context(app):
            assert b"pacer_responses_total" in (await call(app, "/metrics"))[1]

    for _ in range(2):
        asyncio.run(run(bidder_app(Fleet(), signer, offer_a, registry=registry)))
        assert list(registry.collect()) == []


def test_a_users_middleware_and_handlers_still_see_bids():
    def broken(request, impression):
        raise LookupError

    handled = app_for(broken)
    handled.add_exception_handler(LookupError, lambda *_: Response(status_code=418))
    assert asyncio.run(call(handled, "/bid", ONE))[0] == 418
    with pytest.raises(LookupError):
        asyncio.run(call(app_for(broken), "/bid", ONE))

    seen, wrapped = [], app_for(offer_a)

    class Watching(CORSMiddleware):
        async def __call__(self, scope, receive, send):
            seen.append(scope["path"])
            await self.app(scope, receive, send)

    wrapped.add_middleware(Watching)
    assert (len(seatbids(wrapped)), seen) == (1, ["/bid"])


@dataclasses.dataclass(frozen=True)
class Tagged(Offer):
    tag: str = ""


def test_an_offer_is_still_a_frozen_dataclass():
    offer = Offer("a", value=0.004, fields={"crid": "x"})
    assert dataclasses.astuple(offer) == ("a", 0.004, None, None, {"crid": "x"}, None)
    assert (
        pickle.loads(pickle.dumps(offer))
        == copy.deepcopy(offer)
        == offer
        != dataclasses.replace(offer, value=1)
    )
    assert Offer("a", 1).fields == {}
    with pytest.raises(dataclasses.FrozenInstanceError):
        offer.value = 1
    assert pickle.loads(pickle.dumps(tagged := Tagged("a", 0.004, tag="t"))).tag == "t"
    assert seatbids(app_for(lambda *_: [tagged]))[0]["bid"][0]["price"] == 4


@pytest.mark.parametrize("campaign", ["a", 'é "&${AUCTION_PRICE}\\'])
@pytest.mark.parametrize("price", [0.004, 1e-9, 1e14])
def test_a_signature_is_the_standard_hmac(campaign, price):
    url = openrtb.NoticeSigner(SECRET, scope="x").urls("http://h", campaign, 5, price)["burl"]
    query = {name: text for name, (text,) in parse_qs(urlsplit(url).query).items()}
    signed = json.dumps(["burl", campaign, "5", repr(openrtb.to_cpm(price))]).encode()
    assert query["sig"] == hmac.digest(hmac.digest(SECRET, b"x", "sha256"), signed, "sha256")[:16].hex()
    assert (query["campaign"], float(query["bid"])) == (campaign, openrtb.to_cpm(price))


def test_prices_and_floors_round_as_their_decimals_do():
    draw, step = random.Random(0), Decimal("0.000001")
    for _ in range(5000):
        number = float(f"{10 ** draw.uniform(-10, 4.9):.{draw.randint(0, 16)}e}")
        request = openrtb.parse_request(json.dumps({"id": "r", "imp": [{"id": "1", "bidfloor": number}]}))
        written = Decimal(repr(number))
        assert openrtb.to_cpm(number) == float((written * 1000).quantize(step, ROUND_FLOOR))
        assert openrtb.open_floor(request, request.imp[0]) == float(
            written.quantize(step, ROUND_CEILING) / 1000
        )


def test_bills_that_wait_for_a_stalled_store_hold_up_nothing_else(redis_server):
    fleet = SharedFleet(redis_server.url(), timeout_seconds=0.5)
    fleet.add("a", daily_budget=1e6, flight=since(0), max_multiplier=0)
    app = app_for(offer_a, fleet)

    async def run():
        async with app.router.lifespan_context(app):
            await fleet["a"].reserve_async(10.0, wait_seconds=5)
            bids = [json.loads((await call(app, "/bid", ONE))[1])["seatbid"][0]["bid"][0] for _ in range(100)]
            redis_server.process.send_signal(signal.SIGSTOP)
            bills = asyncio.gather(*(call(app, bid["burl"]) for bid in bids))
            await asyncio.sleep(0)
            assert ((await call(app, "/metrics"))[0], bills.done()) == (200, False)
            assert {status for status, _ in await bills} == {503}
            assert [(await call(app, path))[0] for path in ("/health", "/ready")] == [200, 503]
            redis_server.process.send_signal(signal.SIGCONT)
            assert {
                status for status, _ in await asyncio.gather(*(call(app, bid["burl"]) for bid in bids))
            } == {204}
            assert (await call(app, "/ready"))[0] == 200

    asyncio.run(run())
    assert rows(redis_server.url())["a"]["spent"] == pytest.approx(0.1)
