"""Small text files with one header, read as one stream. Alone, each would cost as much as some 20,000 rows do."""

import codecs
import os
import re
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from replay.errors import LogError
from replay.logs import limits
from replay.logs.files.delimited import Delimited
from replay.logs.files.raw_table import RECORDING_COLUMN
from replay.logs.files.recordings import whole_auctions
from replay.logs.files.streams import Block

SMALL_BYTES = 4 << 20  # the rows of a larger file take longer than its recognition
_RECORDING = RECORDING_COLUMN.encode()
_FOR_READING = os.O_RDONLY | getattr(os, "O_BINARY", 0)
_GZIP, _GZIP_WINDOW = b"\x1f\x8b", 16 + zlib.MAX_WBITS


@dataclass(slots=True)
class SmallFile:
    """In UTF-8, and perhaps gzipped. A recording is as it was when it was listed, however it has grown since."""

    name: str
    size: int
    header: bytes
    rows: bytes | None
    """Whole lines, while they are held in memory."""
    lines: int
    is_torn: bool
    is_packed: bool

    @classmethod
    def read(cls, name: str, size: int) -> Self | None:
        """None for any file that takes more care."""
        try:
            descriptor = os.open(name, _FOR_READING)  # a third of the time of `open`
            try:
                data = os.read(descriptor, size)
            finally:
                os.close(descriptor)
            if len(data) < size:
                return None
            if is_packed := data.startswith(_GZIP):
                packed = zlib.decompressobj(_GZIP_WINDOW)
                data = packed.decompress(data, SMALL_BYTES)
                if not packed.eof or packed.unused_data:
                    return None
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            header, line_end, written = data.partition(b"\n")
            if _RECORDING in header:
                rows = whole_auctions(written, _names(header))
            else:
                rows = written = written if written.endswith(b"\n") or not written else written + b"\n"
            if not rows.isascii():
                rows.decode()
        except (OSError, zlib.error, UnicodeDecodeError):
            return None
        if not line_end or rows.endswith(b"\x1a\n"):
            return None
        lines = int(np.count_nonzero(np.frombuffer(rows, np.uint8) == ord("\n")))
        return cls(name, size, header, rows, lines, len(rows) < len(written), is_packed)

    def load(self) -> bytes:
        again = self if self.rows is not None else self.read(self.name, self.size)
        if again is None or again.rows is None or again.lines != self.lines:
            raise LogError(
                f"{self.name} was changed or removed while the log was read. Read a copy of the files."
            )
        return again.rows


@lru_cache(maxsize=16)
def _names(header: bytes) -> list[str]:
    return header.removeprefix(codecs.BOM_UTF8).decode().split(",")


class Joined(Delimited):
    """The lines are numbered as if the files were joined end to end under the first one's header."""

    def __init__(self, first: Delimited, header: bytes, numeric: Collection[int], time: int | None) -> None:
        """`numeric` and `time` are the positions of the columns that are read as such."""
        vars(self).update(vars(first))
        self._header, is_recording = header, _RECORDING in header
        self.files: list[SmallFile] = []
        text = rf'"(?:[^"]|"")*"|[^{self._separator}\n]*'
        # Numbers of five or eight digits may be days or dates.
        seconds = r"[\d.]+" if is_recording else r"(?!\d{5}\b|\d{8}\b)[\d.]+"
        cells: dict[int | None, str] = dict.fromkeys(numeric, r"[\w.+-]*")
        cells |= {time: rf"{seconds}|\d{{4}}-\d\d-\d\d[\w :.+-]*"}
        row = self._separator.join(f"(?:{cells.get(at, text)})" for at in range(self._width))
        self._plain_start = re.compile(rf"{row}\n|\Z".encode())
        self._doubtful = (
            () if is_recording else (b'"', b"EUR", "€".encode(), *[b","] * (self._separator != ","))
        )

    def take(self, file: SmallFile) -> bool:
        """Only a file that leaves no doubt of its decimal mark or its dates, since each file settles its own."""
        rows = file.load()
        if file.header != self._header or not self._plain_start.match(rows):
            return False
        for sign in self._doubtful:
            if sign in rows:
                return False
        self.files.append(file)
        return True

    def parts(self) -> dict[str, str]:
        plain = self.kind.removesuffix(", gzip")
        return {file.name: plain + ", gzip" * file.is_packed for file in self.files}

    def torn_parts(self) -> list[str]:
        return [file.name for file in self.files if file.is_torn]

    def remarks(self) -> list[str]:
        return []

    def part_of(self, lines: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.searchsorted(self._first_lines, lines, "right") - 1

    def place(self, line: int) -> str:
        part = self.part_of(np.array([line]))[0]
        return f"{self.files[part].name}, line {line - self._first_lines[part] + self._first_lines[0]:,}"

    @cached_property
    def _first_lines(self) -> NDArray[np.int64]:
        return np.cumsum([self._layout.first_row_line, *(file.lines for file in self.files[:-1])])

    def _blocks(self) -> Iterator[Block]:
        line, lines, size, waiting = self._layout.first_row_line, 0, 0, []
        for file in self.files:
            waiting.append(file.load())
            lines, size = lines + file.lines, size + len(waiting[-1])
            if size >= limits.BLOCK_BYTES:
                yield Block(line, lines, b"".join(waiting))
                line, lines, size, waiting = line + lines, 0, 0, []
        if size:
            yield Block(line, lines, b"".join(waiting))
