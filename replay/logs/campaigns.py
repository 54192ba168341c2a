"""The campaigns table: each campaign's budget, and any agent settings of its own."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from pacer import AgentConfig
from pacer._spelling import did_you_mean
from replay.errors import LogError, quote, some_of, warn
from replay.logs import limits
from replay.logs.cells.cell_reader import CellReader
from replay.logs.cells.column_map import ColumnMap
from replay.logs.files import open_table
from replay.logs.files.raw_table import column_key
from replay.logs.findings import Findings
from replay.logs.options import ReadOptions
from replay.logs.sources import Source

_LIVE_ONLY = ("flight", "campaign")
_SETTINGS = (*(name for name in AgentConfig.model_fields if name not in _LIVE_ONLY), "value_per_click")
_SWITCHES = [name for name, setting in AgentConfig.model_fields.items() if setting.annotation is bool]
CAMPAIGN_COLUMNS = ("campaign", *_SETTINGS)
LIVE_COLUMNS = ("start", "end", "zone", "traffic", "state")


@dataclass(frozen=True)
class CampaignTable:
    name: str = "the campaigns table"
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By campaign id. Empty cells are left out."""
    columns: tuple[str, ...] = ()

    def column(self, setting: str) -> dict[str, Any]:
        return {name: own[setting] for name, own in self.settings.items() if setting in own}


def read_campaigns(
    source: Source | None, options: ReadOptions | None = None, live: bool = False
) -> CampaignTable:
    """A `live` table is for a store. It may have `LIVE_COLUMNS`, and an unknown column is an error."""
    if source is None:
        return CampaignTable()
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
            campaign = row.pop("campaign")
            if row.pop("automatic"):
                row["hold_fraction"] = "auto"
            settings[campaign] = {name: cell for name, cell in row.items() if cell is not None}
        if len(settings) > limits.CAMPAIGNS:
            raise LogError(f"{column_map.name} has more campaigns than the limit of {limits.CAMPAIGNS:,}.")
    for remark in column_map.raw.remarks():
        findings.count(remark, 1)
    findings.warn(column_map.name)
    if not settings:
        raise LogError(f"{column_map.name} has no rows.")
    if live and (unknown := column_map.ignored()):
        hint = did_you_mean(unknown[0], (*CAMPAIGN_COLUMNS, *LIVE_COLUMNS))
        raise LogError(f"{column_map.name} has a column {quote(unknown[0])}, which is no setting.{hint}")
    if unknown := column_map.ignored():
        warn(f"{column_map.name}: ignoring {some_of(unknown)}. The settings are {', '.join(_SETTINGS)}.")
    return CampaignTable(column_map.name, settings, tuple(column_map.positions))


def _read_setting(reader: CellReader, name: str) -> pl.Series:
    if name in ("algorithm", "state", "traffic"):
        return reader.text(name).str.to_lowercase()
    if name in LIVE_COLUMNS:
        return reader.text(name)
    return reader.numbers(name, words=True) if name in _SWITCHES else reader.amounts(name)


def _map_columns(source: Source, options: ReadOptions, live: bool) -> ColumnMap:
    named = {ours: theirs for ours, theirs in options.columns.items() if ours in CAMPAIGN_COLUMNS}
    raw = open_table(
        source, "the campaigns table", {*CAMPAIGN_COLUMNS, *LIVE_COLUMNS, *named.values()}, options.encoding
    )
    if not raw.header:
        raise LogError(f"{raw.name} has no header. Put one above its rows, such as campaign,budget.")
    raw.allows_short_rows = True  # people who type a table leave off its last empty cells
    # The log may call its campaigns by another name than this table does.
    if column_key(named.get("campaign", "")) not in {column_key(name) for name in raw.header if name}:
        named.pop("campaign", None)
    numeric = set(_SETTINGS) - {"algorithm"}
    column_map = ColumnMap(
        raw,
        raw.header,
        {name: name for name in (*CAMPAIGN_COLUMNS, *LIVE_COLUMNS * live)} | named,
        numeric,
        options,
    )
    column_map.require("campaign", *(ours for ours, theirs in named.items() if theirs))
    return column_map
