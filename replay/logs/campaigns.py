"""The campaigns table: each campaign's budget, and any agent settings of its own."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from pacer import AgentConfig
from pacer._cells import unguarded
from pacer._spelling import did_you_mean
from replay.errors import LogError, quote, some_of, warn
from replay.logs import limits
from replay.logs.cells import times
from replay.logs.cells.assuming import assume
from replay.logs.cells.cell_reader import CellReader
from replay.logs.cells.column_map import ColumnMap, find_columns
from replay.logs.cells.names import TABLE_NAMES, all_names
from replay.logs.files import open_table
from replay.logs.findings import Findings
from replay.logs.options import ReadOptions
from replay.logs.sources import Source

_LIVE_ONLY = ("flight", "campaign")
_SETTINGS = (*(name for name in AgentConfig.model_fields if name not in _LIVE_ONLY), "value_per_click")
_WORDS = ("algorithm", "bid_shading")
_SWITCHES = [name for name, setting in AgentConfig.model_fields.items() if setting.annotation is bool]
CAMPAIGN_COLUMNS = ("campaign", *_SETTINGS)
FLIGHT_COLUMNS = ("start", "end", "zone", "traffic")
LIVE_COLUMNS = (*FLIGHT_COLUMNS, "state")


@dataclass(frozen=True)
class CampaignTable:
    name: str = "the campaigns table"
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By campaign id. Empty cells are left out."""
    columns: tuple[str, ...] = ()
    key_named: bool = False
    """`--column campaign=` named one of its columns, which the log then need not have."""

    @property
    def has_dates(self) -> bool:
        return any(self.column(name) for name in FLIGHT_COLUMNS)

    def column(self, setting: str) -> dict[str, Any]:
        return {name: own[setting] for name, own in self.settings.items() if setting in own}

    def by_any_spelling(self, setting: str) -> dict[str, Any]:
        cells = self.column(setting)
        return {_respelled(name): cell for name, cell in cells.items()} | cells

    def spelled_as(self, ids: Collection[str]) -> "CampaignTable":
        """A spreadsheet or pandas may have saved the ids of the log or of the table as floats."""
        known = set(ids)
        names = {
            name: other
            for name in self.settings
            if name not in known and (other := _respelled(name)) in known and other not in self.settings
        }
        if names:
            warn(
                f"{self.name}: taking ids such as {quote(next(iter(names)))} for {quote(next(iter(names.values())))}."
            )
        return replace(self, settings={names.get(name, name): own for name, own in self.settings.items()})


NO_TABLE = CampaignTable()


def scale_budgets(settings: Mapping[str, Any], scale: float) -> dict[str, Any]:
    budgets = ("budget", "daily_budget", "daily_cap")
    return {name: cell * scale if name in budgets and cell else cell for name, cell in settings.items()}


def _respelled(name: str) -> str:
    """12 for 12.0, and 12.0 for 12."""
    whole = re.fullmatch(r"(-?[0-9]+)([.,]0+)?", name)
    return name if not whole else whole[1] if whole[2] else f"{name}.0"


def read_campaigns(
    source: Source | None, options: ReadOptions | None = None, live: bool = False
) -> CampaignTable:
    """A `live` table is for a store. It may have a `state`, and an unknown column is an error."""
    if source is None:
        return NO_TABLE
    column_map, findings = _map_columns(source, options or ReadOptions(), live), Findings()
    settings: dict[str, dict[str, Any]] = {}
    for chunk in column_map.chunks():
        reader = CellReader(column_map, chunk, findings)
        ids = reader.ids("campaign").cast(pl.String)
        listed = pl.Series(list(settings), dtype=pl.String).implode()
        twice = ids.is_not_null() & (~ids.is_first_distinct() | ids.is_in(listed))
        reader.stop("campaign", twice, "is listed twice. Remove one of its rows")
        automatic = reader.set_aside("hold_fraction", "auto") if "hold_fraction" in reader else False
        columns = {
            name: _read_setting(reader, name) for name in (*_SETTINGS, *LIVE_COLUMNS) if name in reader
        }
        for row in reader.good_rows(
            pl.DataFrame({"campaign": ids, **columns}).with_columns(automatic=automatic)
        ).iter_rows(named=True):
            campaign = unguarded(row.pop("campaign"))
            if row.pop("automatic"):
                row["hold_fraction"] = "auto"
            settings[campaign] = {name: cell for name, cell in row.items() if cell is not None}
        if len(settings) > limits.CAMPAIGNS:
            raise LogError(f"{column_map.name} has more campaigns than the limit of {limits.CAMPAIGNS:,}.")
    if totals := _totals_row(settings):
        findings.note(f"the row {quote(totals)} adds up the others, and was left out.")
        del settings[totals]
    for remark in (*column_map.assumed, *column_map.raw.remarks()):
        findings.note(remark)
    findings.warn(column_map.name)
    if not settings:
        raise LogError(f"{column_map.name} has no rows.")
    if live and (unknown := column_map.ignored()):
        hint = did_you_mean(unknown[0], (*CAMPAIGN_COLUMNS, *LIVE_COLUMNS))
        raise LogError(f"{column_map.name} has a column {quote(unknown[0])}, which is no setting.{hint}")
    if unknown := column_map.ignored():
        warn(f"{column_map.name}: ignoring {some_of(unknown)}. The settings are {', '.join(_SETTINGS)}.")
    key_named = bool(
        options and options.columns.get("campaign") == column_map.options.columns.get("campaign", "")
    )
    return CampaignTable(column_map.name, settings, tuple(column_map.positions), key_named)


def _totals_row(settings: dict[str, dict[str, Any]]) -> str | None:
    *others, last = settings or [""]
    if others and re.fullmatch(r"(?i)(grand )?totals?:?", last):
        for name in ("budget", "daily_budget"):
            total = sum(settings[other].get(name, 0) for other in others)
            if math.isclose(settings[last].get(name, -1), total, rel_tol=1e-3):
                return last
    return None


def _read_setting(reader: CellReader, name: str) -> pl.Series:
    if name in (*_WORDS, "state", "traffic"):
        return reader.text(name).str.to_lowercase()
    if name in ("start", "end"):
        return _read_dates(reader, name)
    if name in LIVE_COLUMNS:
        return reader.text(name)
    return reader.numbers(name, words=True) if name in _SWITCHES else reader.amounts(name)


def _read_dates(reader: CellReader, name: str) -> pl.Series:
    """As ISO 8601, with no time where the cell has none. What cannot be read stays as it is, for its user to refuse."""
    cells = reader.text(name)
    text, order = times.tidy(cells), reader.options.date_order
    both = pl.concat(
        [times.day_or_month(times.tidy(reader.text(end))) for end in ("start", "end") if end in reader]
    )
    if order is None and len(telling := both.filter((pl.col("day") > 12) != (pl.col("month") > 12))):
        order = "dmy" if telling["day"][0] > 12 else "mdy"
    clock, offset = times.parse(text, order == "mdy")
    parts = times.day_or_month(text)
    doubtful = (parts["day"] != parts["month"]).fill_null(False) & (order is None)
    iso = (
        pl.when(text.str.contains(":"))
        .then(clock.dt.to_string("%FT%T%.6f"))
        .otherwise(clock.dt.to_string("%F"))
    )
    return pl.select(
        pl.when(clock.is_not_null() & offset.is_null() & ~doubtful).then(iso).otherwise(cells)
    ).to_series()


def _map_columns(source: Source, options: ReadOptions, live: bool) -> ColumnMap:
    ours = (*CAMPAIGN_COLUMNS, *(LIVE_COLUMNS if live else FLIGHT_COLUMNS))
    named = {name: theirs for name, theirs in options.columns.items() if name in ours}
    known = {
        *ours,
        *all_names(TABLE_NAMES),
        *(part for theirs in named.values() for part in theirs.split(",")),
    }
    raw = open_table(
        source, "the campaigns table", known, options if live else replace(options, separator=None)
    )
    if len(raw.header) < 2 and options.separator:  # which may be for the log alone
        raw = open_table(source, "the campaigns table", known, options)
    if not raw.header:
        raise LogError(f"{raw.name} has no header. Put one above its rows, such as campaign,budget.")
    raw.allows_short_rows = True  # people who type a table leave off its last empty cells
    # The log may call its campaigns by another name than this table does.
    if not find_columns(raw.header, named.get("campaign", "")):
        named.pop("campaign", None)
    options, assumed = assume(
        raw.name, raw.header, TABLE_NAMES, ["campaign"], replace(options, columns=named)
    )
    columns = {name: name for name in ours} | dict(options.columns)
    column_map = ColumnMap(raw, raw.header, columns, set(_SETTINGS) - set(_WORDS), options)
    column_map.assumed = assumed
    column_map.require("campaign", *(name for name, theirs in named.items() if theirs))
    return column_map
