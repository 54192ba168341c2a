"""Every way back from a restore ends with the true spend at each level, or stays halted."""

import sqlite3
import time
from contextlib import closing
from functools import partial

import pytest

import replay
from tests.support.spending import buy, day, printed_json, rows, spend_by_day, worker

TRUTH = {"account": 90, "order": 90, "c": 90}


class Service:
    """It spent 10, was backed up four days ago, and then spent 50 and, today, 30."""

    def __init__(self, folder, command, dated, monkeypatch):
        self.folder, self.command, self.file = folder, command, folder / "backup"
        self.old, self.new = f"sqlite:///{folder}/old", f"sqlite:///{folder}/new"
        start, budget = str(day(9)), 100 if dated else None
        self.table = {
            "campaign": ["account", "order", "c"],
            "group": [None, "account", "order"],
            "budget": [100, None, None],
            "daily_budget": [None, 100, budget],
            "start": [None, start, start if dated else None],
            "max_multiplier": [None, 0, 0 if dated else None],
        }
        replay.apply(self.old, self.table)
        with worker(self.old) as fleet:
            buy(fleet, "c", 10.0, ago=5)
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", partial(float, time.time() - 4 * 86_400))
            command("backup", self.old, self.file)
        with worker(self.old) as fleet:
            buy(fleet, "c", 50.0, ago=2), buy(fleet, "c", 30.0)

    def reconcile(self, url, *options, first=0):
        lines = "".join(f"c,{day(ago)},{spend}\n" for ago, spend in ((5, 10), (2, 50), (0, 30))[first:])
        (path := self.folder / "invoice.csv").write_text(f"campaign,day,spend\n{lines}")
        return printed_json(self.command, "reconcile", url, path, "--book", *options)

    def damage(self, name):
        with closing(sqlite3.connect(self.folder / "old")) as connection, connection:
            connection.execute(
                "UPDATE pacer_fields SET content = x'00' WHERE campaign = ? AND field = 'books'", [name]
            )


@pytest.fixture(params=[True, False], ids=["dated", "undated"])
def service(request, tmp_path, pacer_command, monkeypatch):
    return Service(tmp_path, pacer_command, request.param, monkeypatch)


def running_with(url):
    return {name: round(row["spent"], 6) for name, row in rows(url).items() if row["state"] != "halted"}


@pytest.mark.parametrize(
    "damaged", [["c"], ["order"], ["account"], ["c", "account"], list(TRUTH)], ids="-".join
)
def test_any_level_may_be_the_one_that_was_lost(service, damaged):
    for name in damaged:
        service.damage(name)
    service.command("restore", service.old, service.file)
    assert service.reconcile(service.old, "--restart")["restarted"] == sorted(damaged)
    service.reconcile(service.old, "--restart")
    assert running_with(service.old) == TRUTH
    assert spend_by_day(service.old, "order") == {5: 10, 2: 50, 0: 30}


def test_groups_may_be_restored_after_their_campaigns_were_settled(service):
    service.command("restore", service.new, service.file, "--campaign", "c")
    service.reconcile(service.new, "--restart")
    service.command("restore", service.new, service.file)
    service.reconcile(service.new, "--restart")
    assert running_with(service.new) == TRUTH


@pytest.mark.parametrize("by_hand", [["c"], ["account"], list(TRUTH)], ids="-".join)
def test_a_total_given_by_hand_is_not_added_again_by_the_invoice(service, by_hand):
    service.command("restore", service.new, service.file)
    for name in by_hand:
        assert service.command("budget", service.new, "--campaign", name, "--spent", 90)[0] == 0
    service.reconcile(service.new, "--restart")
    assert running_with(service.new) == TRUTH


def test_a_group_waits_for_spend_that_no_invoice_has_placed(service):
    service.command("restore", service.new, service.file)
    service.command("budget", service.new, "--campaign", "c", "--spent", 95)
    assert list(service.reconcile(service.new, "--restart")["still_halted"]) == ["account", "order"]
    assert running_with(service.new) == {"c": 95}


def test_campaigns_that_were_made_anew_before_the_restore_are_halted(service):
    replay.apply(service.new, service.table)
    assert "3 campaigns kept but halted" in service.command("restore", service.new, service.file)[1]
    assert service.command("budget", service.new, "--campaign", "c", "--spent", 9)[0] == 2
    assert service.reconcile(service.new, "--restart")["restarted"] == []
    service.reconcile(service.new, "--restart", "--force")
    service.command("restore", service.new, service.file)
    assert running_with(service.new) == TRUTH


def test_a_campaign_from_after_the_backup_keeps_its_groups_halted_until_today_is_booked(service):
    for name in ("account", "order"):
        service.command("restore", service.new, service.file, "--campaign", name)
    assert service.reconcile(service.new, "--restart", first=1)["restarted"] == []
    replay.apply(service.new, service.table)
    assert service.reconcile(service.new, "--restart", first=1)["restarted"] == []
    service.reconcile(service.new, "--restart", "--force", first=1)
    assert running_with(service.new) == TRUTH | {"c": 80}
