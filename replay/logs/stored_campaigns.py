"""A budget store's campaigns and groups, as a campaigns table."""

from contextlib import closing
from typing import Any

import polars as pl

from pacer import AgentConfig
from pacer.errors import StoreError
from pacer.shared.ancestry import books_of
from pacer.shared.catalogue import campaigns_in
from pacer.shared.history import state_of
from pacer.shared.stores import open_store
from replay.errors import LogError
from replay.logs.campaigns import SETTINGS, CampaignTable

_NAME = "the store"  # its URL may hold a password


def is_url(source: object) -> bool:
    return isinstance(source, str) and "://" in source


def read_store(url: str) -> CampaignTable:
    """A setting at its default is an empty cell. It only reads."""
    try:
        with closing(open_store(url, access="read")) as store:
            found = books_of(store, campaigns_in(store))
    except StoreError as error:
        raise LogError(f"Cannot read the campaigns: {error}") from error
    if not found:
        raise LogError("The store has no campaigns. Make them with pacer apply.")
    rows = [
        {"campaign": name, "state": state_of(books), **_cells(books.planner.config)}
        for name, books in found.items()
    ]
    cells = pl.DataFrame(rows, infer_schema_length=None)
    return CampaignTable(_NAME, cells, tuple(cells.columns), stored=True)


def _cells(config: AgentConfig) -> dict[str, Any]:
    cells = {
        name: cell
        for name, cell in config
        if name in SETTINGS and cell != AgentConfig.model_fields[name].default
    }
    if config.hold_fraction == "auto":
        cells |= {"hold_fraction": None, "automatic": True}
    if (flight := config.flight) is not None:
        traffic = " ".join(map(repr, flight.traffic)) if isinstance(flight.traffic, tuple) else flight.traffic
        cells |= {"start": flight.start.isoformat(), "end": flight.end and flight.end.isoformat()}
        cells |= {"zone": getattr(flight.start.tzinfo, "key", None), "traffic": traffic}
    return cells
