"""Ordinary files give the same result as clean ones, and ambiguous or dirty ones say what is wrong."""

import gzip
import json
from datetime import UTC, datetime

import openpyxl
import polars as pl
import pytest

import replay
from replay import LogError, ReplayWarning, SettingsError
from replay.logs import limits
from replay.logs.campaign_reader import read_campaigns
from replay.logs.files.streams import _module_for
from replay.logs.options import ReadOptions
from tests.support.files import rows

pytestmark = pytest.mark.usefixtures("any_size")

HEADER = "auction,campaign,value\n"
CLEAN = "auction,campaign,value,floor\n1,café,1234.5,0.5\n1,007,2.25,0.5\n2,007,3,\n"
ROWS = [(0, "café", 1234.5, 0.5), (0, "007", 2.25, 0.5), (1, "007", 3, 0)]
RECORDS = [
    {"auction": 1, "campaign": "café", "value": 1234.5, "floor": 0.5},
    {"floor": "0.5", "auction": "1", "Campaign": "007", "value": 2.25},
    {"auction": 2, "campaign": "007", "value": 3, "user": {"id": [1]}},
]
SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "decomposed": CLEAN.replace("é", "e\u0301"),
    "german": CLEAN.replace(",", ";").replace(".", ",").replace("1234,5", "1.234,50 €"),
    "french": CLEAN.replace(",", "\t").replace(".", ",").replace("1234", "1\u202f234"),
    "dollars": CLEAN.replace("1234.5", '"$1,234.50"').replace("floor", "Floor (USD)"),
    "padded": CLEAN.replace(",", " , ").replace("café ", '"café"'),
    "title": "Campaign report\nExported,2026-01-31\n\n" + CLEAN.replace("auction", " AUCTION"),
    "excel's separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "null": CLEAN[:-1] + "null\n",
    "joined files": CLEAN.replace("2,007", CLEAN.splitlines()[0] + "\n2,007"),
    "extra column": CLEAN.replace("\n", ',"two\nlines, and ""quotes"""\n'),
    "inches": CLEAN.replace("\n", ',5" screen\n'),
    "out of order": "floor,value,campaign,auction\n0.5,1234.5,café,1\n,3,007,2\n0.5,2.25,007,1\n",
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "zstd": _module_for("zstd").compress(CLEAN.encode()),
    "json lines": "\n\n".join(map(json.dumps, RECORDS)),
    "json": json.dumps(RECORDS, indent=1),
}


@pytest.mark.parametrize("content", SAME.values(), ids=list(SAME))
def test_an_ordinary_file_reads_as_the_clean_one(write, content):
    assert rows(write(content, "log")) == ROWS


def test_a_code_page_is_never_guessed_in_silence(write):
    with pytest.warns(ReplayWarning, match="line 2 is not UTF-8, and was read as cp1252"):
        assert rows(write(CLEAN.encode("cp1252"))) == ROWS
    path = write(CLEAN.replace("café", "обувь").encode("cp1251"))
    with pytest.raises(LogError, match=r"line 2.*--encoding"):
        rows(path, skip_bad_rows=True)
    assert rows(path, "campaign", encoding="cp1251")[0] == ("обувь",)


def values(write, cells, separator, **options):
    lines = [separator.join([str(number), "a", cell]) for number, cell in enumerate(cells)]
    path = write(HEADER.replace(",", separator) + "\n".join(lines))
    return [value for (value,) in rows(path, "value", **options)]


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["1,234", "7", "7", "7", "0,5"], "\t", [1.234, 7, 7, 7, 0.5]),
        (["1,234", "7", "7", "7", "0.5"], "\t", [1234, 7, 7, 7, 0.5]),
        (["7", "7", "0,5", *"7777777", "1.234"], "\t", [7, 7, 0.5, *[7] * 7, 1234]),
        (["1.234", "7", "7", "7", "0,5"], ";", [1234, 7, 7, 7, 0.5]),
        (["1.234", "7", "7", "7", "0.5"], ";", [1.234, 7, 7, 7, 0.5]),
        (["1.234", "2.500"], ",", [1.234, 2.5]),
        (["12,34,567", "1'000", "１２"], "\t", [1234567, 1000, 12]),
    ],
)
def test_the_rest_of_the_file_settles_the_decimal_mark(write, cells, separator, expected):
    assert values(write, cells, separator) == expected


@pytest.mark.parametrize(("cell", "separator"), [("1,234", "\t"), ("1.234", ";"), ("1.234 €", "\t")])
def test_an_open_decimal_mark_takes_an_option(write, cell, separator):
    with pytest.raises(LogError, match=r"line 3.*--decimal"):
        values(write, ["7", cell], separator, skip_bad_rows=True)
    found = {mark: values(write, [cell], separator, decimal=mark)[0] for mark in ".,"}
    assert (found.pop(cell[1]), *found.values()) == (1.234, 1234)


def times(write, *cells, **options):
    lines = "".join(f'{number},a,1,"{cell}"\n' for number, cell in enumerate(cells))
    return [time for (time,) in rows(write("auction,campaign,value,time\n" + lines), "time", **options)]


MOMENT = datetime(2026, 1, 31, 14, 30, tzinfo=UTC).timestamp()
LOCAL = [
    "2026-01-31T14:30:00",
    "2026-01-31 14:30",
    "2026/1/31 14:30:00",
    "31.01.2026 14:30",
    "31/01/2026 14:30:00",
    "1/31/26 2:30 PM",
    "31 Jan 2026 14:30",
    "January 31, 2026 at 2:30 p.m.",
    "31-Jan-26 14:30",
    "20260131143000",
    "20260131143000000",
    "20260131T143000",
    "2026年1月31日 14:30",
]
ABSOLUTE = [
    "2026-01-31T14:30:00.000Z",
    "2026-01-31T20:00:00+05:30",
    "2026-01-31 09:30:00-05",
    "2026-01-31 14:30:00 UTC",
    "Sat, 31 Jan 2026 14:30:00 GMT",
    "31/Jan/2026:11:00:00 -0330",
    "1769869800",
    "1769869800000",
    "1769869800000000",
    "1769869800000000000",
    "1,769,869,800",
]


def test_times_in_their_usual_spellings(write):
    for cell in LOCAL + ABSOLUTE:
        assert times(write, cell, timezone="Europe/Paris") == [MOMENT - 3600 * (cell in LOCAL)], cell
    mixed = [cell for cell in LOCAL + ABSOLUTE if "PM" not in cell]
    assert set(times(write, *mixed)) == {MOMENT}
    assert times(write, "2026-01-31 14:30:00.123") == times(write, "1769869800123") == [MOMENT + 0.123]
    assert times(write, "20260131") == times(write, "2026-01-31")


def test_ambiguous_times_take_an_option(write):
    with pytest.raises(LogError, match=r'"01/02/2026".*--date-order'):
        times(write, "01/01/2026", "01/02/2026")
    assert times(write, "01/02/2026", date_order="mdy") == times(write, "2026-01-02")
    assert times(write, "01/02/2026", "13/02/2026") == times(write, "2026-02-01", "2026-02-13")
    with pytest.raises(LogError, match="--unit time=excel"):
        times(write, "46053.604166666664")
    assert times(write, "46053.604166666664", units={"time": "excel"}) == [MOMENT]
    assert times(write, "46053", "46054", "86000") == [46053, 46054, 86000]


def test_times_around_a_change_of_the_clocks(write):
    with pytest.warns(ReplayWarning, match="1 times fall in the hour"):
        times(write, "2026-10-25 02:30:00", timezone="Europe/Paris")
    with pytest.raises(LogError, match="not a time in Europe/Paris"):
        times(write, "2026-03-29 02:30:00", timezone="Europe/Paris")


def test_another_layout(write):
    path = write("x,300,0.5%,2500000\nx,100,1%,0\n", "shoes.csv")
    options = {
        "header": ["note", "paid", "CTR", "floor"],
        "columns": {"auction": "@row", "campaign": "@file", "market_price": "Paid", "pctr": "ctr"},
        "units": {"market_price": "cpm", "floor": "micros"},
    }
    assert rows(path, value_per_click=2, **options) == [
        (0, "shoes", 0.01, 0.3, 2.5),
        (1, "shoes", 0.02, 0.1, 0),
    ]
    with pytest.raises(LogError, match="--header"):
        rows(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"floor": "reserve"}}, 'no column "reserve" to read as floor'),
        ({"columns": {"price": "floor"}}, '"price". Choose from'),
        ({"units": {"bid": "cpm"}}, "no such column"),
        ({"units": {"value": "yen"}}, "micros"),
        ({"header": ["a"]}, "names 1 columns"),
        ({"format": "criteo"}, "not a log in the criteo format"),
        ({"format": "csv"}, "native"),
        ({"encoding": "klingon"}, "No encoding"),
        ({"timezone": "Mars"}, "No time zone"),
        ({"delimiter": ";"}, "no option"),
        ({"separator": "ab"}, "one ASCII sign"),
    ],
)
def test_bad_reading_options_are_explained(write, options, message):
    with pytest.raises((LogError, SettingsError), match=message):
        rows(write(CLEAN), **options)


def test_a_column_that_was_probably_meant_is_named(write):
    with pytest.warns(ReplayWarning, match=r'--column "floor=Floor \(net\)"'):
        rows(write(CLEAN.replace("floor", "Floor (net)")))
    with pytest.warns(ReplayWarning, match='amounts are in "\\$", "€"'):
        rows(write(HEADER + "1,a,$1\n2,a,€2\n"))


DIRTY = HEADER + '1,a,1\n\n2,b,n/a\n3,c\n4,"d,1\n5,,-1\n6,e,1,2\n1.2E+19,f,1\n7,a,2\n8,g,'


def test_bad_rows_stop_the_reading_or_are_counted(write):
    with pytest.raises(
        LogError, match=r'log.csv, line 4, column "value": "n/a" is not a number. Fix the row, or'
    ):
        rows(write(DIRTY))
    with pytest.warns(ReplayWarning, match="Skipped 7 bad rows. The first: .*line 4"):
        log = replay.read_log(write(DIRTY), skip_bad_rows=True)
    assert (log.campaign_ids, log.to_frame().rows()) == (("a",), [(0, "a", 1), (1, "a", 2)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "3,007,1", "line 5: 3 cells where line 1 has 4"),
        (SAME["gzip"][:-12], "cut off"),
        (SAME["zstd"][:-5], "cut off"),
        (SAME["utf-16"][:-1], "cut off"),
        (SAME["json lines"][:-3], "line 5: .* is not a whole JSON object"),
        (SAME["json"][:-3], "cut off"),
        (b"PK\3\4 and no more", "damaged"),
        (bytes(range(256)) * 9, "binary"),
        (" \n\n", "is empty"),
        (SAME["extra column"] + "3,a,x,1,\n", "line 9"),
    ],
    ids=lambda item: str(item)[-20:],
)
def test_a_damaged_file_is_explained(write, content, message):
    with pytest.raises(LogError, match=message):
        rows(write(content))


@pytest.mark.parametrize(
    ("limit", "lines", "message"),
    [
        ("LINE_BYTES", ["1,a,1", f"2,{'a' * 40},1"], "line 3 is longer than the limit of 30"),
        ("BIDDERS", [f"7,{row},1" for row in range(31)], '"7" has more rows than the limit of 30'),
        ("BIDDERS", [f"{row % 2},{row},1" for row in range(62)], "more rows than the limit of 30"),
        ("CAMPAIGNS", [f"{row},{row},1" for row in range(31)], "more campaigns than the limit of 30"),
    ],
)
def test_limits(write, monkeypatch, limit, lines, message):
    monkeypatch.setattr(limits, limit, 30)
    with pytest.raises(LogError, match=message):
        rows(write(HEADER + "\n".join(lines)), skip_bad_rows=True)


SETTINGS = {"007": {"budget": 1.234, "algorithm": "omd"}, "b": {"budget": 2000}}


@pytest.mark.parametrize(
    "content",
    [
        "Budgets\n\nCampaign;Budget;Algorithm\n007;1,234;OMD\nb;2.000,00 €\n",
        '[campaigns.007]\nbudget = 1.234\nalgorithm = "omd"\n[campaigns.b]\nbudget = 2000\n',
        '# ours\n[[campaign]]\ncampaign = "007"\nbudget = 1.234\nalgorithm = "omd"\n'
        '[[campaign]]\ncampaign = "b"\nbudget = 2e3\n',
        'b = 2000\n007 = {budget = 1.234, algorithm = "omd"}\n',
        json.dumps(SETTINGS),
        json.dumps({"campaigns": [{"campaign": name, **own} for name, own in SETTINGS.items()]}, indent=2),
        json.dumps({"campaign": ["007", "b"], "budget": [1.234, 2000], "algorithm": ["omd", None]}),
    ],
)
def test_a_campaigns_table_in_any_form(write, content):
    for options in (ReadOptions(), ReadOptions(decimal=",")):
        assert read_campaigns(write(content, "table"), options).settings == SETTINGS


def test_a_campaigns_table_in_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "table.xlsx"
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (
        ["Q1"],
        [],
        [None, "Line", "Total", "algorithm"],
        [None, "007", 1.234, "omd"],
        [None, "b", 2000],
    ):
        sheet.append(row)
    book.save(path)
    options = ReadOptions(columns={"campaign": "line", "budget": "total"})
    assert read_campaigns(path, options).settings == SETTINGS
    sheet["C5"] = "=2*C4"
    book.save(path)
    with pytest.raises(LogError, match=r'row 5, column "Total": "=2\*C4" is not a number'):
        read_campaigns(path, options)


def test_typed_columns():
    frame = pl.DataFrame(
        {
            "auction": [b"\xff\x01"],
            "campaign": pl.Series(["a"], dtype=pl.Categorical),
            "value": pl.Series(["0.30"]).cast(pl.Decimal(10, 2)),
            "click": [True],
            "time": [datetime(2026, 1, 31, 15, 30)],
        }
    )
    assert rows(frame, timezone="Europe/Paris") == [(0, "a", 0.3, 1, MOMENT)]
    with pytest.raises(LogError, match="lost digits"):
        rows(frame.with_columns(auction=1e19))


def test_stray_quotes_among_tabs_swallow_no_rows(write):
    path = write('auction\tnote\tcampaign\tvalue\n1\t"x\ta\t1\n2\ty\ta\t2\n3\tz"\ta\t3\n')
    assert rows(path, "value") == [(1,), (2,), (3,)]
