"""What is special about a `Recorder`'s files: their names are numbered, and a crash may have torn their ends."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from replay.logs import limits
from replay.logs.files.raw_table import RECORDING_COLUMN
from replay.logs.files.streams import Block, Text

_NAME = re.compile(r"auctions-\d{8}T\d{6}-(\w+)-(\d{1,18})\.csv(?:\.\w+)?$")
_HEADER_START = b"auction,campaign,time,value,bid,floor,market_price,won,sample," + RECORDING_COLUMN.encode()
_TAIL_BYTES = 100 * limits.BIDDERS  # holds the largest auction, at 100 bytes a row
_COMPARED_AUCTIONS = 100  # enough to show how many candidates are usual
# A name may have line ends. With five commas or more after it, it is a whole row with a stray quote.
_OPEN_NAME = re.compile(rb'(?m)^[^,\n"]*,"(?:[^",]|"")*+(?:,(?:[^",]|"")*+){0,4}\Z')


def has_recorders_name(path: str | os.PathLike[str]) -> bool:
    return bool(_NAME.search(os.fspath(path)))


def missing_files(paths: Iterable[str]) -> int:
    """The gaps in each recorder's numbers. Those before its first file are none, since `keep_files` deletes them."""
    numbers = defaultdict(set)
    for found in filter(None, map(_NAME.search, paths)):
        numbers[found[1]].add(int(found[2]))
    return sum(max(own) - min(own) + 1 - len(own) for own in numbers.values())


def ends_in_header(start: bytes) -> bool:
    """Whether a file that starts so is a recording with no whole line."""
    text = start.rstrip(b"\0")
    return (
        bool(text)
        and not re.search(rb"[\r\n]", text)
        and _HEADER_START.startswith(text[: len(_HEADER_START)])
    )


def whole_auctions(rows: bytes, header: Sequence[str]) -> bytes:
    """`rows` end a recording. If that end is torn, they lose it, and the auction that it may have been part of."""
    if not rows or _ends_as_written(rows):
        return rows
    written = rows.rstrip(b"\0")
    end = written.rfind(b"\n") + 1
    if found := _OPEN_NAME.search(written, max(end - limits.LINE_BYTES, 0), end):
        end = found.start()
    if end == len(rows) or header[0] != "auction":
        return rows[:end]
    auctions: list[list[bytes]] = []
    for _, own in groupby(_backwards(written, end), lambda row: row.partition(b",")[0]):
        auctions.append(list(own))
        if len(auctions) > _COMPARED_AUCTIONS:
            break
    if auctions and _may_go_on(auctions, written[end:], header):
        end -= sum(map(len, auctions[0]))
    return rows[:end]


def whole_blocks(text: Text, blocks: Iterable[Block], header: Sequence[str]) -> Iterator[Block]:
    """`whole_auctions`, for a file that is read in blocks."""
    held: list[Block] = []
    size = 0
    for block in blocks:
        held.append(block)
        size += len(block.data)
        while size - len(held[0].data) >= _TAIL_BYTES:
            size -= len(held[0].data)
            yield held.pop(0)
    if held and not text.torn_end and _ends_as_written(held[-1].data):
        yield from held
        return
    rows = b"".join([*(block.data for block in held), text.torn_end])
    kept = len(whole_auctions(rows, header))
    text.is_torn |= kept < len(rows)
    for block in held:
        if kept >= len(block.data):
            yield block
        elif kept > 0:
            yield Block(block.line, block.data.count(b"\n", 0, kept), block.data[:kept])
        kept -= len(block.data)


def _ends_as_written(rows: bytes) -> bool:
    return rows.endswith(b"\n") and rows[-2:-1].isdigit()


def _backwards(rows: bytes, end: int) -> Iterator[bytes]:
    start, quotes = end, 0
    while start:
        start, line_end = rows.rfind(b"\n", 0, start - 1) + 1, start
        quotes += rows.count(b'"', start, line_end)
        if quotes % 2 == 0:
            yield rows[start:end]
            end = start


def _may_go_on(auctions: Sequence[Sequence[bytes]], torn: bytes, header: Sequence[str]) -> bool:
    """Whether the first of `auctions`, which is the file's last, may have had more rows."""
    last, *others = auctions
    cells = last[0].removesuffix(b"\n").split(b",")
    opening = cells[0] + b","
    if not opening.startswith(torn[: len(opening)]):
        return False
    if len(torn) >= len(opening):
        return True
    from_fleet = dict(zip(reversed(header), reversed(cells), strict=False)).get("from_fleet")
    if from_fleet == b"0":  # an agent's auctions have one row each
        return False
    if not torn:  # zeros from a line end on are nearly always a lost write, and a write is of whole auctions
        return any(len(other) > len(last) for other in others)
    return from_fleet is not None or not others or any(len(own) > 1 for own in auctions)
