"""The public data sets' formats, logs of several files, `pacer inspect` and `pacer convert`."""

import gzip
import json
import subprocess
import sys

import polars as pl
import pytest

import replay
from replay import LogError, ReplayWarning, SettingsError
from tests.support.files import rows

NATIVE = "auction,campaign,value\n"
CRITEO = (
    "timestamp uid campaign conversion attribution click click_pos cost cpo cat1\n"
    "0 11 22 0 0 0 -1 1e-05 0.4 5\n40000 12 33 1 1 1 0 0.002 0.06 5\n40000 13 22 1 0 1 0 0.003 0.1 5\n"
).replace(" ", "\t")


def impression(stamp, advertiser, bid, paid, kind=1):
    cells = [
        "same",
        stamp,
        kind,
        "u",
        '"Mozilla',
        *["null"] * 12,
        90,
        "ad",
        bid,
        paid,
        "page",
        advertiser,
        "1,2",
    ]
    return "\t".join(map(str, cells))


def auctionnet(*cells):
    """From (period, step, pvIndex, advertiser, budget, bid), with floats for indexes as the published files have."""
    header = (
        "deliveryPeriodIndex,advertiserNumber,advertiserCategoryIndex,budget,CPAConstraint,timeStepIndex,"
        "remainingBudget,pvIndex,pValue,pValueSigma,bid,xi,adSlot,cost,isExposed,conversionAction,"
        "leastWinningCost,isEnd\n"
    )
    return header + "".join(
        f"{period}.0,{who}.0,0,{budget},8,{step}.0,1,{view}.0,0.25,0,{bid},1,1,0.5,{int(step == 0)},0,0.1,0\n"
        for period, step, view, who, budget, bid in cells
    )


@pytest.mark.parametrize(("before", "after"), [("", ""), ("0\t4\t00\t", ""), ("0\t4\t00\t", "\t0\t0")])
def test_raw_ipinyou(write, any_size, before, after):
    lines = [impression(20130606000002500, 7, 300, 80), impression(20130606000001000, 8, 200, 250)]
    path = write("".join(f"{before}{line}{after}\n" for line in lines))
    found = rows(path, "auction", "campaign", "value", "bid", "market_price", "time")
    assert found == [(0, "8", 200, 200, 250, 1370476801), (1, "7", 300, 300, 80, 1370476802.5)]
    assert replay.read_log(path).logged_spend.tolist() == [250, 80]
    assert rows(path, "floor", columns={"floor": "slotprice"}) == [(90,), (90,)]


def test_ipinyou_clicks_are_not_auctions(write):
    path = write("\n".join(impression(20130606000001000, 7, 300, 80, kind) for kind in (1, 2)))
    with pytest.warns(ReplayWarning, match="1 rows log a click"):
        assert len(rows(path)) == 1


def test_auctionnet_runs_by_period_and_step_with_a_budget_for_each_period(write, any_size):
    path = write(
        auctionnet((8, 0, 0, 1, 30, 4), (7, 1, 0, 1, 10, 3), (7, 0, 0, 1, 10, 1), (7, 0, 0, 2, 20, ""))
    )
    assert rows(path) == [(0, "7/1", 2, 1), (0, "7/2", 2, 0), (1, "7/1", 2, 3), (2, "8/1", 2, 4)]
    result = replay.run(path)
    assert (result.campaigns["budget"].to_list(), result.market.auction) == ([10, 20, 30], "gsp")
    assert len(result.market.slots) == 3
    assert replay.run(path, budget_fraction=2).campaigns["budget"].to_list() == [1, 1, 1]
    other = replay.run(path, {"campaign": ["7/2"], "budget": [5]}, auction="first-price", min_auctions=0)
    assert other.campaigns.select("budget", "algorithm").rows() == [(10, "sgd"), (5, "sgd"), (30, "sgd")]
    assert other.market.auction == "first-price"


def test_criteo(write, any_size):
    path = write(gzip.compress(CRITEO.encode()))
    found = rows(path, "campaign", "value", "market_price", "time")
    assert found == [("22", 0, 1e-5, 0), ("33", 0.06, 0.002, 40000), ("22", 0, 0.003, 40000)]
    assert rows(path, "value", value_per_click=2) == [(0,), (2,), (2,)]
    assert replay.read_log(path).logged_spend.tolist() == [1e-5 + 0.003, 0.002]


@pytest.mark.parametrize(
    ("name", "options", "auctions", "budgets"),
    [
        ("ipinyou/raw-imp.txt", ["--budget-fraction", 1], 2000, 150_417),
        ("ipinyou/with-header.txt", ["--budget", 1000], 99, 1000),
        ("auctionnet/example.csv", [], 1, 34_000),
    ],
)
def test_the_outside_samples_need_no_other_flag(data, pacer_command, name, options, auctions, budgets):
    code, printed, errors = pacer_command("replay", data / name, *options, "--json")
    result = json.loads(printed)
    assert (code, errors, result["market"]["auctions"]) == (0, "", auctions)
    assert sum(row["budget"] for row in result["campaigns"]) == budgets


def test_inspect_finds_what_is_known_of_raw_ipinyou(data, pacer_command):
    printed = pacer_command("inspect", data / "ipinyou/raw-imp.txt")[1]
    assert "28 rows paid more than their bid" in printed
    assert "25 rows paid less than their floor" in printed


def test_a_folder_is_one_log(write, tmp_path, any_size):
    write(NATIVE + "2,b,3\n3,a,4\n", "logs/day10.csv")
    pl.DataFrame({"value": [1, 2], "auction": [1, 2], "campaign": "a"}).write_parquet(tmp_path / "logs/day2")
    write(NATIVE, "logs/day3.csv")
    write("", "logs/_SUCCESS")
    assert rows(tmp_path / "logs") == [(0, "a", 1), (1, "a", 2), (1, "b", 3), (2, "a", 4)]
    table = write("campaign,budget\na,1\nb,1\n", "logs/campaigns.csv")
    assert replay.run(tmp_path / "logs", table).market.auctions == 3
    with pytest.warns(ReplayWarning, match="not logs"):
        rows(tmp_path / "logs")


def test_files_that_do_not_belong_together_are_named(write):
    first = write(NATIVE + "1,a,1\n2,a,1\n")
    with pytest.warns(ReplayWarning, match="2 auctions have rows in more than one file"):
        rows([first, write(NATIVE + "1,b,1\n2,b,1\n", "again.csv")])
    with pytest.warns(ReplayWarning, match='"floor" counts as empty'):
        assert rows([first, write("auction,campaign,value,floor\n3,a,1,2\n", "b")], "floor") == [
            (0,),
            (0,),
            (2,),
        ]
    with pytest.raises(LogError, match='no column "time"'):
        rows([first, write("auction,campaign,value,time\n3,a,1,2\n", "c")])
    with pytest.raises(LogError, match="is in criteo"):
        rows([first, write(CRITEO, "d")])
    with pytest.raises(SettingsError, match="given twice"):
        rows([first, first])


def test_standard_input():
    command = [sys.executable, "-m", "pacer", "replay", "-", "--budget", "9", "--json"]
    piped = gzip.compress((NATIVE + "1,a,1\n2,a,1\n1,b,2\n").encode())
    assert (
        json.loads(subprocess.run(command, input=piped, capture_output=True).stdout)["market"]["auctions"]
        == 2
    )


def test_inspect_goes_on_past_what_stops_a_replay(write, pacer_command):
    path = write("Request;campaign;pctr;user\n1;a;0,5;x\n1;A;0,25;x\n2;a;high;x\n1;a;0,1;x\n")
    code, printed, errors = pacer_command("inspect", path, "--column", "auction=request", "--json")
    found = json.loads(printed)
    assert (code, errors, found["format"], found["rows"], found["bad_rows"]) == (0, "", "native", 2, 1)
    assert (found["columns"]["auction"], found["ignored_columns"]) == ("Request", ["user"])
    for oddity in ("--value-per-click", 'line 4, column "pctr"', "1 rows repeat", "ids are alike"):
        assert oddity in " ".join(found["oddities"])
    assert "semicolons" in pacer_command("inspect", path, "--column", "auction=request")[1]


@pytest.mark.parametrize(
    ("content", "options"),
    [(CRITEO, {"budget_fraction": 0.5}), (auctionnet(*((7, 0, n // 2, n % 2, 3, n) for n in range(8))), {})],
    ids=["criteo", "auctionnet"],
)
def test_a_converted_log_replays_as_its_source(write, tmp_path, pacer_command, any_size, content, options):
    source, out = write(content), tmp_path / "out.parquet"
    assert pacer_command("convert", source, out)[0] == 0
    assert pl.read_parquet(out).equals(replay.read_log(source).to_frame())
    before, after = replay.run(source, **options), replay.run(out, **options)
    assert after.campaigns.equals(before.campaigns)
    assert after.market == before.market


def test_converted_files_keep_their_auctions_apart(write, tmp_path, pacer_command):
    outs = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    for out in outs:
        pacer_command("convert", write(NATIVE + f"{out.stem}1,a,1\n{out.stem}2,a,1\n"), out)
    assert replay.read_log(outs).auctions == 4


def test_convert_replaces_nothing_unasked(write, pacer_command):
    source, out = write(NATIVE + "1,a,1\n"), write("mine", "out.parquet")
    for arguments in ([source, out], [out, out, "--force"], [source, write("mine", "second.csv")]):
        assert pacer_command("convert", *arguments)[0] == 2
    assert out.read_text() == "mine"
    assert pacer_command("convert", source, out, "--force")[0] == 0


@pytest.mark.parametrize("command", ["replay", "simulate", "tune", "compare", "study"])
def test_reading_options_reach_every_command(write, pacer_command, command):
    path = write("id,campaign,value\n1,a,oops\n")
    code, _, errors = pacer_command(command, path, "--budget", 1, "--column", "auction=id", "--skip-bad-rows")
    assert (code, errors[:28]) == (2, "error: All 1 rows are bad. T")
