"""Opens each of a log's files, and recognises its format."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pacer._support.text import quote, some_of
from replay.errors import LogError, SettingsError
from replay.logs.campaigns import CAMPAIGN_COLUMNS, FLIGHT_COLUMNS, NO_TABLE, CampaignTable
from replay.logs.cells.assuming import assume
from replay.logs.cells.column_map import ColumnMap, find_columns
from replay.logs.cells.names import LOG_NAMES, all_names, guesses, likely_columns
from replay.logs.files import open_table
from replay.logs.files.raw_table import RawTable, column_key
from replay.logs.formats import FORMATS
from replay.logs.formats.log_format import AMOUNTS, LogFormat
from replay.logs.formats.recorded import RECORDERS_COLUMNS, is_recording
from replay.logs.gathering import IN_ALL_OR_NONE, Gathering, UnknownFormatError
from replay.logs.options import EACH_FILE, EACH_ROW, ReadOptions, check_choice
from replay.logs.outcome_columns import with_outcomes
from replay.logs.storage.conversion import notes_of


@dataclass(frozen=True)
class Inputs:
    name: str
    format: LogFormat
    files: list[ColumnMap]
    """One may stand for several small files."""
    remarks: list[str]
    lost_recordings: Sequence[str]
    missing_files: int

    @property
    def have_budgets(self) -> bool:
        notes = notes_of(self.files[0].raw)
        return "budget" in self.files[0].positions or bool(notes and notes.logged_budgets)


def open_inputs(source: Any, options: ReadOptions, table: CampaignTable = NO_TABLE) -> Inputs:
    """If the campaigns table is found in a folder, it is passed over."""
    check_choice("format", options.format, FORMATS)
    opened, recognise = partial(_open, options=options), partial(_recognise, options=options, table=table)
    gathering = Gathering(opened, recognise)
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(paths, list | tuple) and all(isinstance(path, str | os.PathLike) for path in paths):
        gathering.gather(paths, table.name)
    found, remarks = gathering.found or [recognise(opened(source))], gathering.remarks()
    format, first = found[0]
    for other, column_map in found[1:]:
        if other is not format:
            raise LogError(
                f"{first.name} is in the {format.name} format, but {column_map.name} is in {other.name}."
            )
    files = [column_map for _, column_map in found]
    if format.name == "native":
        files, said = with_outcomes(files)
        remarks += said
    count = sum(len(file.raw.parts()) for file in files)
    for column in ("time", "bid", "market_price", "floor", "click", "budget", "won"):
        if len({column in file.positions for file in files}) > 1:
            lacking = [name for file in files if column not in file.positions for name in file.raw.parts()]
            if column in IN_ALL_OR_NONE:
                raise LogError(f'{lacking[0]} has no column "{column}", as other files of the log do.')
            remarks.append(f'"{column}" counts as empty in the files that lack it: {some_of(lacking)}.')
    name = first.name if count == 1 else f"{first.name} and {count - 1:,} more"
    return Inputs(name, format, files, remarks, gathering.lost_recordings, gathering.missing_files)


def _formats(options: ReadOptions) -> list[LogFormat]:
    return [FORMATS[options.format]] if options.format else list(FORMATS.values())


def _open(source: Any, options: ReadOptions) -> RawTable:
    known = {
        *all_names(LOG_NAMES),
        *(part for theirs in options.columns.values() for part in (theirs, *theirs.split(","))),
        *(
            name
            for each in _formats(options)
            for name in each.columns.values()
            if name not in RECORDERS_COLUMNS
        ),
    }
    return open_table(source, "the log", known - {""}, options)


def _recognise(raw: RawTable, options: ReadOptions, table: CampaignTable) -> tuple[LogFormat, ColumnMap]:
    formats = _formats(options)
    cells = raw.header or raw.first_row
    if not (width := len(cells)):
        raise UnknownFormatError(f"{raw.name} has no columns.")
    if options.header is not None and not width - (not cells[-1]) <= len(options.header) <= width:
        raise LogError(f"--header names {len(options.header):,} columns, but {raw.name} has {width:,}.")
    if table.key_named and not find_columns(options.header or raw.header, options.columns["campaign"]):
        options = replace(
            options, columns={ours: name for ours, name in options.columns.items() if ours != "campaign"}
        )
    # A published format is known by its own names, some of which are also usual ones for the native columns.
    for format in formats:
        header = options.header or raw.header or (raw.first_row and format.header_for(raw.first_row))
        if header and _fits(header, format, options):
            return format, _map_columns(raw, header, format, options)
    if formats[0].name == "native" and (header := options.header or raw.header):
        guessed = assume(raw.name, header, LOG_NAMES, formats[0].required, options)[0]
        if _fits(header, formats[0], guessed):
            return formats[0], _map_columns(raw, header, formats[0], options)
    what = f"{raw.name} is not a log in {f'the {options.format}' if options.format else 'any known'} format."
    if not (header := options.header or raw.header):
        raise UnknownFormatError(
            f"{what} It has no header: name its columns, as in --header auction,campaign,value."
        )
    wanted = {
        name: options.columns.get(name, formats[0].columns.get(name, name)) for name in formats[0].required
    }
    missing = [
        name
        for name, theirs in wanted.items()
        if not (find_columns(header, theirs) or theirs.startswith("@"))
        and not (name == theirs and name in LOG_NAMES and guesses(header, name, LOG_NAMES, ()))
    ]
    missing = missing or list(wanted)
    raise UnknownFormatError(
        f"{what} It has no column {some_of([wanted[name] for name in missing])}. "
        f"{likely_columns(header, wanted[missing[0]])} To use one of those, pass --column {missing[0]}=NAME."
    )


def _columns_for(format: LogFormat, options: ReadOptions) -> dict[str, str]:
    columns = {name: name for name in AMOUNTS} | dict(format.columns)
    return columns | {ours: theirs for ours, theirs in options.columns.items() if ours in columns}


def _is_implied(format: LogFormat, theirs: str) -> bool:
    return format.name == "native" and theirs in (EACH_ROW, EACH_FILE)


def _fits(header: Sequence[str], format: LogFormat, options: ReadOptions) -> bool:
    columns = _columns_for(format, options)
    if not all(
        _is_implied(format, columns[name]) or find_columns(header, columns[name]) for name in format.required
    ):
        return False
    # Three columns as plain as click, price and pctr must not win over a campaign column that they would ignore.
    has_ids = set(map(column_key, header)) & {"campaign", "auction", "campaignid", "auctionid"}
    return "campaign" in columns or bool(options.format) or not has_ids


def _map_columns(raw: RawTable, header: Sequence[str], format: LogFormat, options: ReadOptions) -> ColumnMap:
    assumed: list[str] = []
    if format.name == "native":
        options, assumed = assume(raw.name, header, LOG_NAMES, format.required, options)
    columns = _columns_for(format, options)
    if format.name == "native" and not is_recording(header):
        # In any other file, these names mean something else.
        columns = {ours: theirs for ours, theirs in columns.items() if ours not in RECORDERS_COLUMNS}
    column_map = ColumnMap(raw, header, columns, (*AMOUNTS, *format.numeric), options)
    column_map.assumed = assumed
    for ours, theirs in options.columns.items():
        if (
            ours in columns
            and theirs
            and not _is_implied(format, theirs)
            and ours not in column_map.positions
        ):
            raise LogError(
                f"{raw.name} has no column {quote(theirs)} to read as {ours}. {likely_columns(header, theirs)}"
            )
        if ours not in columns and ours not in (*CAMPAIGN_COLUMNS, *FLIGHT_COLUMNS):
            check_choice(f"column of the {format.name} format is called", ours, columns)
    for column in options.units:
        if column not in CAMPAIGN_COLUMNS and column not in column_map.positions:
            raise SettingsError(f'There is a unit for "{column}", but {raw.name} has no such column.')
    return column_map
