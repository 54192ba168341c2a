"""CSV and its kin. Each block goes to the quickest splitter that is sure of it.

The compiled one takes plain blocks. Polars takes quotes, empty rows and spelled numbers. Python's `csv` takes the
rest, line by line, and says what is wrong with each.
"""

import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice

import polars as pl

from pacer._support.text import counted, quote
from replay.errors import LogError
from replay.logs import limits
from replay.logs.files._split import split
from replay.logs.files.layout import SEPARATORS, find_layout
from replay.logs.files.raw_table import RECORDING_COLUMN, Chunk, RawTable
from replay.logs.files.read_ahead import read_ahead
from replay.logs.files.recordings import whole_blocks
from replay.logs.files.streams import Block, NoTableError, Text


class Delimited(RawTable):
    def __init__(self, text: Text, known: Collection[str], separator: str | None) -> None:
        self.name, self._text = text.name, text
        self._layout = layout = find_layout(text.head(), known, separator)
        self._separator, self._width = layout.separator, len(layout.cells)
        if self._width > limits.COLUMNS:
            raise LogError(f"{self.name} has {self._width:,} columns, and the limit is {limits.COLUMNS:,}.")
        if not any(layout.cells):
            raise NoTableError(f"{self.name} has only empty rows.")
        self.header, self.first_row = (layout.cells, []) if layout.has_header else ([], layout.cells)
        text.whole_lines_only = RECORDING_COLUMN in self.header
        self.doubts_points = layout.separator == ";"
        # A separator at the end of the first line promises no cell.
        self._least = self._width - (not layout.cells[-1])

    @property
    def kind(self) -> str:  # type: ignore[override]
        layout = self._layout
        header = f"header on line {layout.line:,}" if layout.has_header else "no header"
        return self._text.describe(
            f"text split by {SEPARATORS.get(layout.separator, quote(layout.separator))}, {header}"
        )

    @property
    def guessed_encoding(self) -> bool:
        return bool(self._text.guessed_line)

    @property
    def is_plain(self) -> bool:
        """Commas or tabs, in UTF-8, under a header that is the first line."""
        is_usual = self._separator in ",\t" and self._text.encoding == "utf-8"
        return is_usual and bool(self.header) and self._layout.first_row_line == 2

    def torn_parts(self) -> list[str]:
        return [self.name] * self._text.is_torn

    def remarks(self) -> list[str]:
        above = (
            f"the lines above line {self._layout.line:,} were taken for a title, though they have numbers."
        )
        return self._text.remarks() + [above] * bool(self._layout.doubtful_lines)

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        def to_chunk(block: Block) -> Chunk:
            if floats and (chunk := self._split_plain(block, wanted, floats)):
                return chunk
            chunk = self._split_regular(block, floats) or self._split_carefully(block, wanted)
            return replace(chunk, frame=chunk.frame.select(map(str, wanted)))

        return read_ahead(to_chunk, self._blocks(), threads=2)

    def _blocks(self) -> Iterator[Block]:
        blocks = self._row_blocks()
        return whole_blocks(self._text, blocks, self.header) if self._text.whole_lines_only else blocks

    def _row_blocks(self) -> Iterator[Block]:
        """From the first row on, and never cut inside quotes."""
        first_row, held = self._layout.first_row_line, None
        for block in self._text.blocks(limits.BLOCK_BYTES):
            if (above := first_row - block.line) >= block.lines:
                continue
            if above > 0:
                block = Block(first_row, block.lines - above, block.data.split(b"\n", above)[-1])
            if self._separator == " " and any(gap in b"\n" + block.data for gap in (b"  ", b"\n ", b" \n")):
                block = block._replace(data=re.sub(rb"(?m)^ +| +$| +(?= )", b"", block.data))
            if held:
                block, held = Block(held.line, held.lines + block.lines, held.data + block.data), None
            if self._ends_in_quotes(block.data):
                held = block
            else:
                yield block
        if held:
            yield held

    def _ends_in_quotes(self, data: bytes) -> bool:
        last = data.rfind(b'"')
        if last < 0 or len(data) - last > limits.LINE_BYTES or data.count(b'"') % 2 == 0:
            return False
        # A quote opens a cell only at its start: 5" is five inches.
        quoted = rb'(?m)(?:^|(?<=%s)) *"(?:[^"]++|"")*+("?)' % re.escape(self._separator.encode())
        cells = re.finditer(quoted, data)
        return any(not cell[1] and len(cell[0]) <= limits.LINE_BYTES for cell in cells)

    def _split_plain(self, block: Block, wanted: Collection[int], floats: Collection[int]) -> Chunk | None:
        kinds = bytes(1 if at in floats else 2 if at in wanted else 0 for at in range(self._width))
        if b'"' in block.data or not (found := split(block.data, block.lines, ord(self._separator), kinds)):
            return None
        columns, dictionaries = [], {}
        for at, (numbers, rows, texts) in found.items():
            if numbers is None:
                cells, dictionaries[at] = pl.Series(str(at), rows.view("uint32")), _lines(texts)
            else:
                cells = pl.Series(str(at), numbers, nan_to_null=True)
                if len(rows):
                    hard = _lines(texts).cast(pl.Float64, strict=False)
                    if hard.has_nulls():
                        return None
                    cells.scatter(rows, hard)
            columns.append(cells)
        return Chunk(pl.DataFrame(columns), block.line, dictionaries=dictionaries)

    def _split_regular(self, block: Block, floats: Collection[int]) -> Chunk | None:
        if self.allows_short_rows or (b'"' in block.data and self._separator.encode() + b' "' in block.data):
            return None
        frame = self._parse(block, floats)
        if frame is None and floats:
            frame = self._parse(block, floats := ())
        if frame is None or len(frame) != block.lines:
            return None
        empty = pl.Series([False])
        if not floats or frame[:, -1].has_nulls() or frame[:, 0].has_nulls():
            empty = self._empty_rows(frame)
        # Polars fills a short row with nulls, which would hide a cut-off line.
        if frame[:, self._least - 1].has_nulls():
            lines = _lines(block.data)
            if b'"' in block.data:
                lines = lines.str.replace_all('"[^"]*"', "")
            if ((lines.str.count_matches(self._separator, literal=True) + 1 < self._least) & ~empty).any():
                return None
        return Chunk(frame, block.line).filter(~empty) if empty.any() else Chunk(frame, block.line)

    def _parse(self, block: Block, floats: Collection[int]) -> pl.DataFrame | None:
        schema = {str(index): pl.Float64 if index in floats else pl.String for index in range(self._width)}
        try:
            return pl.read_csv(block.data, has_header=False, separator=self._separator, schema=schema)
        except (pl.exceptions.PolarsError, OSError):
            return None

    def _empty_rows(self, frame: pl.DataFrame) -> pl.Series:
        """Files that were joined end to end repeat their header, which counts as an empty row."""
        cells = [
            pl.col(name).str.strip_chars(" \t\ufeff\xa0").fill_null("") if dtype == pl.String else None
            for name, dtype in frame.schema.items()
        ]
        empty = pl.all_horizontal(
            pl.nth(index).is_null() if cell is None else cell == "" for index, cell in enumerate(cells)
        )
        if self.header and all(cell is not None for cell in cells):
            empty |= pl.all_horizontal(cell == name for cell, name in zip(cells, self.header, strict=True))
        return frame.select(empty).to_series()

    def _split_carefully(self, block: Block, wanted: Collection[int]) -> Chunk:
        numbers, broken, absent = [], [], {}
        columns: dict[int, list[str | None]] = {index: [] for index in wanted}
        for index, cells, line in self._records(block.data.decode().split("\n")[:-1]):
            if cells is None:
                broken.append((block.line + index, f"a quote is not closed in {quote(line)}"))
            elif not "".join(cells).strip() or cells == self.header or line.strip() == "```":
                continue
            elif self._fits(cells):
                numbers.append(block.line + index)
                if len(cells) < self._least:
                    absent[block.line + index] = range(len(cells), self._least)
                for position, column in columns.items():
                    column.append(cells[position] or None if position < len(cells) else None)
            else:
                count = counted(len(cells), "cell")
                problem = f"{count} where line {self._layout.line:,} has {self._least:,}, in {quote(line)}"
                broken.append((block.line + index, problem))
        frame = pl.DataFrame([pl.Series(str(index), cells, pl.String) for index, cells in columns.items()])
        return Chunk(frame, pl.Series(numbers, dtype=pl.Int64), broken, absent=absent)

    def _fits(self, cells: list[str]) -> bool:
        if len(cells) > self._width:
            return not "".join(cells[self._width :]).strip()
        return len(cells) >= self._least or self.allows_short_rows

    def _records(self, lines: list[str]) -> Iterator[tuple[int, list[str] | None, str]]:
        """Each record's first line, with its index and cells. A stray quote spoils its own line and no other."""
        index = 0
        while index < len(lines):
            line, taken = lines[index], 1
            cells: list[str] | None = line.split(self._separator)
            if '"' in line and not self._has_stray_quote(lines[index : index + 2]):
                cells, taken = self._quoted(lines, index)
            yield index, cells, line
            index += taken

    def _has_stray_quote(self, lines: list[str]) -> bool:
        """Among tabs, a lone quote opens no cell if this line and the next are whole rows as they stand."""
        whole = all(line.count("\t") + 1 == self._width for line in lines)
        return self._separator == "\t" and whole and lines[0].count('"') % 2 == 1

    def _quoted(self, lines: list[str], first: int) -> tuple[list[str] | None, int]:
        csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
        following = (lines[index] + "\n" for index in range(first, len(lines)))
        reader = csv.reader(
            islice(following, 1000), delimiter=self._separator, skipinitialspace=True, strict=True
        )
        try:
            cells = next(reader)
            if reader.line_num == 1 or self._fits(cells):
                return cells, reader.line_num
        except csv.Error:
            pass
        line = lines[first]
        if line.count('"') % 2 == 0:
            return next(csv.reader([line], delimiter=self._separator, skipinitialspace=True)), 1
        # Programs that write tabs seldom quote, so there a quote is one more character.
        return line.split("\t") if self._separator == "\t" else None, 1


def _lines(data: bytes) -> pl.Series:
    return pl.Series([data[:-1].decode()]).str.split("\n").explode(empty_as_null=False)
