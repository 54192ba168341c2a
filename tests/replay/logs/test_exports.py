"""Files as other programs export them."""

import bz2
import gzip
import json
import lzma
import os
import signal
import subprocess
import sys
import zipfile
from datetime import date

import openpyxl
import pandas as pd
import polars as pl
import pytest

import replay
from replay import LogError, ReplayWarning, SettingsError
from replay.logs import limits
from replay.logs.traffic import read_traffic
from tests.support.redis_server import eventually

pytestmark = pytest.mark.filterwarnings("ignore:.*reading .* as :replay.ReplayWarning")

CLEAN = (
    "auction,campaign,bid,time\n1,12,2,1767261600\n1,13,3,1767261600\n2,12,4,1767434400\n2,13,1,1767434400\n"
)
FRAME = pl.read_csv(CLEAN.encode())
RECORDS = FRAME.to_dicts()
NESTED = {"auction": "req.id", "campaign": "bids.cid", "bid": "bids.price", "time": "req.at"}
LISTS = [
    {
        "req": {"id": auction, "at": rows["time"][0], "tags": [{"k": 1}, {"k": 2}]},
        "bids": [{"cid": campaign, "price": bid} for campaign, bid in rows["campaign", "bid"].rows()],
    }
    for (auction,), rows in FRAME.group_by("auction", maintain_order=True)
] + [{"req": {"id": 3, "at": 1767434401}, "bids": []}]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def is_clean(source, **options):
    return replay.read_log(source, **options).to_frame().equals(replay.read_log(FRAME).to_frame())


def renamed(header, scale=1):
    return header + "\n" + FRAME.with_columns(pl.col("bid") * scale).write_csv(include_header=False)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (renamed("auction_id,campaign_id,bid_price,timestamp"), {}),
        (renamed("RequestID,Line item,Bid (CPM),event_time_utc", 1000), {}),
        (renamed("auction,campaign,bidPriceMicrosUSD,ts", 10**6), {}),
        (renamed("auction,campaign,bid_cpm_micros,time", 10**9), {}),
        (renamed("auction,campaign,bid_micros,time"), {"units": {"bid": "plain"}}),
        (CLEAN.replace(",", "^"), {}),
        (CLEAN.replace(",", "\1"), {}),
        (CLEAN.replace(",", "~"), {"separator": "~"}),
        (CLEAN.replace("1767261600", "2026-01-01-10:00").replace("1767434400", "2026-01-03_10-00-00"), {}),
        (CLEAN.partition("\n")[2].replace("\n", ",a|b|c\n"), {"header": [*FRAME.columns, "tags"]}),
        ("\n".join(map(json.dumps, LISTS)), {"columns": NESTED}),
        (json.dumps(LISTS), {"columns": NESTED}),
        (bz2.compress(CLEAN.encode()), {}),
        (lzma.compress(CLEAN.encode()), {}),
        (FRAME.write_ipc(None).getvalue(), {}),
    ],
    ids=range(15),
)
def test_it_reads_as_the_clean_file(write, content, options):
    assert is_clean(write(content), **options)


def test_zips_structs_and_hive_folders(tmp_path):
    with zipfile.ZipFile("log.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", CLEAN), archive.writestr("__MACOSX/._log.csv", "x")
    FRAME.select("auction", "time", b=pl.struct("campaign", "bid")).write_parquet("nested")
    for (campaign,), rows in FRAME.group_by("campaign"):
        (folder := tmp_path / "hive" / "day=1" / f"campaign_id={campaign}").mkdir(parents=True)
        rows.drop("campaign").write_csv(folder / "part-0")
    assert is_clean("log.zip")
    assert is_clean("nested", columns={"campaign": "b.campaign", "bid": "b.bid"})
    assert is_clean("hive")
    with zipfile.ZipFile("log.zip", "a") as archive:
        archive.writestr("more.csv", CLEAN)
    with pytest.raises(LogError, match="2 files"):
        replay.read_log("log.zip")


def test_pandas_indexes_seconds_and_twin_columns():
    frame = pd.DataFrame(RECORDS).astype({"time": "datetime64[s]"})
    twins = pd.concat([frame, *[frame.bid.rename("z")] * 2], axis=1)
    assert all(map(is_clean, [frame.set_index("auction"), frame.set_index(["time", "campaign"]), twins]))


def test_what_was_assumed_is_said_and_a_doubt_is_asked(write):
    with pytest.warns(ReplayWarning, match='"auction_id" as auction, "bid_micros" as bid in micros'):
        replay.read_log(write(renamed("auction_id,campaign,bid_micros,time")))
    with pytest.raises(LogError, match='"bid_price", "bid_amount" could each be bid'):
        replay.read_log(write("auction_id,campaign,bid_price,bid_amount\n1,a,2,3"))
    with pytest.warns(ReplayWarning, match="could each be floor"):
        assert replay.read_log(write("auction,campaign,bid,reserve,floor_price\n1,a,2,3,4")).floor is None


def test_a_column_that_the_user_named_keeps_its_unit_unless_the_units_are_mixed(write):
    with pytest.warns(ReplayWarning, match="budgets must be in micros"):
        assert is_clean(write(renamed("auction,campaign,p_micros,time")), columns={"bid": "p_micros"})
    with pytest.warns(ReplayWarning, match='"p_micros" in micros'):
        log = replay.read_log(
            write("auction,campaign,value,p_micros\n1,a,3,2000000"), columns={"bid": "p_micros"}
        )
    assert log.bid[0] == 2


def test_a_wide_export_gets_its_likely_columns_named(write):
    names = [*(f"field_{number}" for number in range(258)), "ssp_auction_ref", "campaign_id"]
    with pytest.raises(LogError, match='260 columns, the likeliest are "ssp_auction_ref"'):
        replay.read_log(write(",".join(names) + "\n" + ",".join("1" * 260)))


def test_keys_of_several_columns_stay_apart(write):
    content = "a,b,seat,buyer,bid\nx/,y,1,p,4\nx,/y,1,p,3\nx,/y,2,p,2\n"
    log = replay.read_log(write(content), columns={"auction": "a,b", "campaign": "seat,buyer"})
    assert log.to_frame()["auction", "campaign"].rows() == [(0, "1/p"), (1, "1/p"), (1, "2/p")]


@pytest.mark.parametrize("row", ["Total,--,10,", "Grand Total,,10,", ",TOTAL,10,", "Total: all,Total,10,"])
def test_a_row_of_totals_is_no_bid(write, row):
    with pytest.warns(ReplayWarning, match="hold totals"):
        assert is_clean(write(CLEAN + row))


def test_a_campaign_called_total_still_bids(write):
    assert replay.read_log(write(CLEAN.replace(",13,", ",Total,"))).campaign_ids == ("12", "Total")


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("campaign,budget\n12.0,10\n13.0,20\n", {}),
        ("Campaign ID,Total budget (micros)\n12,10000000\n13,20000000\n", {}),
        ("campaign,budget\n12,10\n13,20\nTotal,30\n", {}),
        ("Campaign,Key,Budget\nShoes,12,10\nHats,13,20\n", {"columns": {"campaign": "Key"}}),
        ("campaign,budget\n12,5\n13,10\n", {"budget_scale": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore::replay.ReplayWarning")
def test_budgets_meet_their_campaigns(write, table, options):
    assert replay.run(write(CLEAN), write(table, "table"), **options).campaigns["budget"].to_list() == [
        10,
        20,
    ]


def test_campaigns_bid_and_are_judged_only_on_their_own_dates(write):
    book = openpyxl.Workbook()
    for row in [
        ("campaign", "budget", "Start date", "End date"),
        *((n, 10, *[date(2026, 1, d)] * 2) for n, d in ((12, 1), (13, 3))),
    ]:
        book.active.append(row)
    book.save("table.xlsx")
    text = write("campaign,budget,start,end\n12,10,31/12/2025,01/01/2026\n13,5,03/01/2026,\n", "table")
    options = {"clock": True, "min_auctions": 0}
    assert replay.run(FRAME, "table.xlsx", **options).campaigns["wins", "best_value"].rows() == [
        (1, 2),
        (1, 1),
    ]
    with pytest.warns(ReplayWarning, match="only part of these flights"):
        assert replay.run(FRAME, text, **options).campaigns["budget", "wins"].rows() == [(5, 1), (5, 1)]
    with pytest.warns(ReplayWarning, match="need --clock"):
        replay.run(FRAME, text, min_auctions=0)


@pytest.mark.parametrize(
    "options", [{}, {"clock": True}, {"algorithm": "pid"}, {"auction": "gsp", "slots": [1, 0.5]}]
)
@pytest.mark.filterwarnings("ignore:.*Each buyer has its own")
def test_each_buyer_has_its_own_floor(options):
    """Nine bidders, so that the vector loop would take these auctions."""
    rows = [
        (t, c, *{0: (5, 6), 1: (4, 3.5)}.get(c, (0.5, 1)), 1767261600 + t) for t in range(8) for c in range(9)
    ]
    log = pl.DataFrame(rows, ["auction", "campaign", "value", "floor", "time"], orient="row")
    found = replay.run(log, budget=1000, max_multiplier=0, **options).campaigns
    assert found["spend", "best_value"].rows()[:3] == [(0, 0), (28, 32), (0, 0)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"budget": 0}, "above 0"),
        ({"campaigns": {"campaign": ["a"], "budget": [0]}}, "Check the"),
        ({"budget_fraction": 0.5}, "no rival"),
    ],
)
def test_a_replay_with_no_money_says_why(options, cause):
    with pytest.raises(SettingsError, match=f"Every budget is 0.*{cause}"):
        replay.run({"auction": [1], "campaign": ["a"], "value": [1]}, **options)


def test_auctionnets_slots_are_its_own(data):
    assert replay.run(data / "auctionnet" / "example.csv").market.slots == (1, 0.8, 0.48)


@pytest.mark.parametrize(("start", "said"), [(CLEAN.encode(), "empty lines"), (b"PAR1", "unpacks to over")])
def test_a_bomb_is_refused_long_before_its_end(write, start, said, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 1 << 20)
    # Its end is damaged, which a reader that went so far would say instead.
    bomb = gzip.compress(start) + gzip.compress(b"\n" * (1 << 24)) * 8 + b"\x1f\x8b"
    with pytest.raises(LogError, match=said):
        replay.read_log(write(bomb))


def test_sigterm_leaves_no_temporary_file(tmp_path):
    command, place = (
        [sys.executable, "-m", "pacer", "replay", "-", "--budget", "1"],
        {"TMPDIR": str(tmp_path)},
    )
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=os.environ | place) as process:
        eventually(lambda: any(tmp_path.glob("*/input")))
        process.terminate()
        assert (process.wait(), list(tmp_path.iterdir())) == (128 + signal.SIGTERM, [])


def test_a_table_that_must_be_whole_does_not_offer_to_skip_rows(tmp_path):
    with pytest.raises(LogError, match=r'"n/a" is not a number\. Fix the row\.$'):
        read_traffic(pl.DataFrame({"hour": range(24), "weight": ["1"] * 23 + ["n/a"]}))
    with pytest.raises(LogError, match=r'"ten" is not a number\. Fix the row\.$'):
        replay.apply(f"sqlite:///{tmp_path}/db", {"campaign": ["a"], "daily_budget": ["ten"]})
