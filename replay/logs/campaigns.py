"""The campaigns table: each campaign's budget, and any agent settings of its own."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import polars as pl

from pacer import AgentConfig
from pacer._support.text import quote
from pacer.config import BUDGETS
from replay.errors import warn
from replay.logs.cells.twins import respelled

_LIVE_ONLY = ("flight", "campaign")
SETTINGS = (*(name for name in AgentConfig.model_fields if name not in _LIVE_ONLY), "value_per_click")
CAMPAIGN_COLUMNS = ("campaign", *SETTINGS)
FLIGHT_COLUMNS = ("start", "end", "zone", "traffic")
LIVE_COLUMNS = (*FLIGHT_COLUMNS, "state")
IDLE_STATES = ("paused", "retired")


@dataclass(frozen=True)
class CampaignTable:
    name: str = "the campaigns table"
    cells: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema={"campaign": pl.String}))
    """A row for each campaign. A `hold_fraction` of "auto" is an empty cell, and true in the column `automatic`."""
    columns: tuple[str, ...] = ()
    absent: Mapping[str, Collection[str]] = field(default_factory=dict)
    """For a store's table: by column, the campaigns whose rows have no such cell, not even an empty one."""
    key_guessed: bool = False
    key_named: bool = False
    """`--column campaign=` named one of its columns, which the log then need not have."""
    stored: bool = False
    """It is what a store has now. So it lists every campaign, and its settings give way to those that are asked for."""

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
        """If so, a group or a member with none has no flight."""
        return self.stored or any(map(self.has, FLIGHT_COLUMNS))

    def columns_of(self, campaign: str) -> set[str]:
        """Those in which its row has a cell, even an empty one."""
        there = {column for column in self.columns if campaign not in self.absent.get(column, ())}
        return there | self.settings[campaign].keys()

    def renamed(self, names: Mapping[str, str]) -> "CampaignTable":
        cells = self.cells.with_columns(
            pl.col(name).replace(names) for name in ("campaign", "group") if name in self.cells
        )
        absent = {column: {names.get(name, name) for name in own} for column, own in self.absent.items()}
        return replace(self, cells=cells, absent=absent)

    def without(self, settings: Collection[str]) -> "CampaignTable":
        dropped = [*settings, *["automatic"] * ("hold_fraction" in settings)]
        return replace(self, cells=self.cells.drop(set(dropped) - {"campaign"}, strict=False))

    def has(self, setting: str) -> bool:
        return setting in self.cells and self.cells[setting].null_count() < len(self.cells)

    def column(self, setting: str) -> dict[str, Any]:
        return dict(self.cells.select("campaign", setting).drop_nulls().rows()) if self.has(setting) else {}

    def by_any_spelling(self, setting: str) -> dict[str, Any]:
        cells = self.column(setting)
        return {respelled(name): cell for name, cell in cells.items()} | cells

    def spelled_as(self, ids: Sequence[str]) -> "CampaignTable":
        """A spreadsheet or pandas may have saved the ids of the log or of the table as floats."""
        if not (strays := self.not_in(ids)):
            return self
        free = set(ids) - set(self.cells["campaign"])
        names = {name: other for name in strays if (other := respelled(name)) in free}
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
