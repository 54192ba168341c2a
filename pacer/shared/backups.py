"""A store's records in a file. It is gzip, of lines of JSON: a header, one for each record, and their count."""

import gzip
import json
import os
import time
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pacer._support.files import replacing
from pacer.errors import StoreError
from pacer.shared.catalogue import campaigns_in, kept_secret
from pacer.shared.records import BATCH
from pacer.shared.stores.protocol import REVISION, Found, Store

VERSION = 1
SEALED = "sealed_books"
"""The field that has the books of a campaign that has moved away."""
_FORMAT = "pacer backup"
_HEADER_BYTES = 1000  # at most
_ATTEMPTS = 20  # a record seldom gains a field, so a second is rare
_COMPRESSION = 3  # most of the gain of gzip's default, in a third of the time


class Backup(NamedTuple):
    time: float
    """When its first record was read."""
    secret: str | None
    records: dict[str, Found]


def read_records(store: Store, campaigns: Sequence[str]) -> Iterator[tuple[str, Found]]:
    """Each is whole, and of one instant, however busy the workers are."""
    for start in range(0, len(campaigns), BATCH):
        wanted = {name: store.fields(name, "") for name in campaigns[start : start + BATCH]}
        for _ in range(_ATTEMPTS):
            read = store.read({name: [REVISION, *fields] for name, fields in wanted.items()})
            for name, found in read.items():
                if isinstance(found, StoreError):
                    raise found
                if set(now := store.fields(name, "")) <= set(wanted[name]):
                    del wanted[name]
                    yield name, {field: content for field, content in found.items() if field != REVISION}
                else:
                    wanted[name] = [*{*wanted[name], *now}]
            if not wanted:
                break
        else:
            raise StoreError(f"{next(iter(wanted))!r} is changing too fast to be copied. Try again.")


def is_group(fields: Mapping[str, bytes]) -> bool:
    with suppress(KeyError, ValueError, TypeError):  # an older or a damaged record is none
        return bool(json.loads(fields["terms"])["is_group"])
    return False


def _groups_last(store: Store) -> Iterator[tuple[str, Found]]:
    """So that a group has at least the bills that its campaigns have."""
    groups = []
    for name, fields in read_records(store, campaigns_in(store)):
        if SEALED in fields:  # such a backup would pass for a fresh one
            raise StoreError(f"The campaign {name!r} has been moved to another store. Back that one up.")
        if is_group(fields):
            groups.append(name)
        else:
            yield name, fields
    yield from read_records(store, groups)


def write_backup(store: Store, path: Path) -> int:
    """It only reads the store. Returns how many campaigns and groups it had, deleted ones apart. An empty store is
    more likely lost than meant, so it does not replace an earlier backup."""
    if not campaigns_in(store):
        raise StoreError("The store has no campaigns, so nothing was written. Check its URL.")
    header = {"format": _FORMAT, "version": VERSION, "time": time.time(), "secret": kept_secret(store)}
    count = living = 0
    try:
        with replacing(path) as scratch:
            scratch.chmod(0o600)  # the secret signs bills
            with gzip.open(scratch, "wt", _COMPRESSION, encoding="ascii") as file:
                print(json.dumps(header), file=file)
                for name, fields in _groups_last(store):
                    encoded = {field: b64encode(content).decode() for field, content in fields.items()}
                    print(json.dumps({"campaign": name, "fields": encoded}), file=file)
                    count, living = count + 1, living + ("books" in fields or "planner" in fields)
                print(json.dumps({"records": count}), file=file)
    except StoreError:
        raise
    except OSError as error:
        raise StoreError(f"Cannot write {path}: {error.strerror}.") from error
    return living


def is_backup(path: Path) -> bool:
    with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
        return _FORMAT.encode() in file.readline(_HEADER_BYTES)
    return False


def read_backup(path: str | os.PathLike[str]) -> Backup:
    """All of it is checked before any is used."""
    try:
        with gzip.open(path, "rt", encoding="ascii") as file:
            header = json.loads(file.readline(_HEADER_BYTES))
            if header["format"] != _FORMAT:
                raise ValueError
            if header["version"] != VERSION:
                raise StoreError(
                    f"{path} is in backup format {header['version']!r}, and this release reads up to {VERSION}. "
                    "Upgrade budget-pacer here."
                )
            *rows, last = map(json.loads, file)
        records = {
            row["campaign"]: {field: b64decode(text, validate=True) for field, text in row["fields"].items()}
            for row in rows
        }
        if last["records"] != len(records):
            raise ValueError
        return Backup(float(header["time"]), header["secret"], records)
    except StoreError:
        raise
    except (gzip.BadGzipFile, zlib.error, EOFError, ValueError, KeyError, TypeError, AttributeError):
        raise StoreError(f"{path} is not a file from `pacer backup`, or is cut off or damaged.") from None
    except OSError as error:
        raise StoreError(f"Cannot read {path}: {error.strerror}.") from error
