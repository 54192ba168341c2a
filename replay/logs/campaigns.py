"""The campaigns table: each campaign's budget, and any agent settings of its own."""

from dataclasses import dataclass, field
from typing import Any

import polars as pl

from pacer import AgentConfig
from replay.errors import some_of, warn
from replay.logs.sources import Source, open_table

_LIVE_ONLY = ("flight", "daily_budget", "hold_seconds", "hold_fraction", "memory_seconds", "campaign")
_SETTINGS = (*(name for name in AgentConfig.model_fields if name not in _LIVE_ONLY), "value_per_click")


@dataclass(frozen=True)
class CampaignTable:
    name: str = "the campaigns table"
    settings: dict[str, dict[str, Any]] = field(default_factory=dict)
    """By campaign id. Empty cells are left out."""

    def column(self, setting: str) -> dict[str, Any]:
        return {name: own[setting] for name, own in self.settings.items() if setting in own}


def read_campaigns(source: Source | None) -> CampaignTable:
    if source is None:
        return CampaignTable()
    table = open_table(source, "the campaigns table", numeric=())
    table.require("campaign")
    ids = table.ids("campaign").cast(pl.String)
    table.reject("campaign", ~ids.is_first_distinct(), "is listed twice")
    unknown = [column for column in table.frame.columns if column not in ("campaign", *_SETTINGS)]
    if unknown:
        warn(f"{table.name}: ignoring {some_of(unknown)}. The settings are {', '.join(_SETTINGS)}.")
    columns = {
        name: table.text(name).str.to_lowercase() if name == "algorithm" else table.amounts(name)
        for name in _SETTINGS
        if name in table
    }
    rows = pl.DataFrame({"campaign": ids, **columns}).iter_rows(named=True)
    settings = {
        row.pop("campaign"): {name: cell for name, cell in row.items() if cell is not None} for row in rows
    }
    return CampaignTable(table.name, settings)
