"""From a path to blocks of whole lines in UTF-8, whatever the compression, encoding and line ends."""

import codecs
import gzip
import io
import math
import os
import re
import shutil
import sys
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, NamedTuple
from weakref import finalize
from zipfile import BadZipFile, ZipFile, ZipInfo

import numpy as np

from pacer._support.extras import require
from replay.errors import LogError
from replay.logs import limits
from replay.logs.files.raw_table import RECORDING_COLUMN

_HEAD_BYTES, _HEAD_LINES = 1 << 16, 200
_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18": "zstd",
    rb"BZh\d1AY": "bzip2",
    rb"\xfd7zXZ": "xz",
}
_UNSUPPORTED = {rb"7z\xbc\xaf": "7-Zip", rb"(?s).{257}ustar[\0 ]": "tar"}
_BLANK_BYTES = b' \t\n,;|"\0'
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "pacer-cp1252"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_WESTERN, _as_western)


class NoTableError(LogError):
    """A file that is sound, but is empty or holds something else."""


class File:
    """Bytes that can be read any number of times. A pipe is copied to a temporary file to that end."""

    def __init__(self, source: str | os.PathLike[str]) -> None:
        self.name = "standard input" if source == "-" else os.fspath(source)
        self.path, self.compression = Path(source), ""
        if source == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise LogError("Nothing is piped to standard input.")
            self._copy(sys.stdin.buffer)
        with self.open() as stream:
            if not self.path.is_file():
                self._copy(stream)
        self.start = self.read(4096)
        self.compression = next(
            (how for mark, how in _COMPRESSIONS.items() if re.match(mark, self.start)), ""
        )
        self._member = self._only_member() if self.start.startswith(b"PK\3\4") else None
        if self._member is not None:
            self.compression = "zip"
        if self.compression:
            self.start = self.read(4096)
        packed_twice = _COMPRESSIONS if self.compression else {}
        for mark, how in (_UNSUPPORTED | packed_twice).items():
            if re.match(mark, self.start):
                raise LogError(
                    f"{self.name} is packed with {how}{' too' * bool(self.compression)}. Unpack it first."
                )

    def _only_member(self) -> ZipInfo | None:
        """None for a workbook, or for what its reader can better explain."""
        try:
            with ZipFile(self.path) as archive:
                members = archive.infolist()
        except (BadZipFile, OSError, ValueError, NotImplementedError):
            return None
        names = [member.filename for member in members]
        if "mimetype" in names or any(name.startswith(("xl/", "[Content_Types]")) for name in names):
            return None
        files = [
            member
            for member in members
            if not member.is_dir() and not re.search(r"(^|/)[._]", member.filename)
        ]
        if len(files) != 1:
            raise LogError(
                f"{self.name} is a zip archive of {len(files):,} files. Unpack it, and give the folder."
            )
        if files[0].flag_bits & 1:
            raise LogError(f"{self.name} has a password. Unpack it first.")
        return files[0]

    @contextmanager
    def open(self) -> Iterator[Any]:
        damage: list[type[Exception]] = [
            EOFError,
            zlib.error,
            gzip.BadGzipFile,
            BadZipFile,
            NotImplementedError,
        ]
        try:
            with ExitStack() as stack:
                stream: Any = stack.enter_context(self.path.open("rb"))
                if self.compression == "zip":
                    stream = stack.enter_context(ZipFile(stream)).open(self._member or "")
                elif self.compression:
                    module = _module_for(self.compression)
                    damage += [
                        getattr(module, name) for name in ("ZstdError", "LZMAError") if hasattr(module, name)
                    ]
                    stream = module.open(stream, "rb")
                yield stack.enter_context(stream)
        except tuple(damage) as error:
            raise LogError(f"{self.name} is cut off or damaged: {error}.") from error
        except OSError as error:
            raise LogError(f"Cannot read {self.name}: {error.strerror or error}.") from error

    def read(self, size: int) -> bytes:
        with self.open() as stream:
            return bytes(stream.read(size))

    def check_whole(self) -> None:
        """Damage to a packed file shows only when it is reached."""
        with self.open() as stream:
            while stream.read(limits.BLOCK_BYTES):
                pass

    def unpacked(self) -> Path:
        """A path to the bytes themselves, for readers that seek."""
        if self.compression:
            most = max(limits.UNPACKED_BYTES, limits.UNPACKED_TIMES * self.path.stat().st_size)
            with self.open() as stream:
                self._copy(stream, most)
            self.compression = ""
        return self.path.absolute()

    def _copy(self, stream: Any, most: float = math.inf) -> None:
        try:
            folder = mkdtemp(prefix="pacer-")
            finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self.path = Path(folder, "input")
            with self.path.open("wb") as copy:
                while piece := stream.read(1 << 20):
                    if copy.write(piece) and copy.tell() > most:
                        raise LogError(
                            f"{self.name} unpacks to over {limits.UNPACKED_TIMES} times its size, which a real table "
                            "of its kind does not. If it is one, unpack it first."
                        )
        except OSError as error:
            raise LogError(
                f"Cannot copy {self.name} to a temporary file: {error.strerror or error}."
            ) from error


def _module_for(compression: str) -> Any:
    if compression == "zstd" and sys.version_info < (3, 14):
        require("replay", "backports")
        return import_module("backports.zstd")
    try:
        return import_module(
            {"zstd": "compression.zstd", "bzip2": "bz2", "xz": "lzma"}.get(compression, compression)
        )
    except ImportError:
        raise LogError(f"This Python was built without {compression}. Unpack the file first.") from None


class Block(NamedTuple):
    line: int
    """The number of its first line."""
    lines: int
    data: bytes
    """Ends with a line end."""


class Text:
    """A byte-order mark decides the encoding. Else it is UTF-8 where it can be, and `encoding` where not."""

    def __init__(self, file: File, encoding: str | None) -> None:
        self.file, self.name, self.guessed_line = file, file.name, 0
        top = file.start.partition(b"\n")[0]
        # A recorder's last line may be half written. It writes no JSON, so such a file is a copy.
        self.whole_lines_only = RECORDING_COLUMN.encode() in top and b"{" not in top
        self.is_torn, self.torn_end = False, b""
        """With `whole_lines_only`, what `blocks` found after the last of them."""
        start = file.start.rstrip(b"\0") if self.whole_lines_only else file.start
        self._wide, self._narrow = _wide_encoding(start, encoding), encoding
        self.encoding = self._wide or "utf-8"
        controls = len(re.findall(rb"[\0\x02-\x08\x0e-\x19\x1c-\x1e]", start))
        if not self._wide and controls > max(2, len(start) // 16):
            raise NoTableError(f"{self.name} is binary data: neither text, Parquet nor a workbook.")

    def describe(self, layout: str) -> str:
        return ", ".join(filter(None, [layout, self.encoding, self.file.compression]))

    def remarks(self) -> list[str]:
        guessed = (
            f"line {self.guessed_line:,} is not UTF-8, and was read as cp1252. --encoding names another."
        )
        return [guessed] * bool(self.guessed_line)

    def is_json_array(self) -> bool:
        """Programs write a JSON array with no line ends, so the limit on lines is not for it."""
        return bool(re.match(rb"(\xef\xbb\xbf)?\s*\[\s*\{", self.file.start))

    def head(self) -> list[str]:
        """The first lines: enough to see how the file is laid out."""
        lines: list[str] = []
        filled = 0
        with closing(self.blocks(_HEAD_BYTES)) as blocks:
            for block in blocks:
                for line in block.data.decode().split("\n")[:-1]:
                    lines.append(line)
                    filled += bool(line.strip())
                    if filled == _HEAD_LINES:
                        return lines
                if len(lines) > limits.LINE_BYTES or (filled > 20 and block.lines < 20):
                    break
        if not filled:
            raise NoTableError(f"{self.name} is empty.")
        return lines

    def whole(self) -> str:
        data = bytearray()
        for piece in self._pieces(limits.BLOCK_BYTES):
            data += piece
            if len(data) > limits.DOCUMENT_BYTES:
                raise LogError(
                    f"{self.name} is one document of over {limits.DOCUMENT_BYTES >> 20} MiB, which is the limit. "
                    "Write it as JSON Lines, CSV or Parquet."
                )
        return self._decoded(bytes(data), 1).decode()

    def blocks(self, size: int) -> Generator[Block]:
        line, rest, blank = 1, b"", 0
        for piece in self._pieces(size):
            end = piece.rfind(b"\n") + 1
            data, rest = (
                (b"".join([rest, memoryview(piece)[:end]]), piece[end:]) if end else (b"", rest + piece)
            )
            if data:
                self._check_lengths(data, line)
                lines = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
                if (blank := blank + _blank_lines(data, lines)) > limits.BLANK_LINES:
                    raise LogError(
                        f"{self.name} has millions of empty lines, from about line {line:,}. Remove them."
                    )
                yield Block(line, lines, self._decoded(data, line))
                line += lines
            if self.whole_lines_only and rest.endswith(b"\0"):  # a crash may leave any number of these
                rest = rest.rstrip(b"\0") + b"\0"
            self._check_lengths(rest, line)
        rest = rest.rstrip(b"\x1a")  # DOS ends a file so
        if self.whole_lines_only:
            self.torn_end = rest
        elif rest:
            yield Block(line, 1, self._decoded(rest + b"\n", line))

    def _pieces(self, size: int) -> Iterator[bytes]:
        with self.file.open() as stream:
            if self._wide:
                with io.TextIOWrapper(stream, self._wide) as text:
                    try:
                        while characters := text.read(size):
                            yield characters.encode()
                    except UnicodeError as error:
                        raise LogError(
                            f"{self.name} is cut off, or is not {self._wide} throughout."
                        ) from error
                return
            if self.file.start.startswith(codecs.BOM_UTF8):
                stream.read(3)
            while piece := stream.read(size):
                while piece.endswith(b"\r") and len(piece) < size + 8 and (following := stream.read(1)):
                    piece += following
                yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece

    def _check_lengths(self, data: bytes, line: int) -> None:
        start = 0
        while len(data) - start > limits.LINE_BYTES:
            end = data.rfind(b"\n", start, start + limits.LINE_BYTES + 1)
            if end < 0:
                line += data.count(b"\n", 0, start)
                raise LogError(
                    f"{self.name}, line {line:,} is longer than the limit of {limits.LINE_BYTES:,} bytes."
                )
            start = end + 1

    def _decoded(self, data: bytes, line: int) -> bytes:
        if data.isascii():
            return data
        try:
            data.decode()
        except UnicodeDecodeError as error:
            self.encoding = self._narrow or "cp1252"
            if not self._narrow:
                self.guessed_line = self.guessed_line or line + data.count(b"\n", 0, error.start)
                return data.decode(errors=_WESTERN).encode()
        else:
            return data
        try:
            return data.decode(self._narrow).encode()
        except UnicodeError as error:
            line += data.count(b"\n", 0, getattr(error, "start", 0))
            raise LogError(
                f"{self.name}, line {line:,} is not {self._narrow}. Try another --encoding."
            ) from error


def _blank_lines(data: bytes, lines: int) -> int:
    """At least this many are blank, where a long one counts once for every 256 bytes. A sample clears most blocks."""
    sample = data[::997]
    if 2 * len(sample.translate(None, _BLANK_BYTES)) > len(sample):
        return 0
    return max(max(lines, len(data) // 256) - len(data.translate(None, _BLANK_BYTES)), 0)


def _wide_encoding(start: bytes, named: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if named and b"\0" in start and codecs.lookup(named).name.startswith(("utf-16-", "utf-32-")):
        return named
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.4 * len(start) and min(even, odd) <= 0.01 * len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return ""
