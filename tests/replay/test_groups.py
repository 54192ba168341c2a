"""A table with groups, in a replay and in a store."""

import json
import math
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

import replay
from pacer import Fleet, Flight, SharedFleet, UsageError
from tests.support.groups import add_nested, best_nested_value, market, trade
from tests.support.markets import T0

TABLE = """campaign,budget,group
0,400,all
1,,some
2,,some
3,,all
some,500,all
all,2000,
"""


def log_of(auctions):
    cells = {"time": T0 + auctions.time, "value": auctions.value, "market_price": auctions.price}
    return pl.DataFrame({"auction": np.arange(len(auctions.time)), "campaign": auctions.campaign, **cells})


@pytest.fixture
def table(tmp_path):
    (path := tmp_path / "table.csv").write_text(TABLE)
    return path


@pytest.mark.parametrize("settings", [{}, {"algorithm": "pid", "hold_fraction": "auto", "pace": 1.1}])
def test_a_replay_gives_a_live_fleets_bits(table, settings):
    auctions = market()
    ends = (datetime.fromtimestamp((T0 + auctions.time[at]) // 1 - at, UTC) for at in (0, -1))
    fleet = add_nested(Fleet(), flight=Flight(*ends), **settings)
    trade([fleet], auctions)
    result = replay.run(log_of(auctions), table, bill_delay=10, **settings)
    assert dict(result.campaigns.select("campaign", "spend").rows()) == {
        name: fleet[name].spent for name in fleet
    }
    assert result.groups.select("name", "group", "budget").rows() == [
        ("all", None, 2000),
        ("some", "all", 500),
    ]
    assert result.groups["spend"].to_list() == pytest.approx([fleet["all"].spent, fleet["some"].spent])


def test_a_members_budget_is_its_share_of_its_groups(table, tmp_path, pacer_command):
    log_of(market()).write_csv(log := tmp_path / "log.csv")
    code, out, _ = pacer_command(
        "replay", log, "--campaigns", table, "--json", "--report", tmp_path / "r.html"
    )
    rows = {row["campaign"]: row for row in json.loads(out)["campaigns"]}
    assert code == 0
    assert [(rows[name]["budget_from"], rows[name]["trouble"]) for name in "13"] == [
        ("some", None),
        ("all", None),
    ]
    assert rows["1"]["budget"] + rows["2"]["budget"] == pytest.approx(500, rel=0.01)
    assert json.loads(out)["groups"][0]["value"] > 0.985 * best_nested_value()
    assert "What each group spent" in (tmp_path / "r.html").read_text()
    assert "some" in pacer_command("replay", log, "--campaigns", table)[1]


@pytest.mark.parametrize("unit", [1.0, 1e7])
def test_in_a_table_with_dates_a_group_with_none_is_a_balance(unit):
    auctions = market()
    log = log_of(auctions._replace(value=unit * auctions.value, price=unit * auctions.price))
    table = {
        "campaign": ["0", "1", "2", "3", "cash"],
        "budget": [None, None, None, None, 2000 * unit],
        "end": ["2026-01-05", None, None, None, None],
        "group": ["cash"] * 4 + [None],
    }
    result = replay.run(log, table)
    early = result.trace.filter(pl.col("auction") == 6000)["spend"].sum()
    assert early == pytest.approx(2000 * unit, rel=1e-3)
    assert result.groups["spend"][0] == pytest.approx(2000 * unit, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("all,2000,", "all,2000,some"), "circle"),
        (("3,,all", "3,,other"), "no group 'other'"),
        (("3,,all", "3,,1"), "the log has its auctions"),
        (("all,2000,", "all,,"), "Give a budget"),
    ],
)
def test_a_replay_refuses_groups_that_cannot_be(table, change, words):
    table.write_text(TABLE.replace(*change))
    with pytest.raises(replay.SettingsError, match=words):
        replay.run(log_of(market(500)), table)


def test_a_replays_settings_apply_to_members_that_have_no_flight(table, tmp_path):
    table.write_text(TABLE.replace("3,,all", "3,20,all"))
    replay.run(log_of(market(5000)), table).write_settings(tmp_path / "next.csv")
    replay.apply(url := f"sqlite:///{tmp_path}/db", table)
    assert replay.apply(url, tmp_path / "next.csv") == []


def test_a_study_refuses_groups(table):
    with pytest.raises(replay.SettingsError, match="has groups"):
        replay.tune(log_of(market(500)), table)


LIVE_TABLE = """campaign,budget,weekly_budget,pace,max_bid,start,end,group
shoes,,,,2.5,,,order
hats,,70,asap,,2026-01-05,,account
order,500,,1.25,,2026-01-05,2099-01-01,account
account,1000,,,,,,
"""


def test_apply_makes_groups_before_their_members_and_status_shows_them(url, table, pacer_command):
    table.write_text(LIVE_TABLE)
    assert [change.campaign for change in replay.apply(url, table)] == ["shoes", "hats", "order", "account"]
    assert replay.apply(url, table) == []
    with SharedFleet(url, follow=True, background=False) as fleet:
        assert (sorted(fleet), sorted(fleet.groups)) == (["hats", "shoes"], ["account", "order"])
        assert (fleet["account"].config.flight, fleet["order"].config.pace) == (None, 1.25)
        assert fleet["hats"].config.pace == math.inf
        hold = fleet["shoes"].reserve(9.0, wait_seconds=5)
        fleet.settle("shoes", hold.id, hold.price)
        assert pacer_command("budget", url, "--campaign", "account", "--top-up", 50)[0] == 0
        assert pacer_command("budget", url, "--campaign", "order", "--pause")[0] == 0
    shown = json.loads(pacer_command("status", url, "--json")[1])
    rows = {row["campaign"]: row for row in shown["campaigns"] + shown["groups"]}
    assert sum(row["spent"] for row in shown["campaigns"]) == 2.5
    assert [rows[name]["spent"] for name in ("shoes", "order", "account", "hats")] == [2.5, 2.5, 2.5, 0]
    assert (rows["account"]["budget"], rows["account"]["is_group"]) == (1050, True)
    assert (rows["shoes"]["reason"], rows["shoes"]["held_back_by"]) == ("group", "order")
    assert "group order" in " ".join(pacer_command("status", url, "--campaign", "shoes")[1].split())


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ({"campaign": ["hats", "account"], "group": ["order", "order"]}, "circle"),
        ({"campaign": ["hats", "shoes"], "group": ["order", "nowhere"]}, "no group 'nowhere'"),
        ({"campaign": ["hats", "new"], "group": ["order", "shoes"]}, "is a campaign"),
        ({"campaign": ["hats"], "is_group": [True]}, "cannot become a group"),
    ],
)
def test_apply_refuses_a_bad_place_whole(rows, words, table, tmp_path):
    table.write_text(LIVE_TABLE)
    replay.apply(url := f"sqlite:///{tmp_path}/db", table)
    with pytest.raises(UsageError, match=words):
        replay.apply(url, rows)
    assert replay.apply(url, table, dry_run=True) == []


def test_apply_can_turn_two_groups_inside_out(table, tmp_path):
    table.write_text(LIVE_TABLE)
    replay.apply(url := f"sqlite:///{tmp_path}/db", table)
    with pytest.warns(replay.ReplayWarning, match='removes the group of "order"'):
        assert len(replay.apply(url, {"campaign": ["account", "order"], "group": ["order", None]})) == 2
    with SharedFleet(url, follow=True, background=False) as fleet:
        price = fleet["hats"].reserve(1.0, wait_seconds=5).price
        assert fleet["order"].held == fleet["account"].held == price
