"""Opens each of a log's files, and recognises its format."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from replay.errors import LogError, SettingsError, quote, some_of
from replay.logs.campaigns import CAMPAIGN_COLUMNS
from replay.logs.cells.column_map import ColumnMap
from replay.logs.files import list_files, open_table
from replay.logs.files.raw_table import RawTable, column_key
from replay.logs.files.streams import EmptyFileError
from replay.logs.formats import FORMATS
from replay.logs.formats.log_format import AMOUNTS, LogFormat
from replay.logs.options import EACH_FILE, EACH_ROW, ReadOptions, check_choice
from replay.logs.storage.conversion import notes_of


class UnknownFormatError(LogError):
    """A table, but not a log."""


@dataclass(frozen=True)
class Inputs:
    name: str
    format: LogFormat
    files: list[ColumnMap]
    remarks: list[str]

    @property
    def have_budgets(self) -> bool:
        notes = notes_of(self.files[0].raw)
        return "budget" in self.files[0].positions or bool(notes and notes.logged_budgets)


def open_inputs(source: Any, options: ReadOptions, not_logs: Sequence[Any] = ()) -> Inputs:
    """Files of `not_logs` that are found in a folder are passed over."""
    check_choice("format", options.format, FORMATS)
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if not (isinstance(paths, list | tuple) and all(isinstance(path, str | os.PathLike) for path in paths)):
        format, column_map = _recognise(source, options)
        return Inputs(column_map.name, format, [column_map], [])

    found, strangers, seen = [], [], set()
    others = {_identity(path) for path in not_logs if isinstance(path, str | os.PathLike)}
    for path, in_folder in list_files(paths):
        if (identity := _identity(path)) in seen:
            raise SettingsError(f"{path} is given twice.")
        seen.add(identity)
        if not (in_folder and identity in others):
            try:
                found.append(_recognise(path, options))
            except (UnknownFormatError, EmptyFileError) as error:
                if not in_folder:
                    raise
                strangers.append((path, error))
    if not found:
        raise strangers[0][1] if strangers else LogError("There is no log to read.")
    format, first = found[0]
    remarks = [f"passed over files that are not logs: {some_of([path for path, _ in strangers])}."] * bool(
        strangers
    )
    for other, column_map in found[1:]:
        if other is not format:
            raise LogError(
                f"{first.name} is in the {format.name} format, but {column_map.name} is in {other.name}."
            )
    files = [column_map for _, column_map in found]
    for column in ("time", "bid", "market_price", "floor", "click", "budget"):
        lacking = [file.name for file in files if column not in file.positions]
        if 0 < len(lacking) < len(files):
            if column in ("time", "budget"):
                raise LogError(f'{lacking[0]} has no column "{column}", as other files of the log do.')
            remarks.append(f'"{column}" counts as empty in the files that lack it: {some_of(lacking)}.')
    return Inputs(
        first.name if len(files) == 1 else f"{first.name} and {len(files) - 1:,} more", format, files, remarks
    )


def _identity(path: str | os.PathLike[str]) -> object:
    with suppress(OSError, ValueError, RuntimeError):
        return Path(path).resolve()
    return path


def _recognise(source: Any, options: ReadOptions) -> tuple[LogFormat, ColumnMap]:
    formats = [FORMATS[options.format]] if options.format else list(FORMATS.values())
    known = {
        *AMOUNTS,
        *options.columns.values(),
        *(name for each in formats for name in each.columns.values()),
    }
    raw = open_table(source, "the log", known - {""}, options.encoding)
    cells = raw.header or raw.first_row
    if not (width := len(cells)):
        raise UnknownFormatError(f"{raw.name} has no columns.")
    if options.header is not None and not width - (not cells[-1]) <= len(options.header) <= width:
        raise LogError(f"--header names {len(options.header):,} columns, but {raw.name} has {width:,}.")
    for format in formats:
        header = options.header or raw.header or (raw.first_row and format.header_for(raw.first_row))
        if header and (column_map := _map_columns(raw, header, format, options)):
            return format, column_map
    what = f"{raw.name} is not a log in {f'the {options.format}' if options.format else 'any known'} format."
    if not (header := options.header or raw.header):
        raise UnknownFormatError(
            f"{what} It has no header: name its columns, as in --header auction,campaign,value."
        )
    keys = set(map(column_key, header))
    wanted = {
        name: options.columns.get(name, formats[0].columns.get(name, name)) for name in formats[0].required
    }
    missing = [
        name
        for name, theirs in wanted.items()
        if column_key(theirs) not in keys and not theirs.startswith("@")
    ]
    missing = missing or list(wanted)
    raise UnknownFormatError(
        f"{what} It has no column {some_of([wanted[name] for name in missing])}, only {some_of(header, limit=12)}. "
        f"To use one of those, pass --column {missing[0]}=NAME."
    )


def _map_columns(
    raw: RawTable, header: Sequence[str], format: LogFormat, options: ReadOptions
) -> ColumnMap | None:
    columns = {name: name for name in AMOUNTS} | dict(format.columns)
    columns |= {ours: theirs for ours, theirs in options.columns.items() if ours in columns}
    keys = set(map(column_key, header))
    implied = (EACH_ROW, EACH_FILE) if format.name == "native" else ()
    if not all(
        columns[name] in implied or (columns[name] and column_key(columns[name]) in keys)
        for name in format.required
    ):
        return None
    # Three columns as plain as click, price and pctr must not win over a campaign column that they would ignore.
    if (
        "campaign" not in columns
        and not options.format
        and keys & {"campaign", "auction", "campaignid", "auctionid"}
    ):
        return None
    column_map = ColumnMap(raw, header, columns, (*AMOUNTS, *format.numeric), options)
    for ours, theirs in options.columns.items():
        if ours in columns and theirs and theirs not in implied and ours not in column_map.positions:
            raise LogError(
                f"{raw.name} has no column {quote(theirs)} to read as {ours}. "
                f"Its columns are {some_of(header, limit=30)}."
            )
        if ours not in columns and ours not in CAMPAIGN_COLUMNS:
            check_choice(f"column of the {format.name} format is called", ours, columns)
    for column in options.units:
        if column not in CAMPAIGN_COLUMNS and column not in column_map.positions:
            raise SettingsError(f'There is a unit for "{column}", but {raw.name} has no such column.')
    return column_map
