"""Opens a file, a data frame or arrays as a `RawTable`. The one place that knows how input is laid out."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from replay.errors import LogError
from replay.logs.files import documents
from replay.logs.files.delimited import Delimited
from replay.logs.files.frames import Arrow, Parquet, open_frame
from replay.logs.files.json_lines import JsonLines
from replay.logs.files.partitions import with_partitions
from replay.logs.files.raw_table import RawTable
from replay.logs.files.streams import File, Text
from replay.logs.files.workbooks import open_workbook
from replay.logs.options import ReadOptions

_NUMBERS = re.compile(r"([0-9]+)")


def open_table(source: Any, name: str, known: Collection[str], options: ReadOptions) -> RawTable:
    """`name` stands for data that has no file name. The header is the row that has the most of `known`."""
    if not isinstance(source, str | os.PathLike):
        return open_frame(source, name)
    return with_partitions(_open_file(File(source), known, options), Path(source), known)


def _open_file(file: File, known: Collection[str], options: ReadOptions) -> RawTable:
    if file.start.startswith(b"PAR1"):
        return Parquet(file)
    if file.start.startswith(b"ARROW1\0\0"):
        return Arrow(file)
    if file.start.startswith(b"PK\3\4"):
        return open_workbook(file, known)
    if file.start.startswith(b"\xd0\xcf\x11\xe0"):
        raise LogError(
            f"{file.name} is an old or password-protected workbook. Save it as plain .xlsx or CSV."
        )
    text = Text(file, options.encoding)
    if text.is_json_array():
        return documents.open_json(text, known)
    lines = [
        line for line in text.head() if line.strip() and not line.lstrip().startswith(("#", "//", "```"))
    ]
    first = lines[0].strip() if lines else ""
    if first.startswith("{") and 2 * sum(line.startswith("{") for line in lines) > len(lines) > 1:
        return JsonLines(text)
    if re.match(r'\{\s*("|}|$)|\[\s*(\{|]|$)', first):
        return documents.open_json(text, known)
    if documents.looks_like_toml(lines):
        return documents.open_toml(text, known)
    return Delimited(text, known, options.separator)


def list_files(paths: Iterable[str | os.PathLike[str]]) -> Iterator[tuple[str | os.PathLike[str], bool]]:
    """Each file, and whether it was found in a folder. Numbers in names count as numbers: day2, then day10."""
    for path in paths:
        if path == "-" or not os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises for a bad name)
            yield path, False
            continue
        found = sorted(_walk(str(Path(path))), key=_natural)
        if not found:
            raise LogError(f"The folder {path} has no files.")
        yield from ((file, True) for file in found)


def _walk(folder: str) -> Iterator[str]:
    try:
        with os.scandir(folder) as listing:
            entries = list(listing)
        for entry in entries:
            # Such names are other programs' own: _SUCCESS, .DS_Store, Excel's locks.
            if not entry.name.startswith((".", "_", "~$")):
                path = entry.name if folder == "." else entry.path
                is_folder = Path(path).is_dir() if entry.is_symlink() else entry.is_dir()
                yield from _walk(path) if is_folder else [path]
    except OSError as error:
        raise LogError(f"Cannot read {folder}: {error.strerror}.") from error


def _natural(path: str) -> list[Any]:
    parts = _NUMBERS.split(path)
    parts[1::2] = map(int, parts[1::2])
    return parts
