"""Goes through a log's paths. It joins the small files that are alike, and sets aside a folder's stray ones."""

import os
import re
import stat
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from pacer._support.text import some_of
from replay.errors import LogError, SettingsError
from replay.logs import limits
from replay.logs.cells.column_map import ColumnMap
from replay.logs.cells.names import LOG_NAMES, guesses
from replay.logs.files import list_files, recordings
from replay.logs.files.delimited import Delimited
from replay.logs.files.joined import SMALL_BYTES, Joined, SmallFile
from replay.logs.files.raw_table import RawTable
from replay.logs.files.streams import File, NoTableError
from replay.logs.formats.log_format import LogFormat
from replay.logs.formats.recorded import is_recording
from replay.logs.options import EACH_FILE
from replay.logs.storage.conversion import notes_of

AnyPath = str | os.PathLike[str]
Found = tuple[LogFormat, ColumnMap]

IN_ALL_OR_NONE = ("time", "budget", "won")
"""Of a log's files, since an empty cell cannot stand for these columns."""

_README = re.compile(r"(?i)readme\b")  # which may well show a log's header
_HELD_SHARE = 4  # small files are read only once while they fit in this part of `limits.MEMORY_BYTES`


class UnknownFormatError(LogError):
    """A table, but not a log."""


class Gathering:
    """A file that is given must be a log. So must one in a folder that has a log's columns, or a name like theirs.

    In a recorder's folder, only its recordings must.
    """

    def __init__(
        self, open_table: Callable[[AnyPath], RawTable], recognise: Callable[[RawTable], Found]
    ) -> None:
        self._open_table, self._recognise = open_table, recognise
        self.found: list[Found] = []
        self.lost_recordings: list[str] = []
        """Those of which nothing can be read."""
        self.missing_files = 0
        self._strays: list[str] = []
        self._misfits: list[str] = []
        self._unreadable: dict[str, LogError] = {}
        self._suspects: set[str] = set()
        """Those of the unreadable that show a log's columns."""
        self._given: set[str] = set()
        self._errors: list[LogError] = []
        self._joined: Joined | None = None
        self._held_bytes = 0

    def gather(self, paths: Sequence[AnyPath], campaigns_table: str) -> None:
        seen: dict[object, str] = {}
        table = _identity(campaigns_table, _status(campaigns_table))
        for path, in_folder in list_files(paths):
            name = os.fspath(path)
            status = None if path == "-" else _status(name)
            if (identity := _identity(name, status)) in seen:
                if in_folder and (Path(name).is_symlink() or Path(seen[identity]).is_symlink()):
                    continue
                raise SettingsError(f"{path} is given twice.")
            seen[identity] = name
            size = status.st_size if status and stat.S_ISREG(status.st_mode) else None
            if not in_folder:
                self._given.add(name)
            elif identity == table:
                continue
            if in_folder and size is None:  # a pipe, a socket or a broken link
                self._strays.append(name)
            else:
                self._add(path, size, in_folder)
        self.missing_files = recordings.missing_files(seen.values())
        self._finish()

    def remarks(self) -> list[str]:
        kinds = []
        if self._strays:
            kinds.append(f"that are not logs: {some_of(self._strays)}")
        if self._misfits:
            kinds.append(f"whose columns or format do not go with the recordings: {some_of(self._misfits)}")
        if self._unreadable:
            first = str(next(iter(self._unreadable.values()))).partition(". ")[0].removesuffix(".")
            kinds.append(
                f"that cannot be read: {some_of(list(self._unreadable))} ({first}). If they are logs, this one is "
                "incomplete, and advice from it counts on too little traffic"
            )
        return [f"passed over files {'; and files '.join(kinds)}."] * bool(kinds)

    def _add(self, path: AnyPath, size: int | None, in_folder: bool) -> None:
        name = os.fspath(path)
        small = SmallFile.read(name, size) if size and size <= min(SMALL_BYTES, limits.BLOCK_BYTES) else None
        if small and self._join(small):
            return
        found = self._recognised_in_folder(name) if in_folder else self._recognise(self._open_table(path))
        if found:
            self.found.append(found)
            self._joined = _joinable(*found, small.header) if small else None
            if small and not self._join(small):
                self._joined = None

    def _join(self, file: SmallFile) -> bool:
        """Only with the file before it, so that the rows keep their order."""
        joined = self._joined
        if not joined or _is_in_other_partition(file.name, joined) or not joined.take(file):
            return False
        if len(joined.files) == 2:
            format, first = self.found[-1]
            self.found[-1] = format, first.over(joined)
        self._held_bytes += len(file.rows or b"")
        if self._held_bytes > limits.MEMORY_BYTES // _HELD_SHARE:
            file.rows = None
        return True

    def _recognised_in_folder(self, name: str) -> Found | None:
        if _README.match(Path(name).name):
            self._strays.append(name)
            return None
        start, is_recorders = b"", recordings.has_recorders_name(name)
        try:
            start = (file := File(name)).start
            if is_recorders and file.compression:
                file.check_whole()
            if recordings.ends_in_header(start):
                self.lost_recordings.append(name)
                return None
            raw = self._open_table(name)
        except LogError as error:
            is_suspect = not isinstance(error, NoTableError) and _shows_log_columns(start)
            if is_suspect and is_recorders and name.endswith(".csv"):
                raise
            self._set_aside(name, error, is_suspect)
            return None
        try:
            return self._recognise(raw)
        except LogError as error:
            is_suspect = not isinstance(error, UnknownFormatError)
            if is_suspect and is_recorders:
                raise
            self._set_aside(name, error, is_suspect)
            return None

    def _set_aside(self, name: str, error: LogError, is_suspect: bool) -> None:
        self._errors.append(error)
        if recordings.has_recorders_name(name):
            self.lost_recordings.append(name)
        elif isinstance(error, NoTableError | UnknownFormatError):
            self._strays.append(name)
        else:
            self._unreadable[name] = error
            if is_suspect:
                self._suspects.add(name)

    def _finish(self) -> None:
        for name, error in self._unreadable.items():
            # By its shape, day3.parquet is a log if day2.parquet is.
            if (name in self._suspects and not self._recording_beside(name)) or _shape(name) in self._shapes:
                raise error
        if not self.found:
            cut = f" {self.lost_recordings[0]} is cut off." if self.lost_recordings else ""
            raise self._errors[0] if self._errors else LogError(f"There is no log to read.{cut}")
        misfits = [found for found in self.found if self._is_misfit(*found)]
        self._misfits = [name for _, file in misfits for name in file.raw.parts()]
        self.found = [found for found in self.found if found not in misfits]

    def _is_misfit(self, format: LogFormat, file: ColumnMap) -> bool:
        """A table among recordings that cannot be part of their log, such as a replay's trace or a converted copy."""
        if is_recording(file.header) or not self._given.isdisjoint(file.raw.parts()):
            return False
        recording = self._recording_beside(file.name)
        return recording is not None and (
            format.name != "native"
            or notes_of(file.raw) is not None
            or any((column in file.positions) != (column in recording.positions) for column in IN_ALL_OR_NONE)
        )

    def _recording_beside(self, name: str) -> ColumnMap | None:
        """One in its folder, or in a folder above."""
        return next(filter(None, map(self._recorders_folders.get, Path(name).parents)), None)

    @cached_property
    def _recorders_folders(self) -> dict[Path, ColumnMap]:
        return {
            Path(folder): file
            for _, file in self.found
            if is_recording(file.header)
            for folder in set(map(os.path.dirname, file.raw.parts().keys() - self._given))
        }

    @cached_property
    def _shapes(self) -> set[str]:
        return {_shape(name) for _, file in self.found for name in file.raw.parts()}


def _joinable(format: LogFormat, file: ColumnMap, header: bytes) -> Joined | None:
    raw = file.raw
    if not (isinstance(raw, Delimited) and raw.is_plain and format.name == "native"):
        return None
    if file.options.columns.get("campaign") == EACH_FILE:
        return None
    return Joined(raw, header, file.numeric, file.positions.get("time"))


def _is_in_other_partition(name: str, joined: Joined) -> bool:
    """A folder such as campaign=12 may give its files a column."""
    return "=" in name and Path(name).parent != Path(joined.name).parent


def _shows_log_columns(start: bytes) -> bool:
    words = re.findall(r"\w+", start.decode(errors="ignore"))
    return all(guesses(words, ours, LOG_NAMES, ()) for ours in ("auction", "campaign"))


def _shape(name: str) -> str:
    return re.sub(r"\d+", "0", Path(name).name)


def _status(name: str) -> os.stat_result | None:
    try:
        return os.stat(name)  # noqa: PTH116 (a Path would take longer than the call)
    except (OSError, ValueError):
        return None


def _identity(name: str, status: os.stat_result | None) -> object:
    """The same for two paths that lead to one place. A file's number is quicker to get, where it tells as much."""
    if status and status.st_ino and status.st_nlink == 1:
        return status.st_dev, status.st_ino
    with suppress(OSError, ValueError, RuntimeError):
        return Path(name).resolve()
    return name
