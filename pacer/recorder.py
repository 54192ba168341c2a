"""Writes a live service's auctions and outcomes as a native log."""

import atexit
import math
import os
import time
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime
from io import FileIO
from pathlib import Path
from threading import Event, Lock, Thread
from typing import Self

from pacer._agent.recording import RowBuffer
from pacer._core import Agent
from pacer._support.cells import guarded
from pacer._support.events import emit
from pacer._support.exits import at_child_exit
from pacer.errors import UsageError
from pacer.fleet import Fleet

VERSION = 2
_HEADER = (
    b"auction,campaign,time,value,bid,floor,market_price,won,"
    b"sample,recorder_version,from_fleet,dropped,late_bills\n"
)
_NO_AUCTION = b",,,,,,,"  # the cells up to `won`, in a row that is only there for its counts
_NO_COUNTS = b",0,0\n"
_WRITE_SECONDS = 0.25
_GRACE_SECONDS = 5.0  # for a bill that another worker took just in time, and that comes here with a report
_open: list["Recorder"] = []


def _cell(campaign: str) -> bytes:
    text = guarded(campaign.replace("\0", "\\0")).replace('"', '""')
    return f'"{text}"'.encode(errors="backslashreplace")


def _seed() -> int:
    return int.from_bytes(os.urandom(8))


class Recorder:
    """Records an agent, or every campaign that a fleet has or gets, as CSV files in `folder`. `pacer replay` reads it.

    `sample` is the share of the auctions to keep. A bid with no bill counts as lost after `wait_seconds`, by default a
    little over `hold_seconds`. Until then its row waits in memory, and past `max_rows` new auctions are dropped.
    A new file begins after `rotate_bytes` or `rotate_seconds`. With `keep_files`, it deletes its own oldest ones.
    """

    def __init__(
        self,
        source: Agent | Fleet,
        folder: str | os.PathLike[str],
        *,
        sample: float = 1.0,
        wait_seconds: float | None = None,
        max_rows: int = 2**20,
        rotate_bytes: int = 2**26,
        rotate_seconds: float = 3600.0,
        keep_files: int | None = None,
    ) -> None:
        if not isinstance(source, Agent | Fleet):
            raise TypeError(f"A Recorder takes an Agent or a Fleet, not a {type(source).__name__}.")
        if not 0 < sample <= 1:
            raise ValueError(f"sample is a share above 0 and up to 1, not {sample!r}.")
        sizes = {"wait_seconds": wait_seconds, "rotate_bytes": rotate_bytes, "rotate_seconds": rotate_seconds}
        for name, size in (sizes | {"max_rows": max_rows, "keep_files": keep_files}).items():
            if (
                size is not None
                and not (1 if name in ("max_rows", "keep_files") else 1e-9) <= size < math.inf
            ):
                raise ValueError(f"{name} must be a finite number above 0, not {size!r}.")
        self._source, self._folder, self._wait_seconds = source, Path(folder).absolute(), wait_seconds
        self._rotate_bytes, self._rotate_seconds, self._keep_files = rotate_bytes, rotate_seconds, keep_files
        self._suffix = f",{float(sample)!r},{VERSION},{isinstance(source, Fleet):d}".encode() + _NO_COUNTS
        self._folder.mkdir(parents=True, exist_ok=True)
        if not os.access(self._folder, os.W_OK):
            raise PermissionError(f"Cannot write to {self._folder}.")
        self._buffer = RowBuffer(1 << (int(max_rows).bit_length() - 1), sample, _seed(), _cell)
        try:
            if isinstance(source, Fleet):
                self._buffer.follow_fleet(source)
            for campaign, agent in self._agents().items():
                self._buffer.follow(agent, campaign)
        except UsageError:
            self._buffer.stop(self._agents().values(), source)
            raise
        self._start()
        _open.append(self)

    def _agents(self) -> dict[str, Agent]:
        if isinstance(self._source, Agent):
            return {self._source.config.campaign or "campaign": self._source}
        return {name: agent for name in self._source if (agent := self._source.get(name)) is not None}

    def _start(self) -> None:
        self._name = os.urandom(4).hex()
        self._file: FileIO | None = None
        self._paths: deque[Path] = deque()
        self._files = self._written = self._unwritten = self._warned_of = 0
        self._told = (0, 0)  # of `dropped` and `late_bills`, in the files
        self._rotate_at, self._failing = 0.0, False
        self._lock, self._stopping = Lock(), Event()
        self._thread = Thread(target=self._run, name="pacer-recorder", daemon=True)
        self._thread.start()
        at_child_exit(_close_all)

    @property
    def written(self) -> int:
        """How many auctions are in the files."""
        return self._written

    @property
    def dropped(self) -> int:
        """How many auctions were lost, for want of memory or because a file could not be written."""
        return self._buffer.dropped + self._unwritten

    @property
    def late_bills(self) -> int:
        """How many bills found no row waiting. If this grows, raise `wait_seconds`. With a sample it stays 0."""
        return self._buffer.late_bills

    def flush(self) -> None:
        """Write the auctions that have waited long enough. A thread does this too, four times a second."""
        self._write(everything=False)

    def close(self) -> None:
        """Stop, and write the rest. A bid that is still open is written with an empty `won`."""
        self._buffer.stop(self._agents().values(), self._source)
        self._stopping.set()
        self._thread.join()
        self._write(everything=True)
        with self._lock:
            self._close_file()
        with suppress(ValueError):
            _open.remove(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self) -> None:
        while not self._stopping.wait(_WRITE_SECONDS):
            try:
                self.flush()
            except Exception:
                emit("exception", "recording_failed")

    def _write(self, everything: bool) -> None:
        with self._lock:
            wait = self._wait_seconds or self._buffer.hold_seconds + _GRACE_SECONDS
            prefix = f"{self._name}-".encode()
            while (taken := self._buffer.take(time.time(), wait, everything, prefix, self._suffix))[1]:
                self._append(*taken)
            if everything and self._told != (self.dropped, self.late_bills):
                self._append(_NO_AUCTION + self._suffix, 0)
            if self._buffer.dropped > 2 * self._warned_of:  # so a lasting shortage fills no log
                self._warned_of = self._buffer.dropped
                emit(
                    "warning",
                    "recording_dropped",
                    auctions=self._warned_of,
                    fix="Lower sample, or raise max_rows.",
                )

    def _append(self, lines: bytes, auctions: int) -> None:
        """The last row tells what has been lost since a row last did, so the counts of any files add up."""
        size, counts = 0, (self.dropped, self.late_bills)
        if counts != self._told:
            news = b",%d,%d\n" % (counts[0] - self._told[0], counts[1] - self._told[1])
            lines = lines.removesuffix(_NO_COUNTS) + news
        try:
            if self._file and (
                self._file.tell() >= self._rotate_bytes or time.monotonic() >= self._rotate_at
            ):
                self._close_file()
            file = self._file or self._open_file()
            size = file.tell()
            rest = memoryview(lines if size else _HEADER + lines)
            while rest:
                rest = rest[file.write(rest) :]
        except OSError as error:
            if self._file:
                with suppress(OSError):  # so that no auction is left in part
                    self._file.truncate(self._file.seek(size))
            if not self._failing:
                emit("warning", "recording_failed", folder=str(self._folder), reason=str(error))
            self._unwritten, self._failing = self._unwritten + auctions, True
        else:
            self._written, self._told, self._failing = self._written + auctions, counts, False

    def _open_file(self) -> FileIO:
        path = self._folder / f"auctions-{datetime.now(UTC):%Y%m%dT%H%M%S}-{self._name}-{self._files + 1}.csv"
        self._file, self._rotate_at = FileIO(path, "xb"), time.monotonic() + self._rotate_seconds
        self._files += 1  # only now, since a reader takes a gap in the numbers for a lost file
        if self._keep_files is not None:
            self._paths.append(path)
            while len(self._paths) > self._keep_files:
                self._paths.popleft().unlink(missing_ok=True)
        return self._file

    def _close_file(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError), file:
                os.fsync(file.fileno())


@atexit.register
def _close_all() -> None:
    for recorder in _open.copy():
        recorder.close()


def _in_child() -> None:
    """A child records its own auctions, in files of its own."""
    for recorder in _open:
        if recorder._file is not None:
            recorder._file.close()
        recorder._buffer.forget(_seed())
        recorder._start()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
