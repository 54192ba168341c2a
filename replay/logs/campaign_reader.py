"""Reads the campaigns table, for a replay or for a store."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from pacer import AgentConfig
from pacer._support.spelling import did_you_mean
from pacer._support.text import quote, some_of
from pacer.config import BUDGETS, RENEWING
from replay.errors import LogError, warn
from replay.logs import limits
from replay.logs.campaigns import (
    CAMPAIGN_COLUMNS,
    LIVE_COLUMNS,
    NO_TABLE,
    SETTINGS,
    CampaignTable,
)
from replay.logs.cells import doubts, platforms
from replay.logs.cells.assuming import assume
from replay.logs.cells.cell_reader import CellReader, unguarded_names
from replay.logs.cells.column_map import ColumnMap, find_columns
from replay.logs.cells.dates import read_dates
from replay.logs.cells.names import TABLE_NAMES, all_names
from replay.logs.cells.totals import drop_totals
from replay.logs.files import open_table
from replay.logs.files.raw_table import column_key
from replay.logs.findings import Findings
from replay.logs.options import ReadOptions
from replay.logs.sources import Source
from replay.logs.stored_campaigns import is_url, read_store

_WORDS = ("algorithm", "bid_shading", "group")
_SWITCHES = [name for name, setting in AgentConfig.model_fields.items() if setting.annotation is bool]
_TRAITS = (*LIVE_COLUMNS, "algorithm", "is_group")  # which a row of totals never has
_MONEY = (*BUDGETS, "max_bid")
_ABSENT = "absent "
_LIKE_A_STATE = re.compile(r"(?i)status|state\b|paused|enabled|active\b|on ?/ ?off")


class ForStore(NamedTuple):
    """How to read a table that changes a store. A doubt about it is an error."""

    stored: Collection[str]
    ignore_other_columns: bool


def read_campaigns(
    source: Source | None, options: ReadOptions | None = None, live: ForStore | None = None
) -> CampaignTable:
    if source is None:
        return NO_TABLE
    if live is None and is_url(source):
        return read_store(str(source))
    column_map, findings = _map_columns(source, options or ReadOptions(), live), Findings()
    parts: list[pl.DataFrame] = []
    listed = pl.Series("campaign", [], pl.String)
    for chunk in column_map.chunks():
        parts.append(_read_rows(CellReader(column_map, chunk, findings), listed, live))
        listed = pl.concat([listed, parts[-1]["campaign"]])
        if len(listed) > limits.CAMPAIGNS:
            raise LogError(f"{column_map.name} has more campaigns than the limit of {limits.CAMPAIGNS:,}.")
    cells = pl.concat(parts, how="diagonal_relaxed") if parts else NO_TABLE.cells
    if not cells["campaign"].str.contains("^[0-9A-Za-z]").all():  # a guarded id may have become another's
        if live and len(twice := cells["campaign"].filter(cells["campaign"].is_duplicated())):
            raise LogError(f"{column_map.name} lists {quote(twice[0])} twice. Remove one of its rows.")
        cells = cells.unique("campaign", keep="last", maintain_order=True)
    for remark in (*column_map.assumed, *column_map.raw.remarks()):
        findings.note(remark)
    findings.warn(column_map.name)
    if cells.is_empty():
        raise LogError(f"{column_map.name} has no rows.")
    _tell_of_other_columns(column_map, live)
    marks = [name for name in cells.columns if name.startswith(_ABSENT)]
    absent = {
        name.removeprefix(_ABSENT): set(cells["campaign"].filter(cells[name].fill_null(True)))
        for name in marks
        if live
    }
    cells, key = cells.drop(marks), column_map.options.columns.get("campaign", "")
    key_named = bool(options and options.columns.get("campaign") == key)
    columns = tuple(name for name in cells.columns if name != "automatic")
    return CampaignTable(column_map.name, cells, columns, absent, bool(key) and not key_named, key_named)


def _read_rows(reader: CellReader, listed: pl.Series, live: ForStore | None) -> pl.DataFrame:
    """Beside each setting is a column that says where it is absent."""
    names = [name for name in (*SETTINGS, *LIVE_COLUMNS) if name in reader]
    groups = reader.text("group").drop_nulls().unique().to_list() if "group" in reader else []
    drop_totals(reader, BUDGETS, _TRAITS, [*groups, *(live.stored if live else ())], strict=live is not None)
    if live:
        doubts.check_unnamed_cells(reader, live.ignore_other_columns)
        doubts.check_last_row(reader, names)
        platforms.note_shared_budgets(reader)
        for name in filter(reader.__contains__, ("campaign", "group", *_MONEY)):
            (doubts.check_amounts if name in _MONEY else doubts.check_names)(reader, name)
    ids = reader.ids("campaign", repeats=False).cast(pl.String)
    if pl.concat([listed, ids.alias("campaign")]).hash().n_unique() < len(listed) + len(
        ids
    ):  # a quick look first
        twice = ids.is_not_null() & (~ids.is_first_distinct() | ids.is_in(listed.implode()))
        reader.stop("campaign", twice, "is listed twice. Remove one of its rows")
    absent = {name: reader.absent(name) for name in names}
    for name in filter(reader.is_text, names):
        absent[name] |= reader.set_aside(name, *platforms.UNTOLD)
    automatic = reader.set_aside("hold_fraction", "auto") if "hold_fraction" in reader else False
    cells = {name: _read_setting(reader, name) for name in names}
    if "budget_type" in reader:
        platforms.sort_budgets(reader, cells, absent)
    rows = pl.DataFrame({"campaign": ids, **cells, **{_ABSENT + name: own for name, own in absent.items()}})
    rows = rows.with_columns(automatic=automatic).with_columns(automatic=pl.when("automatic").then(True))
    rows = reader.good_rows(rows, needs_all=live is not None)
    return rows.with_columns(campaign=unguarded_names(rows["campaign"]))


def _tell_of_other_columns(column_map: ColumnMap, live: ForStore | None) -> None:
    name, unknown = column_map.name, column_map.ignored()
    if not unknown:
        return
    if not live:
        warn(f"{name}: ignoring {some_of(unknown)}. The settings are {', '.join(SETTINGS)}.")
        return
    spare = [ours for ours in (*CAMPAIGN_COLUMNS, *LIVE_COLUMNS) if ours not in column_map.positions]
    left_out = {ours for ours, theirs in column_map.options.columns.items() if not theirs}
    meant = {
        column_key(theirs) for ours in left_out for theirs in all_names({ours: TABLE_NAMES.get(ours, ())})
    }
    if not (unknown := [theirs for theirs in unknown if column_key(theirs) not in meant]):
        return
    if not live.ignore_other_columns:
        raise LogError(
            f"{name} has a column {quote(unknown[0])}, which is no setting.{did_you_mean(unknown[0], spare)} "
            "Name it with --column OURS=THEIRS, or pass --ignore-other-columns."
        )
    if "state" not in {*column_map.positions, *left_out}:
        for theirs in (theirs for theirs in unknown if _LIKE_A_STATE.search(theirs)):
            raise LogError(
                f"{name}: the column {quote(theirs)} may say which campaigns are paused. Pass --column "
                f"{quote(f'state={theirs}')} if it has their states, or --column state= to do without."
            )
    warn(f"{name}: passing over {some_of(unknown, len(unknown))}.")
    if "budget" in column_map.positions and column_map.positions.keys().isdisjoint(
        ["budget_type", *RENEWING]
    ):
        label = column_map.label("budget")
        option = quote(f"daily_budget={label}")
        warn(f"{name}: {quote(label)} is read as a total. If it is for a day, pass --column {option}.")


def _read_setting(reader: CellReader, name: str) -> pl.Series:
    if name == "group":
        return unguarded_names(reader.ids(name, required=False).cast(pl.String))
    if name == "state":
        return platforms.read_states(reader)
    if name in (*_WORDS, "traffic"):
        return reader.text(name).str.to_lowercase()
    if name in ("start", "end"):
        if name == "end" and reader.is_text(name):
            reader.set_aside(name, *platforms.NO_END)
        return read_dates(reader, name, [column for column in ("start", "end") if column in reader])
    if name in LIVE_COLUMNS:
        return reader.text(name)
    if name in _MONEY and reader.is_text(name):
        reader.set_aside(name, *platforms.NO_LIMIT)
    if name == "pace":
        hurried = reader.set_aside(name, "inf", "asap")
        return pl.select(pl.when(hurried).then(math.inf).otherwise(reader.amounts(name))).to_series()
    return reader.numbers(name, words=True) if name in _SWITCHES else reader.amounts(name)


def _map_columns(source: Source, options: ReadOptions, live: ForStore | None) -> ColumnMap:
    ours = [*CAMPAIGN_COLUMNS, *LIVE_COLUMNS, "budget_type"]
    if live and live.ignore_other_columns:
        ours.remove("value_per_click")
    named = {name: theirs for name, theirs in options.columns.items() if name in ours}
    aliases = {name: others for name, others in TABLE_NAMES.items() if name in ours}
    known = {*ours, *all_names(aliases), *(part for theirs in named.values() for part in theirs.split(","))}
    raw = open_table(
        source, "the campaigns table", known, options if live else replace(options, separator=None)
    )
    if len(raw.header) < 2 and options.separator:  # which may be for the log alone
        raw = open_table(source, "the campaigns table", known, options)
    if not raw.header:
        raise LogError(f"{raw.name} has no header. Put one above its rows, such as campaign,budget.")
    raw.allows_short_rows = True  # people who type a table leave off its last empty cells
    if raw.doubt and live:
        raise LogError(f"{raw.name}: {raw.doubt}")
    if live:
        doubts.check_named_columns(raw, options, ours)
    # The log may call its campaigns by another name than this table does.
    if not find_columns(raw.header, named.get("campaign", "")):
        named.pop("campaign", None)
    # A column that is named for one setting is not also the setting of its own name.
    taken = {column_key(theirs) for name, theirs in named.items() if column_key(name) != column_key(theirs)}
    named = {name: "" for name in ours if column_key(name) in taken} | named
    options, assumed = assume(raw.name, raw.header, aliases, ["campaign"], replace(options, columns=named))
    columns = {name: name for name in ours} | dict(options.columns)
    column_map = ColumnMap(
        raw, raw.header, columns, set(SETTINGS) - set(_WORDS), options, whole=live is not None
    )
    column_map.assumed = [*assumed, raw.doubt] if raw.doubt else assumed
    column_map.require("campaign", *(name for name, theirs in named.items() if theirs))
    for name in options.units.keys() - {"time", *column_map.positions} if live else ():
        raise LogError(f"--unit names {quote(name)}, and {raw.name} has no such column.")
    return column_map
