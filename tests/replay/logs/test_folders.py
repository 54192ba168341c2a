"""Folders of many files, some of them stray or half written."""

import gzip
import io
import os
import sqlite3
import warnings
import zipfile
from contextlib import closing

import openpyxl
import polars as pl
import pytest

import replay
from replay import LogError, ReplayWarning
from replay.logs import gathering, limits
from replay.logs.options import ReadOptions
from replay.logs.recognition import open_inputs
from replay.logs.storage.conversion import write_parquet
from tests.support.files import rows, shrink
from tests.support.markets import T0

V1 = "auction,campaign,time,value,bid,floor,market_price,won,sample,recorder_version\n"
V2 = V1.replace("\n", ",from_fleet,dropped,late_bills\n")


def auction(worker, number, names=("a",), end="1"):
    first, *others = (f'{worker}-{number},"{name}",{T0 + number},{number + 1}' for name in names)
    return "".join([f"{first},1,0,0.5,1,1.0,{end}\n", *(f"{row},0,0,,0,1.0,{end}\n" for row in others)])


def name(number, worker="aa"):
    return f"logs/auctions-20260105T{number:06}-{worker}-{number}.csv"


def read(source, **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        return replay.read_log(source, **options), [str(each.message) for each in said]


@pytest.fixture
def logs(write, tmp_path):
    for number in (1, 2):
        write(V1 + auction("aa", number), name(number))
    return tmp_path / "logs"


def test_strays_of_every_kind_are_passed_over_with_one_warning(logs, write):
    with closing(sqlite3.connect(logs / "budgets.db")) as database:
        database.execute("create table campaign (auction, campaign)")
    with zipfile.ZipFile(logs / "old.zip", "w") as archive:
        archive.writestr("a", "1"), archive.writestr("b", "2")
    openpyxl.Workbook().save(logs / "plan.xlsx")
    os.mkfifo(logs / "pipe")
    (logs / "latest.csv").symlink_to(logs.parent / name(2))
    (logs / "gone.csv").symlink_to("nowhere")
    strays = {
        "chart.png": b"\x89PNG\r\n\x1a\n" + bytes(range(256)),
        "README.md": "The columns are\n\nauction,campaign,value\n\nand so on.\n",
        "campaigns.csv": "campaign,budget\na,1\n",
        "notes.gz": gzip.compress(b"notes" * 100)[:20],
        "result.json": '{"auction": "gsp", "campaigns": [{"campaign": "a", "spend": 1}]}',
        "settings.json": '{"port": ',
        "old.xls": b"\xd0\xcf\x11\xe0" + bytes(100),
        "table.parquet": b"PAR1 and no more",
        "empty": "",
    }
    for file, content in strays.items():
        write(content, f"logs/{file}")
    log, (said,) = read(logs)
    assert log.auctions == 2
    assert "not logs" in said
    assert "cannot be read" in said
    for file in [*strays, "budgets.db", "old.zip", "plan.xlsx"]:
        with pytest.raises(LogError):
            read([logs.parent / name(1), logs / file])


@pytest.mark.parametrize(
    ("content", "error"),
    [
        ("auction,campaign,value\n1,a,x\n", "line 2"),
        ('[{"auction": 1, "campaign": "a", "value": }]', "not valid JSON"),
        ("auction,campaign,value,value\n1,a,1,2\n", "more than one column"),
    ],
)
def test_a_faulty_log_is_no_stray(write, tmp_path, content, error):
    write("auction,campaign,value\n2,a,1\n", "logs/good.csv"), write(content, "logs/other")
    with pytest.raises(LogError, match=error):
        replay.read_log(tmp_path / "logs")


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("run.py", "import replay\n# auction, campaign\nprint(1)\n"),
        ("report.html", "<p>auction, campaign</p>" * 50_000),
        ("tuned.toml", '[rule]\nauction = "gsp"\ncampaign = \n'),
        ("export/trace.csv", "auction,campaign,spend\n1,a,2\n"),
        ("twice.csv", "auction,campaign,value,value\n1,a,1,2\n"),
    ],
    ids=lambda text: text[:12],
)
def test_a_file_that_only_mentions_the_columns_does_not_stop_recordings(logs, write, file, content):
    write(content, f"logs/{file}")
    log, (said,) = read(logs)
    assert (log.auctions, "passed over" in said) == (2, True)
    with pytest.raises(LogError):
        read([logs.parent / name(1), logs / file])


def test_among_recordings_a_log_is_read_and_a_converted_copy_is_not(logs, write):
    write_parquet(replay.read_log(logs), logs / "all.parquet")
    write(
        f"auction,campaign,time,value,bid,floor,market_price,won\nx,a,{T0 + 9},1,1,0,0.5,1\n", "logs/more.csv"
    )
    log, (said,) = read(logs)
    assert (log.auctions, "do not go with the recordings" in said) == (3, True)


def test_a_damaged_file_that_is_named_like_the_logs_is_no_stray(write, tmp_path):
    packed = gzip.compress(b"auction,campaign,value\n1,a,1\n")
    write(packed, "logs/day1.csv.gz"), write(packed[:-9], "logs/day2.csv.gz")
    with pytest.raises(LogError, match=r"day2\.csv\.gz is cut off"):
        replay.read_log(tmp_path / "logs")


@pytest.mark.parametrize("zeros", [0, 700])
@pytest.mark.parametrize(("header", "end"), [(V1, "1"), (V2, "2,1,0,0")], ids=["version 1", "version 2"])
def test_a_recording_cut_at_any_byte_keeps_no_auction_in_part(logs, write, header, end, zeros, any_size):
    whole = [auction("aa", number, ["广", 'b,""\nc'], end).encode() for number in (3, 4)]
    content, begin = header.encode() + b"".join(whole), len(header) + len(whole[0])
    row_ends = {at + 1 for at in range(len(content)) if content[at - 1 : at + 1] in (b"0\n", b"1\n")}
    for size in [0, 1, 45, len(header) - 1, len(header) + 9, *range(begin, len(content), 3), len(content)]:
        if size in row_ends and not zeros:
            continue
        write(content[:size] + bytes(zeros), name(3))
        log, (said,) = read(logs)
        kept = 2 if size == len(content) else size == begin or size >= begin + len("aa-4")
        assert (log.auctions, log.rows) == (2 + kept, 2 + 2 * kept), size
        assert "1 file cut off" in said


@pytest.mark.parametrize(("header", "end"), [(V1, "1"), (V2, "2,0,0,0")], ids=["version 1", "version 2"])
@pytest.mark.parametrize("tail", ["a", "aa-5,", "\0" * (5 << 20)], ids=["id", "row", "zeros"])
def test_an_agents_recording_loses_only_its_torn_row(logs, write, header, end, tail):
    write(header + auction("aa", 3, end=end) + auction("aa", 4, end=end) + tail, name(3))
    with pytest.warns(ReplayWarning, match="1 file cut off"):
        assert replay.read_log(logs).auctions == 4


def test_gaps_and_damaged_recordings_are_counted_in_one_warning(logs, write):
    write(V1 + auction("aa", 5), name(5)), write(V1 + auction("bb", 9), name(9, "bb"))
    write(gzip.compress((V1 + auction("aa", 6)).encode())[:-9], name(6) + ".gz")
    log, (said,) = read(logs)
    assert log.auctions == 4
    assert "2 files missing from a gap in a recorder's numbers; 1 file cut off or unreadable" in said
    assert "too high" in said


@pytest.fixture
def busy(write, tmp_path):
    """Two workers at once, of both versions, with times that tie and files of several kinds."""
    for number in range(1, 13):
        for worker in ("aa", "bb"):
            header, end = (V1, "1") if number < 5 else (V2, "2,1,0,0")
            text = header + "".join(auction(worker, 3 * number + at, [worker, "é"], end) for at in range(3))
            content = text.replace("\n", "\r\n" if number == 7 else "\n").encode()
            write(gzip.compress(content) if number == 9 else content, name(number, worker))
    return tmp_path / "logs"


@pytest.mark.parametrize("held", [True, False])
def test_joined_files_read_as_they_do_one_by_one(busy, monkeypatch, held):
    if not held:
        shrink(monkeypatch, block_bytes=1000)
    assert [len(file.raw.parts()) for file in open_inputs(busy, ReadOptions()).files] == [8, 16]
    joined = rows(busy)
    monkeypatch.setattr(gathering, "SMALL_BYTES", 0)
    assert len(open_inputs(busy, ReadOptions()).files) == 24
    assert (joined, len(joined)) == (rows(busy), 144)


@pytest.mark.parametrize(
    "bad", ['bb-99,"a",1767571300,x,1,0,,0,1.0,2,1,0,0\n', 'bb-99,"a,1,2,3,4,5,6\n', "bb-99,1\n"]
)
@pytest.mark.parametrize("block_bytes", [1000, limits.BLOCK_BYTES])
def test_a_bad_row_is_named_by_its_own_file_and_line(busy, monkeypatch, bad, block_bytes):
    monkeypatch.setattr(limits, "BLOCK_BYTES", block_bytes)
    path = busy.parent / name(10, "bb")
    path.write_bytes(path.read_bytes() + bad.encode())
    with pytest.raises(LogError, match=f"{path.name}, line 8"):
        replay.read_log(busy)


def test_copies_among_joined_files_are_noticed(write, tmp_path):
    for copy in "ab":
        write(V1 + auction("aa", 1) + auction("aa", 2), f"logs/{copy}.csv")
    assert any("2 auctions have rows in more than one file" in said for said in read(tmp_path / "logs")[1])


def test_each_export_still_settles_its_own_doubts(write, tmp_path):
    for number, (time, value) in enumerate(
        [("13/01/2026", "1.5"), ("01/14/2026", "2.5"), ("2026-01-15", '"3,5"')]
    ):
        write(f"auction,campaign,time,value\n{number},a,{time},{value}\n", f"logs/{number}.csv")
    for number in (3, 4):
        write(f"auction,campaign,time,value\n{number},a,2026-01-{13 + number},{number}", f"logs/{number}.csv")
    assert rows(tmp_path / "logs", "value") == [(1.5,), (2.5,), (3.5,), (3,), (4,)]
    assert [len(file.raw.parts()) for file in open_inputs(tmp_path / "logs", ReadOptions()).files] == [
        1,
        1,
        1,
        2,
    ]
    assert replay.read_log(tmp_path / "logs", columns={"campaign": "@file"}).campaign_ids == tuple("01234")


@pytest.mark.parametrize(
    ("ends", "expected"), [(["2,0,0,0"] * 2, False), (["2,0,0,0", "1"], None), (["1", "2,1,0,0"], True)]
)
def test_whether_it_is_a_fleets_survives_conversion(write, tmp_path, ends, expected, any_size):
    for number, end in enumerate(ends):
        write((V1 if end == "1" else V2) + auction("aa", number, end=end), name(number))
    write_parquet(log := replay.read_log(tmp_path / "logs"), tmp_path / "all.parquet")
    assert (
        log.from_fleet
        is log.load().from_fleet
        is replay.read_log(tmp_path / "all.parquet").from_fleet
        is expected
    )


def test_a_converted_log_is_still_incomplete(write, tmp_path):
    write_parquet(read(write(V2 + auction("aa", 1, end="2,0,7,0")))[0], tmp_path / "all.parquet")
    with pytest.warns(ReplayWarning, match="7 auctions dropped"):
        replay.read_log(tmp_path / "all.parquet")


@pytest.mark.parametrize(("closed", "warned"), [(40, 1), (60, 0)])
def test_only_many_open_bids_make_a_log_incomplete(write, tmp_path, closed, warned):
    text = (
        V1 + "".join(auction("aa", number) for number in range(closed)) + f"last,a,{T0 + 99},1,1,0,,,1.0,1\n"
    )
    log, said = read(write(text))
    write_parquet(log, tmp_path / "all.parquet")
    assert len(said) == len(read(tmp_path / "all.parquet")[1]) == warned


@pytest.mark.parametrize("column", ["floor", "market_price", "won", *V2.strip().split(",")[-5:]])
def test_a_recording_may_be_filled_in_and_lose_a_column(write, column):
    text = (
        V2
        + auction("aa", 1, end="2,0,0,0")
        + f'aa-2,"a",{T0 + 2},1,1,0,,0,1.0,2,0,0,0\n,,,,,,,,1.0,2,0,5,0\n'
    )
    frame = pl.read_csv(io.StringIO(text)).with_columns(pl.col("market_price").fill_null(3.0)).drop(column)
    for source in (frame, write(frame.write_csv())):
        log, said = read(source)
        assert (log.auctions, len(said)) == (2, column != "dropped")


def test_a_recording_saved_as_json_lines_needs_no_last_line_end(write):
    frame = pl.read_csv(io.StringIO(V1 + auction("aa", 1) + auction("aa", 2) + auction("aa", 3)))
    assert replay.read_log(write(frame.write_ndjson().rstrip())).auctions == 3


@pytest.mark.parametrize("header", [V2.upper(), V2.replace("_", " ").title()], ids=["capitals", "words"])
def test_a_recording_from_a_spreadsheet_keeps_its_counts(write, header):
    log, said = read(write(header + auction("aa", 1, end="2,1,7,0") + "Total,,,2,1,0,0.5,1,1,2,1,7,0\n"))
    assert (log.auctions, log.from_fleet) == (1, True)
    assert "incomplete: 7 auctions dropped" in said[0]
