import decimal
import json
import math
from fractions import Fraction
from urllib.parse import urlsplit

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from pacer import AmountError
from pacer.openrtb import (
    ForgedNoticeError,
    Notice,
    NoticeSigner,
    OpenRtbError,
    bid_response,
    deal_floor,
    from_cpm,
    make_bid,
    open_floor,
    parse_price,
    parse_request,
    to_cpm,
)
from tests.support.redis_server import eventually

SECRET = b"sixteen bytes or more"
KINDS = ["nurl", "burl", "lurl"]
SIGNER = NoticeSigner(SECRET, scope="run")


def body(cur=None, **impression):
    return json.dumps({"id": "r", "cur": cur, "imp": [{"id": "1", **impression}]})


def floor_of(text, **options):
    request = parse_request(text)
    return open_floor(request, request.imp[0], **options)


def query(kind, price="", campaign="c", hold_id=7, signer=SIGNER):
    url = signer.urls("http://127.0.0.1", campaign, hold_id, 0.004)[kind]
    return urlsplit(url.replace("${AUCTION_PRICE}", price)).query


MALFORMED = {
    "empty": b"",
    "cut short": body()[:-1],
    "not UTF-8": b'{"id": "\xff", "imp": [{"id": "1"}]}',
    "lone surrogate": r'{"id": "\ud800", "imp": [{"id": "1"}]}',
    "not an object": "[]",
    "no id": '{"imp": [{"id": "1"}]}',
    "empty id": '{"id": "", "imp": [{"id": "1"}]}',
    "no imp": '{"id": "r"}',
    "empty imp": '{"id": "r", "imp": []}',
    "no imp id": '{"id": "r", "imp": [{}]}',
    "same imp id": '{"id": "r", "imp": [{"id": "1"}, {"id": "1"}]}',
    "too many imps": json.dumps({"id": "r", "imp": [{"id": str(n)} for n in range(101)]}),
    "NaN floor": body(bidfloor=math.nan),
    "infinite floor": body(bidfloor=math.inf),
    "negative floor": body(bidfloor=-0.01),
    "huge floor": body(bidfloor=10**400),
    "text floor": body(bidfloor="1"),
    "true floor": body(bidfloor=True),
    "bad currency": body(bidfloorcur="€\r\n"),
    "cur not a list": body(cur="USD"),
    "deep nesting": body(ext="deep").replace('"deep"', "[" * 50_000 + "]" * 50_000),
}


@pytest.mark.parametrize("case", MALFORMED)
def test_a_malformed_request_raises_one_kind_of_error(case):
    with pytest.raises(OpenRtbError, match=r"^bid request") as raised:
        parse_request(MALFORMED[case])
    assert len(str(raised.value)) < 300


def test_the_error_names_the_field_and_shows_the_value():
    with pytest.raises(OpenRtbError, match=r'"imp\.0\.bidfloor".*Got -2\.5'):
        parse_request(body(bidfloor=-2.5))


def test_unknown_fields_are_ignored():
    assert floor_of(body(bidfloor=2, novelty={"of": [2027]})) == 0.002


@pytest.mark.parametrize(("price", "cpm"), [(0.004, 4.0), (0.00003, 0.03), (0.00007, 0.07), (1e-9, 1e-6)])
def test_round_prices_convert_exactly(price, cpm):
    assert (to_cpm(price), from_cpm(cpm)) == (cpm, price)


@given(st.floats(0, 1) | st.floats(0, 1e15))
@example(0.0019999999999)
@example(9007199.254740993)
def test_a_cpm_is_just_under_its_price_and_never_above(price):
    cpm = to_cpm(price)
    assert Fraction(repr(cpm)) <= Fraction(repr(price)) * 1000
    assert from_cpm(cpm) <= price
    assert cpm == pytest.approx(price * 1000, rel=1e-15, abs=1.01e-6)


def test_the_applications_decimal_context_does_not_matter():
    with decimal.localcontext(prec=2, rounding=decimal.ROUND_UP):
        assert to_cpm(0.0012345678) == 1.234567
        assert floor_of(body(bidfloor=1.234567)) == 0.001234567


@pytest.mark.parametrize("convert", [to_cpm, from_cpm])
@pytest.mark.parametrize("amount", [math.nan, math.inf, -1.0])
def test_conversion_refuses_bad_amounts(convert, amount):
    with pytest.raises(AmountError):
        convert(amount)


@given(st.floats(0, 10) | st.floats(0, 1e12))
@example(0.0300001)
def test_a_bid_at_the_floor_still_meets_it_as_cpm(bidfloor):
    cpm = to_cpm(floor_of(body(bidfloor=bidfloor)))
    assert cpm >= bidfloor
    assert cpm > 0
    assert cpm == pytest.approx(bidfloor, rel=1e-15, abs=1.01e-6)


@pytest.mark.parametrize(
    ("text", "options", "floor"),
    [
        (body(), {}, 1e-9),
        (body(bidfloor=2, bidfloorcur="usd", cur=["EUR", "usd"]), {}, 0.002),
        (body(bidfloor=2, cur=["EUR"]), {"rates": {"EUR": 1.1}}, None),
        (body(bidfloor=2, bidfloorcur="EUR"), {}, None),
        (body(bidfloor=2, bidfloorcur="EUR"), {"rates": {"GBP": 1.3}}, None),
        (body(bidfloor=2, bidfloorcur="EUR"), {"rates": {"EUR": 1.1}}, 0.0022),
        (body(bidfloor=0, bidfloorcur="EUR"), {}, 1e-9),
        (body(bidfloor=2, bidfloorcur="EUR"), {"currency": "EUR"}, 0.002),
        (body(bidfloor=2), {"currency": "EUR", "rates": {"USD": 0.9}}, None),
        (body(bidfloor=2, cur=["EUR"]), {"currency": "EUR"}, None),
        (body(bidfloor=2, cur=["EUR"]), {"currency": "EUR", "rates": {"USD": 0.9}}, 0.0018),
        (body(bidfloor=2, pmp={"private_auction": 1}), {}, None),
        (body(bidfloor=2, pmp={"deals": [{"id": "d", "bidfloor": 9}]}), {}, 0.002),
        (body(bidfloor=2, qty={"multiplier": 14.2}), {}, None),
        (body(bidfloor=2, qty={"multiplier": 1}), {}, 0.002),
    ],
)
def test_the_open_floor(text, options, floor):
    assert floor_of(text, **options) == floor


@pytest.mark.parametrize("rate", [0.0, -1.0, math.nan, math.inf])
def test_a_bad_rate_is_refused(rate):
    with pytest.raises(AmountError, match="EUR"):
        floor_of(body(bidfloor=2, bidfloorcur="EUR"), rates={"EUR": rate})


def test_the_response():
    request = parse_request(body())
    bid = make_bid(request.imp[0], 2**63 - 1, 0.0025, crid="ad")
    assert bid == {"id": "9223372036854775807", "impid": "1", "price": 2.5, "crid": "ad"}
    assert bid_response(request, [bid], currency="EUR") == {
        "id": "r",
        "cur": "EUR",
        "seatbid": [{"bid": [bid]}],
    }
    assert bid_response(request, iter([])) is None


@pytest.mark.parametrize(
    ("text", "spend"),
    [("2.10", 0.0021), ("0", 0.0), (".5", 0.0005), ("1.0E-4", 1e-7), ("", None), ("AUDIT", None)],
)
def test_prices(text, spend):
    assert parse_price(text) == spend


@pytest.mark.parametrize("text", ["nan", "inf", "-1", "1e13", "1e999", "1,5", "1_0", "0x1", "١", "1\n", "."])
def test_bad_prices(text):
    with pytest.raises(OpenRtbError, match="not a CPM"):
        parse_price(text)


@given(st.text(), st.integers(0, 2**63 - 1))
@example("a&hold=1 +%41#/é${AUCTION_PRICE}", 2**63 - 1)
def test_any_campaign_and_id_come_back(campaign, hold_id):
    assert SIGNER.verify("burl", query("burl", "2", campaign, hold_id)) == Notice(campaign, hold_id, 0.002)


@pytest.mark.parametrize("issued", KINDS)
@pytest.mark.parametrize("used", KINDS)
def test_a_url_is_good_only_for_its_own_kind(issued, used):
    if issued == used:
        assert SIGNER.verify(used, query(issued)) == Notice("c", 7)
    else:
        with pytest.raises(ForgedNoticeError):
            SIGNER.verify(used, query(issued))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("campaign=c", "campaign=d"),
        ("hold=7", "hold=8"),
        ("bid=4.0", "bid=400.0"),
        ("hold=7&bid=4.0", "hold=74&bid=.0"),
        ("hold=7&", ""),
        ("sig=", "sig=%C3%A9"),
        ("sig=", "other="),
        ("campaign=c", "hold=8&campaign=c"),
        ("price=2", "price=2&price=0"),
    ],
)
def test_a_changed_url_is_refused(old, new):
    with pytest.raises(ForgedNoticeError):
        SIGNER.verify("burl", query("burl", "2").replace(old, new))


@pytest.mark.parametrize(("secret", "scope"), [(SECRET + b"!", "run"), (SECRET, "next run")])
def test_another_secret_or_scope_is_refused(secret, scope):
    assert NoticeSigner(SECRET, scope="run").verify("lurl", query("lurl")).hold_id == 7
    with pytest.raises(ForgedNoticeError):
        NoticeSigner(secret, scope=scope).verify("lurl", query("lurl"))


def test_an_exchange_may_add_parameters_but_only_a_bill_has_a_spend():
    assert SIGNER.verify("nurl", query("nurl") + "&cachebuster=1&price=2") == Notice("c", 7)


@pytest.mark.parametrize(
    ("price", "spend", "capped"),
    [
        ("${AUCTION_PRICE}", None, False),
        ("%24%7BAUCTION_PRICE%7D", None, False),
        ("5", 0.005, False),
        ("4e+1", 0.04, False),
        ("41", 0.04, True),
    ],
)
def test_a_bill_is_taken_up_to_ten_times_the_bid(price, spend, capped):
    assert SIGNER.verify("burl", query("burl", price)) == Notice("c", 7, spend, capped)


def test_the_cap_can_be_lifted():
    signer = NoticeSigner(SECRET, scope="run", max_bill_ratio=math.inf)
    assert signer.verify("burl", query("burl", "1000000")) == Notice("c", 7, 1000.0)


def test_weak_signer_settings_are_refused():
    with pytest.raises(ValueError, match="at least 16"):
        NoticeSigner(b"short", scope="run")
    for ratio in (0.5, math.nan):
        with pytest.raises(ValueError, match="max_bill_ratio"):
            NoticeSigner(SECRET, scope="run", max_bill_ratio=ratio)
    with pytest.raises(AmountError, match="price"):
        SIGNER.urls("http://127.0.0.1", "c", 7, 0.0)


VIDEO = {"maxduration": 30, "durfloors": [{"maxdur": 15, "bidfloor": 5}, {"mindur": 16, "bidfloor": 7.5}]}


@pytest.mark.parametrize(
    ("imp", "duration", "cpm"),
    [
        ({"video": VIDEO}, 15, 5),
        ({"video": VIDEO}, 30, 7.5),
        ({"video": VIDEO, "bidfloor": 6}, 10, 6),
        ({"video": VIDEO}, None, 7.5),
        ({"video": VIDEO, "banner": {}, "bidfloor": 1}, None, 1),
        ({"audio": {"mincpmpersec": 0.1}}, 20, 2),
        ({"video": {"mincpmpersec": 0.1, "rqddurs": [15, 30]}}, None, 3),
        ({"video": {"mincpmpersec": 0.1}}, None, None),
    ],
)
def test_floors_by_duration(imp, duration, cpm):
    request = parse_request(json.dumps({"id": "r", "imp": [{"id": "1", **imp}]}))
    floor = open_floor(request, request.imp[0], duration=duration)
    assert (floor and to_cpm(floor)) == cpm


def test_a_deal_has_its_own_floor_and_currency_and_a_test_gets_no_bid():
    deals = [{"id": "a", "bidfloor": 2.5, "at": 1}, {"id": "b", "bidfloorcur": "EUR", "mincpmpersec": 0.2}]
    imp = {"id": "1", "bidfloor": 9, "exp": "300", "video": {}, "pmp": {"private_auction": 1, "deals": deals}}
    request = parse_request(json.dumps({"id": "r", "cur": ["USD"], "imp": [imp]}))
    (impression,), options = request.imp, {"duration": 10, "rates": {"EUR": 1.5}}
    assert [deal_floor(request, impression, deal, **options) for deal in impression.deals] == [0.0025, 0.003]
    assert (request.at, impression.deals[0].at, impression.exp) == (2, 1, 300)
    trial = parse_request(json.dumps({"id": "r", "test": 1, "imp": [imp | {"pmp": {"deals": deals}}]}))
    assert open_floor(trial, trial.imp[0]) is deal_floor(trial, trial.imp[0], trial.imp[0].deals[0]) is None


@pytest.mark.parametrize("billed_on", ["burl", "nurl", "tracker"])
def test_only_the_chosen_notice_bills_and_its_price_can_be_encrypted(billed_on):
    signer = NoticeSigner(
        bytes(16),
        scope="",
        billed_on=billed_on,
        price_macro="%%PRICE%%",
        decode_price=lambda text: int(text[::-1], 16) / 1e6,
    )
    urls = signer.urls("https://b.example", "c", 7, 0.004) | {
        "tracker": signer.tracker("https://b.example", "c", 7, 0.004)
    }

    def called(kind, price):
        return signer.verify(kind, urls[kind].partition("?")[2].replace("%%PRICE%%", price)).spend

    assert {kind: called(kind, f"{2_100_000:x}"[::-1]) for kind in urls} == dict.fromkeys(urls) | {
        billed_on: 0.0021
    }
    with capture_logs() as events:
        with pytest.raises(OpenRtbError, match="cannot be decoded"):
            called(billed_on, "zz")
        assert (called(billed_on, ""), called(billed_on, "AUDIT"), signer.unreadable_bills) == (None, None, 2)
        eventually(lambda: "unreadable_bill" in [event["event"] for event in events])


@pytest.mark.parametrize(
    ("sent", "read"), [("1.5", 0.0015), ("", None), ("${AUCTION_MIN_TO_WIN}", None), ("-1", None)]
)
def test_the_least_winning_bid_comes_with_bills_and_losses(sent, read):
    signer = NoticeSigner(b"k" * 16, scope="", ask_min_to_win=True)
    for kind, url in signer.urls("http://b", "c", 1, 0.004).items():
        query = url.partition("?")[2].replace("${AUCTION_MIN_TO_WIN}", sent).replace("${AUCTION_PRICE}", "4")
        notice = signer.verify(kind, query)
        assert (notice.min_to_win, notice.spend) == (
            None if kind == "nurl" else read,
            0.004 if kind == "burl" else None,
        )
