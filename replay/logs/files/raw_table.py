"""What every kind of input is opened as: a header, and rows that come in chunks."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

RECORDING_COLUMN = "recorder_version"
"""A file with it is from `pacer.Recorder`, which may be writing it still, or may have crashed."""


def column_key(name: str) -> str:
    """Headers match whatever their letter case, spacing and currency: "Market Price ($)" is `market_price`."""
    name = re.sub(r"[(\[](?i:[$€£¥₹]|usd|eur|gbp)[)\]]\s*$", "", name)
    return re.sub(r"[\s_\-.\"'\0\ufeff\u200b]|^#", "", unicodedata.normalize("NFKC", name).casefold())


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")


@dataclass(frozen=True)
class Chunk:
    frame: pl.DataFrame
    """Each column is named by its position in the header."""
    lines: int | pl.Series
    """The line of the first row where the rest follow it, else of each row."""
    broken: Sequence[tuple[int, str]] = field(default_factory=list)
    """The lines that could not be split into a row, and why."""
    dictionaries: Mapping[int, pl.Series] = field(default_factory=dict)
    """For columns that `frame` has as codes, the distinct texts that they stand for."""
    absent: Mapping[int, Collection[int]] = field(default_factory=dict)
    """Where a table `allows_short_rows`: by line, the positions that have no cell, as against an empty one."""

    def column(self, position: int) -> pl.Series:
        cells = self.frame[str(position)]
        if position not in self.dictionaries:
            return cells
        return self.dictionaries[position].replace("", None).gather(cells)

    def filter(self, kept: pl.Series) -> "Chunk":
        lines = (
            kept.arg_true().cast(pl.Int64) + self.lines
            if isinstance(self.lines, int)
            else self.lines.filter(kept)
        )
        return replace(self, frame=self.frame.filter(kept), lines=lines)

    def each_line(self) -> pl.Series:
        if isinstance(self.lines, int):
            return pl.int_range(self.lines, self.lines + len(self.frame), eager=True)
        return self.lines

    def line(self, row: int) -> int:
        return self.lines + row if isinstance(self.lines, int) else int(self.lines[row])


class RawTable(ABC):
    name: str
    kind: str
    """How it is stored, in words."""
    header: list[str]
    """Empty where the columns have no names."""
    first_row: Sequence[str] = ()
    """Where there is no header."""
    line_word = "line"
    doubts_points = False
    """It comes from where 1.234 may well be a thousand."""
    allows_short_rows = False
    merged_columns: Collection[int] = ()
    """The positions in which one cell stands for several rows."""
    doubt: str | None = None
    """Why its rows may not be the ones that were meant."""
    from_folders: Collection[int] = ()
    """The positions of the columns that its folders' names give."""

    @property
    def guessed_encoding(self) -> bool:
        return False

    def remarks(self) -> list[str]:
        """Warnings, complete once the rows have been read."""
        return []

    def parts(self) -> dict[str, str]:
        """The files that it is made of, and how each is stored."""
        return {self.name: self.kind}

    def torn_parts(self) -> list[str]:
        """The recordings among them whose ends are cut off, complete once the rows have been read."""
        return []

    def part_of(self, lines: NDArray[np.int64]) -> NDArray[np.int64]:
        """For each of a chunk's lines, an index into `parts`."""
        return np.zeros_like(lines)

    def place(self, line: int) -> str:
        return f"{self.name}, {self.line_word} {line:,}"

    @abstractmethod
    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        """The same rows on every call, less empty ones. Columns in `floats` may be parsed as they are read."""
