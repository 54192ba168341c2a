"""`pacer apply` never guesses: each table here is read rightly, refused, or warned of."""

import json
import warnings
from datetime import date, datetime

import openpyxl
import pytest

import replay
from pacer import SharedFleet
from tests.support.spending import rows

END = date(date.today().year + 2, 3, 31)
MASTER = f"campaign,budget,daily_budget,end,state\na,5000,100,{END},paused\nb,3000,80,{END},active\n"


class Store:
    def __init__(self, folder, pacer_command):
        self.folder, self.url, self.command = folder, f"sqlite:///{folder}/db", pacer_command

    def apply(self, table, *options, code=0):
        """Returns what it printed, and what it warned of."""
        path = self.folder / "table"
        table.save(path) if isinstance(table, openpyxl.Workbook) else path.write_text(table, encoding="utf-8")
        found, printed, errors = self.command("apply", self.url, path, *options)
        assert found == code, printed + errors
        return printed, errors

    def refuses(self, table, *options):
        return self.apply(table, *options, code=2)[1]

    def config(self, name):
        with SharedFleet(self.url, background=False) as fleet:
            fleet.add(name)
            return fleet[name].config

    def budgets(self):
        return {name: (row["budget"], row["daily_budget"]) for name, row in rows(self.url).items()}


@pytest.fixture
def store(tmp_path, pacer_command):
    return Store(tmp_path, pacer_command)


def workbook(*cells, merge=()):
    book = openpyxl.Workbook()
    for row in cells:
        book.active.append(row)
    for span in merge:
        book.active.merge_cells(span)
    return book


ROWS = [
    {"campaign": "a", "daily_budget": 110},
    {"campaign": "b", "budget": 3000, "end": str(END), "state": "active"},
]


@pytest.mark.parametrize(
    "table",
    [
        f"campaign,daily_budget,budget,end,state\na,110\nb,80,3000,{END},active\n",
        "campaign,daily_budget,budget,end,state\na,110,--,N/A,-\n",
        f'[campaigns.a]\ndaily_budget = 110\n[campaigns.b]\nbudget = 3000\nend = {END}\nstate = "active"\n',
        json.dumps(ROWS),
        "".join(f"{json.dumps(row)}\n" for row in ROWS),
        workbook(["campaign", "daily_budget", "budget", "end", "state"], ["a", 110], merge=["B2:E2"]),
    ],
    ids=["short", "dashes", "toml", "json", "lines", "merged"],
)
def test_a_cell_that_is_not_there_leaves_its_setting(store, table):
    store.apply(MASTER)
    assert store.apply(table) == ("change a\n    daily_budget: 100 → 110\nChanged 1 campaign.\n", "")


@pytest.mark.parametrize(
    "table",
    [
        "campaign,budget,end,state\na,,,\n",
        json.dumps([{"campaign": "a", "budget": None, "end": None, "state": ""}]),
        workbook(["campaign", "budget", "end", "state"], ["a"]),
    ],
    ids=["csv", "json", "xlsx"],
)
def test_an_empty_cell_lifts_with_a_warning_unless_it_is_skipped(store, table):
    store.apply(MASTER)
    assert store.apply(table, "--skip-empty-cells") == ("Nothing to change.\n", "")
    printed, said = store.apply(table)
    assert all(part in printed for part in ("5,000 → none", "no end", "paused → active"))
    assert all(f'{what} "a"' in said for what in ("removes the budget of", "removes the end of", "restarts"))


def test_warnings_come_before_anything_is_written(store):
    store.apply(MASTER)
    with warnings.catch_warnings(action="error"), pytest.raises(replay.ReplayWarning, match="tenfold"):
        replay.apply(store.url, {"campaign": ["b", "a"], "budget": [3001, 50_001]})
    assert store.budgets() == {"a": (5000, 100), "b": (3000, 80)}


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("campaign,daily_budget\na,9.99\n", "more than tenfold, from 100 to 9.99"),
        ("campaign,daily_budget,budget\na,100,5000\nb,8", "cut off"),
        ("campaign,daily_budget,budget\nnew,100,0\n", "will not bid"),
        ("campaign,daily_budget,start,end\na,100,2001-01-01,2001-03-27\n", "has passed"),
        ("campaign,daily_budget\na,100\nnew,1.125\n", "three decimals"),
        ("campaign,daily_budget,Budget name\nn,5,all\nm,5,all\n", "each gets all of it"),
        ("campaign,daily_budget,budget\na,100,Unlimited\n", "removes the budget"),
        ("campaign,daily_budget\nn,2\nm,3\nBrand Total,5\n", '"Brand Total"'),
        ("campaign,daily_budget\n7.0,5\n", "saved as floats"),
        ("campaign,daily_budget,state\nTotal,5,active\na,100,paused\n", "like a total's"),
        ("campaign,daily_budget\nA,5\na,100\n", "two campaigns"),
        ("campaign_id,campaign_name,daily_budget\n1,a,5\n", "every row is a new campaign"),
    ],
)
def test_likely_slips_are_pointed_out(store, table, said):
    store.apply(MASTER)
    assert said in store.apply(table, "--ignore-other-columns")[1]


@pytest.mark.parametrize(
    ("table", "options", "said"),
    [
        ("campaign,daily_budget\nn,1.500\n", [], "--decimal"),
        ("campaign\tdaily_budget\nn\t12.000\n", [], "--decimal"),
        ("campaign,daily_budget\nn,R$ 1.125\n", [], "--decimal"),
        ("campaign;daily_budget;hold_fraction\nn;1.500;0.5\n", ["--decimal", ","], "in doubt"),
        ('{"n": {"daily_budget": "1.500"}}', [], "--decimal"),
        ("campaign,daily_budget\nn,1,500\n", [], "line 2"),
        ("campaign,daily_budget,\nn,1,500\n", ["--ignore-other-columns"], "no name above it"),
        (workbook(["campaign", "daily_budget"], ["n", 1, "paused"]), [], "no name above it"),
        (workbook(["campaign", "daily_budget"], ["n", 9], ["m"], merge=["B2:B3"]), [], "merged cell"),
        ("campaign,daily_budget,end\nn,5,99-03-04\n", [], "year in full"),
        ("campaign,daily_budget,end\nn,5,46450\n", [], "--unit time=excel"),
        ("campaign,daily_budget,start,end\nn,5,13/04/2098,04/14/2099\n", [], "not a date"),
        ("campaign,daily_budget,zone\nn,5,(GMT+01:00) Amsterdam\n", [], "no time zone"),
        ("campaign,daily_budget\n12,5\n12.0,5\n", [], "one name"),
        ("campaign,daily_budget\nA,5\n", [], 'the store has "a"'),
        ("campaign,daily_budget\n7,5\n", [], 'the store has "007"'),
        ("campaign,daily_budget\n#N/A,5\n", [], "spreadsheet's error"),
        ("campaign,daily_budget\nn,5\nm,6\nTotal,99\n", [], "does not add up"),
        ("campaign,daily_budget\nn,5\n,6\n", [], "line 3"),
        ("[example.com]\ndaily_budget = 5\n", [], '"example.com"'),
        ("[campaigns.v1.2]\ndaily_budget = 5\n", ["--ignore-other-columns"], '"v1.2"'),
        ("[campaigns]\nexample.com = 5\n", ["--ignore-other-columns"], '"example.com"'),
        ("campaign,budget,budget type\na,5,Impressions\n", [], "not daily"),
        ("campaign,budget,budget type\na,5,Lifetime\n", ["--column", "daily_budget=budget"], "not the kind"),
        ("campaign,daily_budget,Is paused\nn,5,yes\n", ["--ignore-other-columns"], "--column state="),
        ("campaign,daily_budget,clicks\na,5,1\n", [], "--ignore-other-columns"),
        ("campaign,daily_budget\na,5\n", ["--column", "campaign=Name"], 'no column "Name"'),
        ("campaign,daily_budget\na,5\n", ["--column", "daily_budjet=x"], 'Did you mean "daily_budget"'),
        ("campaign,daily_budget\na,5\n", ["--unit", "budget=micros"], "no such column"),
    ],
)
def test_what_would_take_a_guess_is_refused(store, table, options, said):
    store.apply(MASTER + "007,1,1,,\n")
    before = store.budgets()
    assert said in store.refuses(table, *options)
    assert store.budgets() == before


@pytest.mark.parametrize(("mark", "amount"), [(",", 1500), (".", 1.5)])
def test_the_decimal_mark_is_obeyed(store, mark, amount):
    assert store.apply("campaign\tdaily_budget\nn\t1.500\n", "--decimal", mark)[1] == ""
    assert store.budgets() == {"n": (None, amount)}


@pytest.mark.parametrize(
    ("end", "options", "expected"),
    [
        ("31.03.2099 18.30", [], "2099-03-31T18:30:00+00:00"),
        ("20990331T1830", [], "2099-03-31T18:30:00+00:00"),
        ("20990331183000", [], "2099-03-31T18:30:00+00:00"),
        ("20990331", [], "2099-04-01T00:00:00+00:00"),
        ("2099-03-31 18:30:00 UTC", [], "2099-03-31T18:30:00+00:00"),
        ("Mar 31 2099 6:30 PM GMT+2", [], "2099-03-31T18:30:00+02:00"),
        ("4078665000", [], "2099-03-31T18:30:00+00:00"),
        ("4078665000000", [], "2099-03-31T18:30:00+00:00"),
        ("03.04.2099", [], "2099-04-04T00:00:00+00:00"),
        ("03.04.2099", ["--date-order", "mdy"], "2099-03-05T00:00:00+00:00"),
        ("72775", ["--unit", "time=excel"], "2099-04-01T00:00:00+00:00"),
        ("72775.75", ["--unit", "time=excel"], "2099-03-31T18:00:00+00:00"),
        ("2099-03-31 18:30", ["--timezone", "asia/tokyo"], "2099-03-31T18:30:00+09:00"),
        ("2099-03-31 18:30", ["--timezone", "UTC-3"], "2099-03-31T18:30:00-03:00"),
    ],
)
def test_every_spelling_of_a_time(store, end, options, expected):
    store.apply(table := f"campaign,budget,end\nn,5,{end}\n", *options)
    assert store.config("n").flight.end == datetime.fromisoformat(expected)
    assert store.apply(table, *options)[0] == "Nothing to change.\n"


@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("utc", 0),
        ("america/new york", -4),
        ("UTC+05:30", 5.5),
        ("gmt-3", -3),
        ("(GMT-08:00) Pacific Time", -7),
        ("(GMT+01:00) Europe/Paris", 2),
    ],
)
def test_every_spelling_of_a_zone(store, zone, hours):
    store.apply(table := f"campaign,daily_budget,start,zone\nn,5,2026-07-01,{zone}\n")
    start = store.config("n").flight.start
    assert (start.hour, start.utcoffset().total_seconds() / 3600) == (0, hours)
    assert store.apply(table)[0] == "Nothing to change.\n"


def test_names_are_spelled_as_the_store_has_them(store):
    with SharedFleet(store.url, background=False) as fleet:
        fleet.add_group("5", budget=9.0)
        for name in ("12", "cafe\u0301"):
            fleet.add(name, budget=9.0, horizon=9)
    assert "taking names" in store.apply("campaign,budget,group\n12.0,8,5.0\ncafé,7,\n")[1]
    assert store.budgets() == {"5": (9, None), "12": (8, None), "cafe\u0301": (7, None)}
    assert store.config("12").group == "5"


@pytest.mark.parametrize(
    "lines",
    [
        "Total,170\na,80\nb,90",
        "a,80\nSubtotal,80\nb,90\nSubtotal,90\nGrand Total,170",
        "a,80\nb,90\nTotal: Account,999",
        "a,80\nb,90\n,170",
        "a,80\nb,90\nSumme,170",
        "a,80\nb,90\nShoes Total,170",
        "a,80\nb,90\nTotal,",
    ],
)
def test_totals_are_left_out(store, lines):
    assert "totals" in store.apply(f"campaign,daily_budget\n{lines}\n")[1]
    assert store.budgets() == {"a": (None, 80), "b": (None, 90)}


def test_a_stored_campaign_or_a_group_may_be_called_total(store):
    store.apply("campaign,daily_budget\nTotal,5\n")
    store.apply("campaign,daily_budget,group\nTotal Wine,8,Sum\nTotal,8,\nSum,8,\n")
    store.apply("campaign,daily_budget\na,8\nBrand Total,8\n")
    assert store.budgets() == dict.fromkeys(["Total", "Total Wine", "Sum", "a", "Brand Total"], (None, 8))


def test_a_workbook_is_read_as_it_looks(store):
    book = workbook(
        ["campaign", "daily_budget", "end", "state"],
        ["a", 8, END, "paused"],
        ["b", 9],
        merge=["C2:C3", "D2:D3"],
    )
    book.active.row_dimensions[3].hidden = True
    hidden = book.create_sheet("old", 0)
    for row in (["campaign", "daily_budget", "end", "state", "zone"], ["a", 800]):
        hidden.append(row)
    hidden.sheet_state, book.active = "hidden", 1
    said = store.apply(book)[1]
    assert ("1 hidden rows" in said, '"old"' in said) == (True, True)
    assert [(row["daily_budget"], row["state"], row["end"][:10]) for row in rows(store.url).values()] == [
        (budget, "paused", f"{END.year}-04-01") for budget in (8, 9)
    ]
    book.remove(book.active)
    book.create_sheet("notes").append(["see me"])
    assert "hidden sheet" in store.refuses(book)


# Written after the layouts of the platforms' reports. None is a real export.
EXPORTS = {
    "search": """Campaign report
All time
Campaign status,Campaign,Budget,Budget name,Budget type,Currency code,Status,Clicks,Cost,End date
Enabled,a,80.00, --,Daily,USD,Eligible (Limited),"1,204",70.10,No end date
Paused,b,"3,000.00", --,Campaign total,USD,Paused,0,0.00,"Mar 31, 2099"
Total: Campaigns, --, --, --, --,USD, --,"1,204",70.10, --
Total: Account, --,80.00, --, --,USD, --,"1,204",70.10, --
""",
    "social": """\
Reporting starts,Campaign name,Campaign delivery,Ad set budget,Ad set budget type,Amount spent (USD),Ends
2026-03-01,,0,0,0,70.1,
2026-03-01,a,active,80,Daily,70.1,Ongoing
2026-03-01,b,inactive,3000,Lifetime,0,2099-03-31
""",
    "bulk": """\
Campaign Name\tCampaign Status\tCampaign Daily Budget\tCampaign Lifetime Budget\tCampaign Stop Time\tObjective
a\tACTIVE\t80\t\t\tSales
b\tPAUSED\t\t3000\t03/31/2099 11:59:00 pm\tSales
""",
    "retail": """State,Campaigns,Status,Budget(USD),Budget Type,End Date,Orders
enabled,a,Delivering,$80.00,DailyBudgetStandard,,3
paused,b,Paused,"$3,000.00",BUDGET_MODE_TOTAL,20990331,0

©2026 A Platform. All rights reserved.
""",
}


@pytest.mark.parametrize("export", EXPORTS)
def test_an_ad_platforms_export(store, export):
    store.apply(EXPORTS[export], "--ignore-other-columns")
    assert store.budgets() == {"a": (None, 80), "b": (3000, None)}
    assert [row["state"] for row in rows(store.url).values()] == ["running", "paused"]
    assert store.apply(EXPORTS[export], "--ignore-other-columns")[0] == "Nothing to change.\n"


def test_columns_can_be_named_left_out_and_converted(store):
    table = "Key,Budget,Status\nn,80000000,whatever\n"
    options = ["--column", "campaign=Key", "--column", "daily_budget=Budget", "--column", "state="]
    store.apply(table, *options, "--unit", "daily_budget=micros")
    assert store.budgets() == {"n": (None, 80)}
