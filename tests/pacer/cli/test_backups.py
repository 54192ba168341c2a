"""Backups, restores and moves. The test keeps its own sum of what was bought, which must never pass the budget."""

import gzip
import shutil
import sqlite3
import threading
from contextlib import closing, suppress
from itertools import count

import pytest

from pacer import Settlement, SharedFleet, StoreError
from pacer.shared import backups
from pacer.shared.stores import open_store
from tests.support.failing import failing_at
from tests.support.paths import FIXTURES
from tests.support.spending import buy, day, printed_json, rows, since, worker

BUDGET = 100.0


@pytest.fixture
def old(url):
    with worker(url) as fleet:
        fleet.add_group("all", budget=2 * BUDGET)
        fleet.add("é/{c}", budget=BUDGET, flight=since(5, 9), max_multiplier=0, group="all")
        buy(fleet, "é/{c}", 10.0, ago=2)
    return url


@pytest.fixture
def new(tmp_path):
    return f"sqlite:///{tmp_path}/new.db"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "backup"


def spend_all(fleet):
    """What it could buy."""
    bought = 0.0
    while hold := fleet["é/{c}"].reserve(20.0, wait_seconds=0.01):
        bought += hold.price
        with suppress(StoreError):
            fleet["é/{c}"].settle(hold.id, hold.price, durable=True)
    return bought


def spend_all_at(url):
    with worker(url) as fleet:
        return spend_all(fleet)


@pytest.mark.parametrize("by", ["invoice", "hand"])
def test_what_was_spent_after_the_backup_is_not_spent_again(old, new, file, pacer_command, tmp_path, by):
    assert pacer_command("backup", old, file)[0] == 0
    with worker(old) as fleet:
        late = buy(fleet, "é/{c}", 30.0)
    assert "2 campaigns halted" in pacer_command("restore", new, file)[1]
    assert (spend_all_at(new), rows(new)["all"]["needs_person"]) == (0, "restored")
    if by == "hand":
        for name in ("all", "é/{c}"):
            pacer_command("budget", new, "--campaign", name, "--spent", 40)
    else:
        invoice = tmp_path / "invoice.csv"
        for lines, restarted in (([(2, 10)], []), ([(2, 10), (0, 30)], ["all", "é/{c}"])):
            text = "".join(f"é/{{c}},{day(ago)},{spend}\n" for ago, spend in lines)
            invoice.write_text(f"campaign,day,spend\n{text}", encoding="utf-8")
            assert (
                printed_json(pacer_command, "reconcile", new, invoice, "--book", "--restart")["restarted"]
                == restarted
            )
    with worker(new) as fleet:
        assert buy(fleet, "é/{c}", 1.0).id != late.id
        assert spend_all(fleet) == pytest.approx(BUDGET - 41)
    assert rows(new)["all"]["spent"] == pytest.approx(BUDGET)


def test_a_stopped_service_goes_to_another_kind_of_store_and_back(
    old, new, file, pacer_command, redis_server
):
    before = rows(old)["é/{c}"]
    for source, store in ((old, new), (new, redis_server.url().replace("/0", "/1"))):
        pacer_command("backup", source, file)
        assert "2 campaigns ready" in pacer_command("restore", store, file, "--nothing-spent-since")[1]
    assert rows(store)["é/{c}"] == before | {
        name: pytest.approx(before[name], abs=0.01) for name in ("planned", "points_ahead", "forecast")
    }
    actions = [
        entry["action"]
        for entry in printed_json(pacer_command, "history", store, "--campaign", "all")["history"]
    ]
    assert (actions, spend_all_at(store)) == (["make", "restore", "restore"], pytest.approx(BUDGET - 10))


def test_nobody_can_vouch_for_a_backup_in_which_a_worker_has_a_lease(old, new, file, pacer_command):
    with worker(old) as fleet:
        buy(fleet, "é/{c}", 1.0)
        pacer_command("backup", old, file)
    assert "2 campaigns halted" in pacer_command("restore", new, file, "--nothing-spent-since")[1]


def test_a_restore_leaves_a_running_store_alone_and_mends_what_is_damaged(tmp_path, file, pacer_command):
    with worker(url := f"sqlite:///{tmp_path}/db") as fleet:
        for name in ("sound", "damaged", "deleted", "refunded"):
            fleet.add(name, budget=BUDGET, horizon=9, max_multiplier=0)
            buy(fleet, name, 5.0)
    pacer_command("backup", url, file)
    for command in ("retire", "delete"):
        pacer_command(command, url, "--campaign", "deleted")
    with worker(url) as fleet:
        buy(fleet, "sound", 7.0), fleet["refunded"].refund(1.0)
        with closing(sqlite3.connect(tmp_path / "db")) as connection, connection:
            connection.execute(
                "UPDATE pacer_fields SET content = x'00' WHERE campaign = 'damaged' AND field = 'books'"
            )
        dry, real = (pacer_command("restore", url, file, *options)[1] for options in (["--dry-run"], []))
        assert (
            dry.replace("would be ", ""),
            'has its own books: "refunded", "sound"' in real,
        ) == (real, True)
        buy(fleet, "sound", 1.0)
    pacer_command("restore", url, file, "--campaign", "deleted")
    assert {name: (row["state"], row["spent"]) for name, row in rows(url).items()} == {
        "sound": ("running", 13),
        "refunded": ("running", 4),
        "damaged": ("halted", 5),
        "deleted": ("halted", 5),
    }


def test_a_remade_campaign_with_no_flight_is_said_to_be_halted_by_the_restore(url, new, file, pacer_command):
    for store, spend in ((url, 5.0), (new, 1.0)):
        with worker(store) as fleet:
            fleet.add("c", budget=BUDGET, horizon=9, max_multiplier=0)
            buy(fleet, "c", spend)
    pacer_command("backup", url, file)
    pacer_command("restore", new, file)
    row = rows(new)["c"]
    assert (row["state"], row["needs_person"]) == ("halted", "restored")


def test_a_running_worker_puts_back_what_the_restored_books_lack(redis_server, file, pacer_command):
    with worker(url := redis_server.url()) as fleet:
        fleet.add("c", budget=BUDGET, horizon=9, max_multiplier=0)
        pacer_command("backup", url, file)
        buy(fleet, "c", 30.0)
        with redis_server.client() as client:
            client.flushall()
        pacer_command("restore", url, file)
        fleet.sync()
        assert fleet["c"].reserve(1.0) is None
        assert pacer_command("budget", url, "--campaign", "c", "--spent", 29)[0] == 2
        assert pacer_command("budget", url, "--campaign", "c", "--spent", 30)[0] == 0
        fleet.sync(), buy(fleet, "c", 1.0)
    assert rows(url)["c"]["spent"] == 31


def test_a_backup_of_a_busy_store_is_whole(old, new, file, pacer_command):
    stop, bought = threading.Event(), []

    def work():
        while not stop.is_set():
            with worker(old) as fleet:  # each newcomer adds fields
                bought.append(buy(fleet, "é/{c}", 0.01))

    (thread := threading.Thread(target=work)).start()
    try:
        for number in range(10):
            least = len(bought)
            with closing(open_store(old)) as store:
                backups.write_backup(store, file)
            pacer_command("restore", copy := f"{new}{number}", file)
            found = rows(copy)
            assert 10 + 0.01 * least - 1e-9 <= found["é/{c}"]["spent"] <= 10 + 0.01 * (len(bought) + 1) + 1e-9
            with closing(open_store(copy)) as store:
                books = backups.read_backup(file).records["é/{c}"]
                assert {field for field in books if field.startswith("worker:")} == set(
                    store.fields("é/{c}", "worker:")
                )
    finally:
        stop.set()
        thread.join()
    assert bought


@pytest.mark.parametrize("lease_seconds", [None, 3])
def test_a_move_under_a_running_worker_spends_nothing_twice(old, new, pacer_command, lease_seconds):
    fleet = worker(old, lease_seconds=lease_seconds)
    hold = buy(fleet, "é/{c}", 5.0)
    assert "would be ready" in pacer_command("restore", new, "--move-from", old, "--dry-run")[1]
    fleet.sync()
    assert "2 campaigns ready" in pacer_command("restore", new, "--move-from", old)[1]
    unheard = spend_all(fleet)
    with pytest.raises(StoreError, match="moved"):
        fleet.sync()
    fleet._syncer.abandon()
    with worker(new) as heir:
        assert heir.settle("é/{c}", hold.id, 5.0) is Settlement.REPEATED
        assert (unheard > 0, 15 + unheard + spend_all(heir)) == (True, pytest.approx(BUDGET))
    assert [own["stranded"] or not own["reclaimable"] for own in rows(new)["all"]["workers"]] == [True]
    assert "2 campaigns halted" in pacer_command("restore", f"{new}2", "--move-from", old)[1]
    assert "moved to another store" in pacer_command("status", old)[2]


def test_a_move_that_fails_at_any_write_is_finished_by_running_it_again(tmp_path, pacer_command):
    with worker(f"sqlite:///{tmp_path}/first") as fleet:
        fleet.add_group("all", budget=BUDGET)
        fleet.add("é/{c}", group="all")
        buy(fleet, "é/{c}", 10.0)
    for step in count():
        shutil.copy(tmp_path / "first", tmp_path / f"old{step}")
        old, new = (f"sqlite:///{tmp_path}/{name}{step}" for name in ("old", "new"))
        with failing_at(step) as failed:
            pacer_command("restore", new, "--move-from", old)
        if not failed:
            break
        assert not rows(old).keys() & rows(new).keys()
        assert pacer_command("restore", new, "--move-from", old)[0] == 0
        assert (rows(old), spend_all_at(new)) == ({}, pytest.approx(BUDGET - 10))
    assert step > 12


def test_a_move_into_a_store_that_has_the_name_changes_nothing(old, pacer_command):
    code, _, errors = pacer_command("restore", old, "--move-from", old)
    assert (code, "Both stores" in errors, len(rows(old))) == (2, True, 2)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_released_store_can_be_backed_up_and_moved(version, tmp_path, new, file, pacer_command):
    old = f"sqlite:///{shutil.copy(FIXTURES / f'store-v{version}.db', tmp_path)}"
    before = rows(old)["c"]
    pacer_command("backup", old, file)
    for store, arguments in ((new, [file]), (f"{new}2", ["--move-from", old])):
        assert pacer_command("restore", store, *arguments)[0] == 0
        assert (rows(store)["c"]["spent"], rows(store)["c"]["leased"]) == (1.5, before["leased"])


def test_the_first_format_opens(new, pacer_command):
    assert pacer_command("restore", new, FIXTURES / "groups-v1.backup")[0] == 0
    assert {name: row["spent"] for name, row in rows(new).items()} == {"account": 3, "order": 3, "shoes": 3}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda content: content[:-9],
        lambda content: content[:99] + bytes([content[99] ^ 1]) + content[100:],
        lambda content: gzip.compress(gzip.decompress(content).rsplit(b"\n", 2)[0]),
        lambda content: gzip.compress(gzip.decompress(content).replace(b'"version": 1', b'"version": 2')),
        lambda content: b"campaign,budget\n",
        lambda content: b"",
    ],
)
def test_a_bad_file_makes_no_store(new, file, pacer_command, spoil, tmp_path):
    file.write_bytes(spoil((FIXTURES / "groups-v1.backup").read_bytes()))
    code, _, errors = pacer_command("restore", new, file)
    assert (code, str(file) in errors, list(tmp_path.glob("new*"))) == (2, True, [])


def test_a_backup_replaces_only_a_backup_and_only_with_something(old, new, file, pacer_command, tmp_path):
    (other := tmp_path / "other").write_text("mine")
    assert [pacer_command("backup", old, path)[0] for path in (file, file, other, tmp_path / "no/f")] == [
        0,
        0,
        2,
        2,
    ]
    with SharedFleet(new, follow=True):
        assert pacer_command("backup", new, file)[0] == 2
    assert (other.read_text(), len(backups.read_backup(file).records), file.stat().st_mode & 0o77) == (
        "mine",
        2,
        0,
    )


def test_a_store_that_has_moved_does_not_replace_a_backup(old, new, file, pacer_command):
    pacer_command("backup", old, file)
    before = file.read_bytes()
    pacer_command("restore", new, "--move-from", old)
    assert (pacer_command("backup", old, file)[0], file.read_bytes()) == (2, before)
