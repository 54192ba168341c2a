"""The books against an invoice."""

import shutil
from itertools import count

import pytest

from pacer import cli
from tests.support.failing import failing_at
from tests.support.spending import buy, day, printed_json, rows, since, spend_by_day, worker

TERMS = {
    "total": {"budget": 100.0, "flight": since(9, 30)},
    "ended": {"budget": 100.0, "flight": since(9, 8)},
    "daily": {"daily_budget": 20.0, "flight": since(9)},
    "weekly": {"weekly_budget": 90.0, "flight": since(9)},
    "elsewhere": {"daily_budget": 20.0, "flight": since(9, zone="America/New_York")},
    "undated": {},
}


def fill(url, terms):
    with worker(url) as fleet:
        fleet.add_group("account", budget=500.0)
        fleet.add_group("order", daily_budget=50.0, flight=since(9), group="account", max_multiplier=0)
        fleet.add("c", group="order", **terms | ({"max_multiplier": 0} if terms else {}))
        for ago, amount in ((5, 10.0), (4, 8.0), (3, 6.0)):
            buy(fleet, "c", amount, ago)


@pytest.fixture
def invoice(tmp_path):
    def write(*lines, name="invoice.csv"):
        text = "".join(f"{campaign},{day(ago)},{spend}\n" for campaign, ago, spend in lines)
        (tmp_path / name).write_text(f"campaign,day,spend\n{text}")
        return tmp_path / name

    return write


@pytest.fixture
def verdicts(url, pacer_command):
    def run(*arguments):
        found = printed_json(pacer_command, "reconcile", url, *arguments)["days"]
        return [line["verdict"] for line in found]

    return run


@pytest.mark.parametrize("kind", TERMS)
def test_differences_are_booked_once_on_their_days_at_every_level(url, invoice, verdicts, kind):
    fill(url, TERMS[kind])
    path = invoice(("c", 5, 12.5), ("c", 4, 7), ("c", 3, 6.004), ("c", 2, 1))
    assert (verdicts(path), rows(url)["c"]["spent"]) == (["differs", "differs", "agrees", "differs"], 24)
    assert verdicts(path, "--book") == ["booked", "booked", "agrees", "booked"]
    assert verdicts(path, "--book") == ["agrees"] * 4
    for name in ("order", "account", *["c"] * (kind != "undated")):
        assert spend_by_day(url, name) == {5: 12.5, 4: 7, 3: 6, 2: 1}
    assert verdicts(invoice(("c", 5, 11)), "--book") == ["booked"]
    assert [row["spent"] for row in rows(url).values()] == [25] * 3


def test_a_run_that_fails_at_any_write_is_finished_by_the_next(tmp_path, invoice, pacer_command):
    fill(f"sqlite:///{tmp_path}/first", TERMS["daily"])
    path = invoice(("c", 5, 13), ("c", 4, 7))
    for step in count():
        url = f"sqlite:///{shutil.copy(tmp_path / 'first', tmp_path / str(step))}"
        with failing_at(step) as failed:
            pacer_command("reconcile", url, path, "--book")
        assert pacer_command("reconcile", url, path, "--book")[0] == 0
        assert [row["spent"] for row in rows(url).values()] == [26] * 3
        if not failed:
            break
    assert step > 7


def test_a_difference_goes_to_the_groups_that_paid_that_day(url, invoice, verdicts):
    fill(url, TERMS["daily"])
    with worker(url) as fleet:
        fleet.add_group("other", budget=500.0)
        fleet["c"].update(group="other")
    verdicts(invoice(("c", 5, 13), ("c", 4, 7)), "--book")
    assert {name: row["spent"] for name, row in rows(url).items()} == {
        "c": 26,
        "order": 26,
        "account": 26,
        "other": 0,
    }


def test_a_later_refund_stands(url, invoice, verdicts):
    fill(url, TERMS["daily"])
    verdicts(path := invoice(("c", 5, 12)), "--book")
    with worker(url) as fleet:
        fleet["c"].refund(3.0, day=day(5))
    assert (verdicts(path, "--book"), spend_by_day(url, "c")[5]) == (["booked_before"], 9)


def test_what_cannot_be_settled_is_named_and_left_alone(url, invoice, verdicts, pacer_command):
    fill(url, TERMS["daily"])
    with worker(url) as fleet:
        fleet.add("h", budget=9.0, horizon=9)
    lines = [
        ("c", 20, 1),
        ("c", 5, 4),
        ("c", 4, 8e6),
        ("c", 0, 1),
        ("h", 5, 1),
        ("order", 5, 1),
        ("typo", 5, 1),
    ]
    expected = [
        "outside_flight",
        "doubtful",
        "doubtful",
        "not_invoiced",
        "open",
        "no_days",
        "group",
        "unknown",
    ]
    assert verdicts(path := invoice(*lines), "--book") == expected
    assert "0 of 8 days" in pacer_command("reconcile", url, path)[1]
    assert verdicts(invoice(("c", 5, 11)), "--book", "--timezone", "asia/tokyo") == ["other_zone"]
    assert rows(url)["c"]["spent"] == 24
    assert verdicts(invoice(("c", 5, 0)), "--book", "--force") == ["booked"]


def test_a_day_that_the_books_no_longer_keep_is_not_booked_again(url, invoice, verdicts):
    with worker(url) as fleet:
        fleet.add("c", daily_budget=5.0, flight=since(100), max_multiplier=0)
        for ago in range(100, 1, -1):
            buy(fleet, "c", 1.0, ago)
    assert verdicts(invoice(("c", 100, 1), ("c", 99, 2)), "--book") == ["too_old"] * 2


def test_several_exchanges_rows_and_credits_add_up(url, invoice, verdicts, pacer_command):
    fill(url, TERMS["daily"])
    one, two = invoice(("c", 5, 4), ("c", 5, 3)), invoice(("c", 5, 5), ("c", 5, -2), name="two.csv")
    assert verdicts(one, two) == ["agrees"]
    for bad in (
        [one, shutil.copy(one, one.with_name("copy"))],
        [invoice(("c", 5, -1), name="credit.csv")],
        [one, "--restart"],
        [one, "--column", "x=y"],
    ):
        assert pacer_command("reconcile", url, *bad)[0] == 2


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "Invoice 7\n\nDate;Campaign ID;Impressions;Cost (EUR)\n{d:%d.%m.%Y};12.0;5;1.234,50\nTotal;;5;1.234,50\n",
            [],
        ),
        ('Line item,Day,Media cost\n12,"{d:%b %d, %Y}","$1,234.50"\n12,Total,1234.50\n', []),
        ("Date,Campaign,Placement,Cost\n{d},12,a,1234\n{d},12,b,0.5\n{d},12,Total,1234.5\n", []),
        ("cid,date,net\n12,{d:%Y%m%d},1234500000\n", ["--column", "spend=net", "--unit", "spend=micros"]),
        ("campaign,date,cost_micros\n12,{d} 01:00,1234000000\n12,{d} 02:00,500000\n", []),
    ],
)
def test_an_invoice_may_be_any_table(url, tmp_path, pacer_command, text, options):
    with worker(url) as fleet:
        fleet.add("12", **TERMS["daily"])
    (path := tmp_path / "invoice.csv").write_text(text.format(d=day(5)))
    (line,) = printed_json(pacer_command, "reconcile", url, path, *options)["days"]
    assert (line["campaign"], line["day"], line["invoiced"]) == ("12", str(day(5)), 1234.5)


@pytest.mark.parametrize("row", ["c,{d},", "c,{d},1,500", "c,03/04/2026,1", "c,{d},nan", ",{d},7", "c,{d}"])
@pytest.mark.parametrize("with_replay", [False, True])
def test_a_bad_row_stops_both_readers(url, tmp_path, pacer_command, capsys, row, with_replay):
    fill(url, TERMS["daily"])
    (path := tmp_path / "invoice.csv").write_text(
        f"campaign,day,spend\nc,{day(5)},11\n{row.format(d=day(4))}\n"
    )
    if with_replay:
        code, _, errors = pacer_command("reconcile", url, path, "--book")
    else:
        with pytest.raises(SystemExit) as stopped:
            cli.main(["reconcile", url, str(path), "--book"])
        code, errors = stopped.value.code, capsys.readouterr().err
    assert (code, "line 3" in errors, rows(url)["c"]["spent"]) == (2, True, 24)


def test_the_plain_reader_books_the_same(url, invoice):
    fill(url, TERMS["daily"])
    with pytest.raises(SystemExit):
        cli.main(["reconcile", url, str(invoice(("c", 5, 12.25))), "--book"])
    assert spend_by_day(url, "c")[5] == 12.25
