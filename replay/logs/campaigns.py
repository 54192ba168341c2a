"""The campaigns table: each campaign's budget, and any agent settings of its own."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import polars as pl

from pacer import AgentConfig
from pacer._support.spelling import did_you_mean
from pacer._support.text import quote, some_of
from pacer.config import BUDGETS
from replay.errors import LogError, warn
from replay.logs import limits
from replay.logs.cells import times
from replay.logs.cells.assuming import assume
from replay.logs.cells.cell_reader import CellReader, unguarded_names
from replay.logs.cells.column_map import ColumnMap, find_columns
from replay.logs.cells.names import TABLE_NAMES, all_names
from replay.logs.files import open_table
from replay.logs.findings import Findings
from replay.logs.options import ReadOptions
from replay.logs.sources import Source

_LIVE_ONLY = ("flight", "campaign")
_SETTINGS = (*(name for name in AgentConfig.model_fields if name not in _LIVE_ONLY), "value_per_click")
_WORDS = ("algorithm", "bid_shading", "group")
_SWITCHES = [name for name, setting in AgentConfig.model_fields.items() if setting.annotation is bool]
CAMPAIGN_COLUMNS = ("campaign", *_SETTINGS)
FLIGHT_COLUMNS = ("start", "end", "zone", "traffic")
LIVE_COLUMNS = (*FLIGHT_COLUMNS, "state")


@dataclass(frozen=True)
class CampaignTable:
    name: str = "the campaigns table"
    cells: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema={"campaign": pl.String}))
    """A row for each campaign. A `hold_fraction` of "auto" is an empty cell, and true in the column `automatic`."""
    columns: tuple[str, ...] = ()
    key_named: bool = False
    """`--column campaign=` named one of its columns, which the log then need not have."""

    @cached_property
    def settings(self) -> dict[str, dict[str, Any]]:
        """By campaign id. It is slow for a large table."""
        return {row.pop("campaign"): settings_in(row) for row in self.cells.iter_rows(named=True)}

    @cached_property
    def group_names(self) -> frozenset[str]:
        """The rows that say that they are groups, and the names that any row gives as its group."""
        marked = (name for name, cell in self.column("is_group").items() if cell)
        return frozenset([*marked, *self.column("group").values()])

    @property
    def has_dates(self) -> bool:
        return any(map(self.has, FLIGHT_COLUMNS))

    def has(self, setting: str) -> bool:
        return setting in self.cells and self.cells[setting].null_count() < len(self.cells)

    def column(self, setting: str) -> dict[str, Any]:
        return dict(self.cells.select("campaign", setting).drop_nulls().rows()) if self.has(setting) else {}

    def by_any_spelling(self, setting: str) -> dict[str, Any]:
        cells = self.column(setting)
        return {_respelled(name): cell for name, cell in cells.items()} | cells

    def spelled_as(self, ids: Sequence[str]) -> "CampaignTable":
        """A spreadsheet or pandas may have saved the ids of the log or of the table as floats."""
        if not (strays := self.not_in(ids)):
            return self
        free = set(ids) - set(self.cells["campaign"])
        names = {name: other for name in strays if (other := _respelled(name)) in free}
        if names:
            warn(
                f"{self.name}: taking ids such as {quote(next(iter(names)))} for {quote(next(iter(names.values())))}."
            )
        return replace(self, cells=self.cells.with_columns(pl.col("campaign").replace(names)))

    def not_in(self, ids: Sequence[str] | pl.Series) -> list[str]:
        listed, known = self.cells["campaign"], pl.Series(ids, dtype=pl.String)
        return [] if listed.equals(known) else listed.filter(~listed.is_in(known.implode())).to_list()

    def rows_for(self, ids: pl.Series) -> pl.DataFrame:
        """In that order, with empty rows for those that it lacks."""
        if self.cells["campaign"].equals(ids):
            return self.cells
        return ids.to_frame("campaign").join(self.cells, "campaign", "left", maintain_order="left")


def settings_in(row: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a row of `CampaignTable.cells`, without the empty ones."""
    settings = {name: cell for name, cell in row.items() if cell is not None}
    return settings | {"hold_fraction": "auto"} if settings.pop("automatic", False) else settings


NO_TABLE = CampaignTable()


def scale_budgets(settings: Mapping[str, Any], scale: float) -> dict[str, Any]:
    return {name: cell * scale if name in BUDGETS and cell else cell for name, cell in settings.items()}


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
    parts: list[pl.DataFrame] = []
    listed = pl.Series("campaign", [], pl.String)
    for chunk in column_map.chunks():
        reader = CellReader(column_map, chunk, findings)
        ids = reader.ids("campaign", repeats=False).cast(pl.String)
        if pl.concat([listed, ids.alias("campaign")]).hash().n_unique() < len(listed) + len(
            ids
        ):  # a quick look first
            twice = ids.is_not_null() & (~ids.is_first_distinct() | ids.is_in(listed.implode()))
            reader.stop("campaign", twice, "is listed twice. Remove one of its rows")
        automatic = reader.set_aside("hold_fraction", "auto") if "hold_fraction" in reader else False
        columns = {
            name: _read_setting(reader, name) for name in (*_SETTINGS, *LIVE_COLUMNS) if name in reader
        }
        part = pl.DataFrame({"campaign": ids, **columns}).with_columns(automatic=automatic)
        part = reader.good_rows(part.with_columns(automatic=pl.when("automatic").then(True)), needs_all=live)
        parts.append(part.with_columns(campaign=unguarded_names(part["campaign"])))
        listed = pl.concat([listed, parts[-1]["campaign"]])
        if len(listed) > limits.CAMPAIGNS:
            raise LogError(f"{column_map.name} has more campaigns than the limit of {limits.CAMPAIGNS:,}.")
    cells = pl.concat(parts, how="vertical_relaxed") if parts else NO_TABLE.cells
    if not cells["campaign"].str.contains("^[0-9A-Za-z]").all():  # a guarded id may have become another's
        cells = cells.unique("campaign", keep="last", maintain_order=True)
    if _ends_in_totals(cells):
        findings.note(f"the row {quote(cells['campaign'][-1])} adds up the others, and was left out.")
        cells = cells.head(-1)
    for remark in (*column_map.assumed, *column_map.raw.remarks()):
        findings.note(remark)
    findings.warn(column_map.name)
    if cells.is_empty():
        raise LogError(f"{column_map.name} has no rows.")
    if live and (unknown := column_map.ignored()):
        hint = did_you_mean(unknown[0], (*CAMPAIGN_COLUMNS, *LIVE_COLUMNS))
        raise LogError(f"{column_map.name} has a column {quote(unknown[0])}, which is no setting.{hint}")
    if unknown := column_map.ignored():
        warn(f"{column_map.name}: ignoring {some_of(unknown)}. The settings are {', '.join(_SETTINGS)}.")
    key_named = bool(
        options and options.columns.get("campaign") == column_map.options.columns.get("campaign", "")
    )
    return CampaignTable(column_map.name, cells, tuple(column_map.positions), key_named)


def _ends_in_totals(cells: pl.DataFrame) -> bool:
    if len(cells) < 2 or not re.fullmatch(r"(?i)(grand )?totals?:?", cells["campaign"][-1]):
        return False
    amounts = [cells[name] for name in BUDGETS if name in cells]
    return any(own[-1] is not None and math.isclose(own[-1], own[:-1].sum(), rel_tol=1e-3) for own in amounts)


def _read_setting(reader: CellReader, name: str) -> pl.Series:
    if name == "group":
        return unguarded_names(reader.ids(name, required=False).cast(pl.String))
    if name in (*_WORDS, "state", "traffic"):
        return reader.text(name).str.to_lowercase()
    if name in ("start", "end"):
        return _read_dates(reader, name)
    if name in LIVE_COLUMNS:
        return reader.text(name)
    if name == "pace":
        hurried = reader.set_aside(name, "inf", "asap")
        return pl.select(pl.when(hurried).then(math.inf).otherwise(reader.amounts(name))).to_series()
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
