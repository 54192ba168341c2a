"""A store in one file, for the processes of one host."""

import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from pacer.errors import StoreError
from pacer.shared.stores.protocol import REVISION, Access, Found, NoStoreError, OutageError, Store, Write

_SCHEMA = """
CREATE TABLE IF NOT EXISTS pacer_fields (
    campaign TEXT NOT NULL, field TEXT NOT NULL, content BLOB NOT NULL, PRIMARY KEY (campaign, field)
)"""
_SELECT = "SELECT content FROM pacer_fields WHERE campaign = ? AND field = ?"
_MODES: dict[Access, str] = {"read": "ro", "write": "rw", "create": "rwc"}
_LOG_BYTES = 4096 * 1000  # a longer write-ahead log is checkpointed, as by SQLite's own default


def has_wal_reset_bug(version: tuple[int, ...]) -> bool:
    """A checkpoint that starts as another connection commits can lose writes (sqlite.org/wal.html#walresetbug)."""
    return version < {(3, 44): (3, 44, 6), (3, 50): (3, 50, 7)}.get((version[0], version[1]), (3, 51, 3))


def connect(url: str, timeout_seconds: float, access: Access) -> "SqliteStore":
    name = url.removeprefix("sqlite:///")
    if name in (url, "", ":memory:"):
        raise StoreError("A SQLite URL names a file: sqlite:///relative.db or sqlite:////absolute/path.db.")
    path = Path(name).absolute()
    if access != "create" and not (path.exists() and SqliteStore(path, timeout_seconds, "read").has_table()):
        raise NoStoreError(f"There is no store at {path}.")
    return SqliteStore(path, timeout_seconds, access)


class SqliteStore(Store):
    def __init__(self, path: Path, timeout_seconds: float, access: Access) -> None:
        self._path, self._timeout_seconds, self._access = path, timeout_seconds, access
        self._connection: sqlite3.Connection | None = None
        self._file_id: int | None = None
        self._own_checkpoints = has_wal_reset_bug(sqlite3.sqlite_version_info)
        self._log = Path(f"{path.resolve()}-wal")

    def _open(self) -> sqlite3.Connection:
        uri = f"{self._path.as_uri()}?mode={_MODES[self._access]}"
        return sqlite3.connect(uri, timeout=0, isolation_level=None, check_same_thread=False, uri=True)

    def _connect(self) -> sqlite3.Connection:
        # A connection would go on using a file that has been deleted or replaced, unseen by new workers.
        if self._connection is not None and self._file_id != (
            self._path.exists() and self._path.stat().st_ino
        ):
            self.close()
            self.failovers += 1
        if self._connection is None:
            self._connection = self._open()
            setup = ["PRAGMA journal_mode = WAL", "PRAGMA synchronous = FULL", _SCHEMA]
            setup += [
                "PRAGMA wal_autocheckpoint = 0",
                f"PRAGMA journal_size_limit = {_LOG_BYTES}",
            ] * self._own_checkpoints
            for statement in setup if self._access != "read" else ():
                self._when_free(self._connection, statement)
            self._file_id = self._path.stat().st_ino
        return self._connection

    def _when_free(self, connection: sqlite3.Connection, statement: str) -> None:
        """SQLite's own wait is in C, where it would stall every other greenlet of a gevent server."""
        deadline, pause = time.monotonic() + self._timeout_seconds, 0.0005
        while True:
            try:
                connection.execute(statement).fetchall()
                return
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
            time.sleep(pause := min(1.5 * pause, 0.01))

    @contextmanager
    def _transaction(self, kind: str = "DEFERRED") -> Iterator[sqlite3.Connection]:
        try:
            with self._connect() as connection:
                self._when_free(connection, f"BEGIN {kind}")
                if kind == "DEFERRED":  # which takes its lock only at the first read
                    self._when_free(connection, "SELECT 1 FROM sqlite_master LIMIT 1")
                yield connection
        except (sqlite3.Error, OSError) as error:
            self.close()
            raise OutageError(f"The store at {self._path} failed: {error}.") from error

    def _checkpoint(self) -> None:
        """One connection holds the write lock while another checkpoints, so no commit can race with it."""
        with self._transaction("IMMEDIATE"), closing(self._open()) as other:
            other.execute("PRAGMA synchronous = FULL")
            other.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def has_table(self) -> bool:
        with closing(self), self._transaction() as connection:
            return bool(
                connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'pacer_fields'").fetchall()
            )

    def read(self, wanted: Mapping[str, Sequence[str]]) -> dict[str, Found]:
        with self._transaction() as connection:
            return {
                campaign: {
                    field: row[0]
                    for field in fields
                    for row in connection.execute(_SELECT, (campaign, field))
                }
                for campaign, fields in wanted.items()
            }

    def write(self, writes: Sequence[Write]) -> list[bool]:
        made = []
        with self._transaction("IMMEDIATE") as connection:
            for campaign, revision, puts, deletes in writes:
                made.append(
                    (connection.execute(_SELECT, (campaign, REVISION)).fetchone() or [None])[0] == revision
                )
                if made[-1]:
                    connection.executemany(
                        "INSERT INTO pacer_fields VALUES (?, ?, ?) "
                        "ON CONFLICT (campaign, field) DO UPDATE SET content = excluded.content",
                        [(campaign, *put) for put in puts.items()],
                    )
                    connection.executemany(
                        "DELETE FROM pacer_fields WHERE campaign = ? AND field = ?",
                        [(campaign, field) for field in deletes],
                    )
        with suppress(OSError):  # the writes are made, and the next will try again
            if self._own_checkpoints and self._log.stat().st_size > _LOG_BYTES:
                self._checkpoint()
        return made

    def campaigns(self) -> list[str]:
        with self._transaction() as connection:
            return [row[0] for row in connection.execute("SELECT DISTINCT campaign FROM pacer_fields")]

    def fields(self, campaign: str, prefix: str) -> list[str]:
        query = "SELECT field FROM pacer_fields WHERE campaign = ? AND field >= ? AND field < ?"
        with self._transaction() as connection:
            return [row[0] for row in connection.execute(query, (campaign, prefix, prefix + "~"))]

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None
