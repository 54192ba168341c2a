"""What `pacer status` and `pacer history` tell an operator."""

import re
import subprocess
import sys
from contextlib import closing

import pytest

import replay
from pacer import SharedAgent
from pacer.shared import ancestry, history, oversight
from pacer.shared.stores import open_store
from pacer.shared.stores.protocol import REVISION, Write
from tests.support.spending import buy, day, printed_json, rows, since, worker


@pytest.fixture
def busy(url, monkeypatch):
    """Campaigns whose order by name is not their order by trouble."""
    monkeypatch.setenv("COLUMNS", "200")
    with worker(url) as fleet:
        fleet.add_group("eu", budget=1e3)
        for name in ("a-fine", "z-over", "[b]old"):
            fleet.add(
                name, budget=10.0, horizon=1000, max_multiplier=0, group="eu" if name == "z-over" else None
            )
        fleet.add("m-slow", budget=100.0, flight=since(10, 20))
        fleet["[b]old"].pause()
        fleet["z-over"].settle(fleet["z-over"].reserve(0.01, wait_seconds=5).id, 12.5)
    return url


def names_in(printed):
    return re.findall(r"^(a-fine|z-over|\[b]old|m-slow|eu) ", printed, re.MULTILINE)


def test_it_opens_with_a_summary_and_puts_trouble_first(busy, pacer_command):
    printed = pacer_command("status", busy)[1]
    assert printed.startswith(
        "4 campaigns and 1 group: 3 running, 1 exhausted, 1 paused. Spent 12.50, of which 2.50"
    )
    assert "1 needs a person. 1 more off plan." in printed
    assert names_in(printed) == ["z-over", "m-slow", "[b]old", "a-fine", "eu"]
    assert "overspent by 2.50: bills above bids" in printed
    assert -55 <= float(re.search(r"m-slow.* (\S+) pt", printed)[1]) <= -50


@pytest.mark.parametrize(
    ("options", "names"),
    [
        (["--trouble"], ["z-over", "m-slow"]),
        (["--match", "SLOW"], ["m-slow"]),
        (["--match", "[b]"], ["[b]old"]),
        (["--match", "?-*r"], ["z-over"]),
        (["--group", "eu"], ["z-over", "eu"]),
        (["--state", "paused,exhausted"], ["z-over", "[b]old"]),
        (["--why", "supply"], ["m-slow"]),
        (["--top", 1], ["z-over"]),
        (["--why", "supply", "--state", "paused"], []),
    ],
)
def test_filters(busy, pacer_command, options, names):
    assert names_in(pacer_command("status", busy, *options)[1]) == names
    found = printed_json(pacer_command, "status", busy, *options)
    assert {row["campaign"] for row in found["campaigns"] + found["groups"]} == set(names)


@pytest.mark.parametrize("options", [["--state", "pasued"], ["--why", "x"], ["--group", "a-fine"]])
def test_a_filter_that_can_fit_nothing_is_an_error(busy, pacer_command, options):
    assert pacer_command("status", busy, *options)[0] == 2


def test_a_damaged_record_does_not_hide_the_rest_of_a_large_store(url, pacer_command):
    replay.apply(url, {"campaign": [f"c{number}" for number in range(300)], "daily_budget": [5] * 300})
    with closing(open_store(url)) as store:
        store.write([Write("c7", store.read({"c7": [REVISION]})["c7"][REVISION], {"books": b"?"}, [])])
    code, printed, errors = pacer_command("status", url)
    assert (code, len(re.findall(r"^c\d+ ", printed, re.MULTILINE)), "'c7'" in errors) == (2, 299, True)


def test_a_killed_worker_is_dead_at_once(url, pacer_command):
    code = "import sys, pacer; a = pacer.SharedAgent(sys.argv[1], 'c', budget=9.0, horizon=9); input('\\n')"
    with subprocess.Popen(
        [sys.executable, "-c", code, url], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        assert "Workers: 1 live." in pacer_command("status", url)[1]
        process.kill()
    printed = pacer_command("status", url)[1]
    assert ("Workers: 1 dead." in printed, "1 stranded lease" in printed) == (True, True)


def test_a_worker_elsewhere_is_silent_in_every_campaign_once_one_report_is_overdue(url, monkeypatch):
    with worker(url) as fleet:
        fleet.add("rarely", daily_budget=9.0, flight=since(0))
        fleet.add("often", budget=9.0, horizon=9)
        buy(fleet, "rarely", 0.01), buy(fleet, "often", 0.01)
        with closing(open_store(url)) as store:
            promised = ancestry.books_of(store, ["often"])["often"].workers()[0].next_within
        now = oversight.time.time()
        for later, state in ((promised + 5, "live"), (promised + 11, "silent")):
            with monkeypatch.context() as patch:
                patch.setattr(oversight.time, "time", lambda later=later: now + later)
                assert {own["state"] for row in rows(url).values() for own in row["workers"]} == {state}


def test_the_history_has_every_change_and_outlives_its_campaign(url, pacer_command, monkeypatch, tmp_path):
    monkeypatch.setenv("PACER_USER", "night\nshift")
    (table := tmp_path / "t.csv").write_text("campaign,daily_budget\nc,80\n")
    for arguments in ([table], [table], [table, "--dry-run"]):
        pacer_command("apply", url, *arguments)
    assert "tenfold" in pacer_command("budget", url, "--campaign", "c", "--daily-budget", 900, "--pause")[2]
    assert pacer_command("budget", url, "--campaign", "c", "--daily-budget", -1)[0] == 2
    pacer_command("budget", url, "--campaign", "c", "--spent", 5)
    with SharedAgent(url, "c", background=False) as agent:
        agent.refund(2.0)
    for command in ("retire", "delete"):
        pacer_command(command, url, "--campaign", "c")
    entries = printed_json(pacer_command, "history", url, "--campaign", "c")["history"]
    assert [(entry["action"], entry["changes"]) for entry in entries[1:]] == [
        ("change", {"daily_budget": [80, 900], "state": ["active", "paused"]}),
        ("confirm", {"spent": [0, 5]}),
        ("refund", {"spent": [5, 3]}),
        ("change", {"state": ["paused", "retired"]}),
        ("delete", {"spent": [3, None]}),
    ]
    printed = pacer_command("history", url, "--since", "1h")[1]
    assert "make c  by night\\nshift, with pacer apply\n    flight: " in printed
    assert "daily_budget: 80 → 900" in printed
    assert pacer_command("history", url, "--top", 1)[1].count(" UTC ") == 1
    assert pacer_command("history", url, "--since", day(-2))[1] == "No changes are recorded.\n"
    assert [pacer_command("history", url, *bad)[0] for bad in (["--since", "soon"], ["--campaign", "x"])] == [
        2,
        2,
    ]


def test_the_history_keeps_only_the_latest(url, pacer_command, monkeypatch):
    monkeypatch.setattr(history, "KEPT", 3)
    with SharedAgent(url, "c", budget=1.0, horizon=9, background=False) as agent:
        for budget in range(2, 8):
            agent.set_budget(budget)
    entries = printed_json(pacer_command, "history", url, "--top", 0)["history"]
    assert [entry["changes"]["budget"][1] for entry in entries] == [5, 6, 7]
    with closing(open_store(url)) as store:
        assert len(store.fields("c", "history:")) == 3
