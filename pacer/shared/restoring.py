"""Puts campaigns into a store, from a backup or from another store. docs/protocol.md says why that is safe.

Books that may have missed some spend arrive halted, and books that a store can still read are never replaced.
"""

import json
import os
import time
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Literal, NamedTuple

from pacer.errors import UsageError
from pacer.shared import catalogue, history, recovery
from pacer.shared._books import Books
from pacer.shared.backups import SEALED, Backup, is_group, read_records
from pacer.shared.migrations import VERSION
from pacer.shared.opening import FIELDS, MovedError, find_books
from pacer.shared.records import Operation, Record, results_of
from pacer.shared.stores.protocol import REVISION, DamagedError, EmptyStore, Found, Store

_SEALED_AT = "sealed_at"
# More than join one campaign between two backups, and a small part of all the numbers.
_SKIPPED_WORKERS = 10_000

Action = Literal["restored", "halted", "kept", "behind", "deleted", "damaged"]


class Outcome(NamedTuple):
    campaign: str
    action: Action
    """`kept` and `behind` are the store's own books; the second may lack spend, and have been halted. One that is
    `deleted` has been since the backup, and one that is `damaged` is so in the backup."""


class _Copy(EmptyStore):
    """One record in memory, which `Books` can open and change."""

    def __init__(self, campaign: str, fields: Found) -> None:
        self.content = dict(fields)
        if SEALED in fields:
            del self.content[_SEALED_AT]
            self.content |= {"books": self.content.pop(SEALED), "header": _header()}
        self.record = Record(self, campaign, [REVISION, *self.content], self.content)

    def fields(self, campaign: str, prefix: str) -> list[str]:
        return [field for field in self.content if field.startswith(prefix)]

    def changed(self) -> Found:
        write = self.record.to_write(count())
        fields = self.content | dict(write.puts if write else {})
        return {
            field: fields[field] for field in fields.keys() - {REVISION, *(write.deletes if write else ())}
        }


def _header(**more: object) -> bytes:
    return json.dumps({"version": VERSION, **more}).encode()


def _readable(record: Record) -> Books | int | None:
    """Its books, or the generation that new ones would have; None for what is damaged or has moved away."""
    try:
        if isinstance(found := find_books(record), Books):
            found.workers()
    except (DamagedError, MovedError):
        return None
    return found


def _is_behind(present: Books, saved: Books, taken: float) -> bool:
    """Whether the store's books were begun anew, or have gone back. A refund explains less spend."""
    if present.generation > saved.generation or present.confirmed_time > taken:
        return False
    gone_back = present.planner.spent < saved.planner.spent and present.corrections <= saved.corrections
    return gone_back or present.epoch != saved.epoch


def _halt_behind(present: Books, saved: Books, taken: float, fields: Found) -> None:
    """Books with less spend than the backup may lack any of it, and not only the latest."""
    record, flight = present.record, saved.planner._setting("flight")
    from_workers = present.halted and present.planner.spent >= saved.planner.spent
    start = (
        taken
        if from_workers or not saved.planner.spent
        else min(flight.start.timestamp() if flight else 0.0, taken)
    )
    recovery.halt_restored(present, start, saved.planner.spent)
    if record.get(history.FIELD) is None:
        record.put_all(
            {field: content for field, content in fields.items() if field.startswith(history.FIELD)}
        )
    history.note(record, "restore", {"halted": (False, True)})
    present.save()


def _put(
    saved: Found, taken: float, certain: bool, vouched: bool, undelete: bool, write: bool, record: Record
) -> Outcome | None:
    """`certain` books have missed no spend. A person has `vouched` for that, if no worker had a lease."""
    name, copy, present = record.campaign, _Copy(record.campaign, saved), _readable(record)
    if (books := _readable(copy.record)) is None:
        return Outcome(name, "damaged")
    if isinstance(books, int):  # its grave, which keeps its old workers from making it again
        if present == 0 and write:
            record.put_all(dict(saved))
        return None
    if isinstance(present, Books):
        if not _is_behind(present, books, taken):
            return Outcome(name, "kept")
        if write:
            _halt_behind(present, books, taken, copy.content)
        return Outcome(name, "behind")
    if present is not None and present > books.generation:
        if not undelete:
            return Outcome(name, "deleted")
        books.follow_on(present)
    if not certain:
        books.skip_workers(_SKIPPED_WORKERS)
    if certain or (vouched and not any(worker.lease and not worker.left for worker in books.workers())):
        books.keep_leases()  # their workers' last bills may have gone nowhere
    else:
        recovery.halt_restored(books, taken)
    books.save()
    if write:
        _replace(record, copy.changed(), keep_history=bool(present))
        history.note(record, "move" if certain else "restore", {"spent": (None, books.planner.spent)})
    return Outcome(name, "halted" if books.halted else "restored")


def _replace(record: Record, fields: Found, keep_history: bool) -> None:
    contents: dict[str, bytes | None] = {**dict.fromkeys(record.names("")), **fields}
    kept = [field for field in contents if keep_history and field.startswith(history.FIELD)]
    record.put_all({field: contents[field] for field in contents.keys() - {REVISION, *kept}})


def _put_all(store: Store, puts: Mapping[str, "partial[Outcome | None]"]) -> list[Outcome]:
    operations = {name: Operation(put, [*FIELDS, history.FIELD]) for name, put in puts.items()}
    return [outcome for outcome in results_of(store, operations).values() if outcome is not None]


def restore(
    store: Store, backup: Backup, only: Collection[str], nothing_spent: bool, dry_run: bool
) -> list[Outcome]:
    """Doing it again finishes one that failed part way. A campaign that is named in `only` comes back even if it has
    been deleted since."""
    if missing := [name for name in only if name not in backup.records]:
        raise UsageError(f"The backup has no campaign {missing[0]!r}.")

    def run(write: bool) -> list[Outcome]:
        records = {name: backup.records[name] for name in only or backup.records}
        return _put_all(
            store,
            {
                name: partial(_put, saved, backup.time, False, nothing_spent, bool(only), write)
                for name, saved in records.items()
            },
        )

    outcomes = run(write=False)
    if dry_run:
        return outcomes
    if backup.secret is not None:
        catalogue.keep_once(store, catalogue.SECRET, backup.secret)
    with catalogue.announcing(
        store, [name for name, action in outcomes if action in ("restored", "halted", "behind")]
    ):
        return run(write=True)


def _seal(destination: str, record: Record) -> None:
    """From now on nothing can be booked or leased here."""
    if record.get(SEALED) is None and isinstance(books := find_books(record), Books):
        books.save()  # in this release's format
        record.put_json(_SEALED_AT, time.time())
        record.put_all({SEALED: record.get("books"), "books": None, "header": _header(moving_to=destination)})


def _finish(destination: str, record: Record) -> None:
    """From now on the sealed books are only a backup."""
    if record.get("header") == _header(moving_to=destination):
        record.put("header", _header(moving_to=None))


def _check_move(source: Store, store: Store, names: Sequence[str]) -> dict[str, bool]:
    """Returns whether each that is still to be sealed is a group."""
    unsealed = {}
    for name, saved in read_records(source, names):
        if SEALED not in saved and isinstance(books := find_books(_Copy(name, saved).record), Books):
            books.workers()  # which raises if one is damaged
            unsealed[name] = is_group(saved)
    for name, present in results_of(store, dict.fromkeys(unsealed, Operation(_readable, FIELDS))).items():
        if present:
            raise UsageError(
                f"Both stores have or had a campaign {name!r}, so nothing was moved. Move into a new store."
            )
    return unsealed


def move(source: Store, store: Store, dry_run: bool) -> list[Outcome]:
    """Seal each campaign in the source, and then copy it. Doing it again finishes one that failed part way."""
    names = catalogue.campaigns_in(source)
    unsealed, began = _check_move(source, store, names), time.time()
    destination = "" if dry_run else catalogue.keep_once(store, catalogue.IDENTITY, os.urandom(16).hex())
    if not dry_run:
        if (secret := catalogue.kept_secret(source)) is not None:
            catalogue.keep_once(store, catalogue.SECRET, secret)
        for groups in (False, True):  # a bill goes to its campaign first
            sealing = Operation(partial(_seal, destination), [*FIELDS, SEALED])
            results_of(source, {name: sealing for name, group in unsealed.items() if group == groups})
        catalogue.announce_if_possible(source, list(unsealed))
    puts = {}
    for name, saved in read_records(source, names):
        certain = name in unsealed if dry_run else saved.get("header") == _header(moving_to=destination)
        puts[name] = partial(
            _put, saved, float(saved.get(_SEALED_AT, began)), certain, False, False, not dry_run
        )
    if dry_run:
        return _put_all(store, puts)
    with catalogue.announcing(store, names):
        outcomes = _put_all(store, puts)
    results_of(source, dict.fromkeys(names, Operation(partial(_finish, destination), ["header"])))
    return outcomes
