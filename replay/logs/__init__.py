"""Reads any log into one `AuctionLog`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from replay.errors import LogError, SettingsError, quote, some_of
from replay.logs import ipinyou, native
from replay.logs.model import AuctionLog
from replay.logs.sources import Source, open_table

LogSource = Source | NDArray[Any]

# Each format is a module with `recognises(table)` and `read(table, click_values)`.
_FORMATS = {"native": native, "ipinyou": ipinyou}


def read_log(
    source: LogSource, *, value_per_click: float | None = None, format: str | None = None
) -> AuctionLog:
    """Read a file, a polars or pandas frame, a dict of columns, or an auctions × campaigns array of values."""
    return read_with(source, native.ClickValues(value_per_click), format)


def read_with(source: LogSource, click_values: native.ClickValues, format: str | None) -> AuctionLog:
    if format is not None and format not in _FORMATS:
        raise SettingsError(f"No format {quote(format)}. Choose from {', '.join(_FORMATS)}.")
    table = open_table(
        _columns_of(source) if isinstance(source, np.ndarray) else source, "the log", native.NUMERIC
    )
    for name, reader in _FORMATS.items():
        if format in (None, name) and reader.recognises(table):
            log: AuctionLog = reader.read(table, click_values)
            return log
    raise LogError(
        f"{table.name} is not a log in {'any known' if format is None else 'the ' + format} format. "
        f"Its columns are {some_of(table.frame.columns, limit=12)}; a native log has auction, campaign and value."
    )


def _columns_of(values: NDArray[Any]) -> dict[str, Any]:
    if values.dtype.names:
        return {name: values[name] for name in values.dtype.names}
    if values.ndim != 2:
        raise LogError(f"An array of values has the shape (auctions, campaigns), not {values.shape}.")
    auction, campaign = np.indices(values.shape, np.int32)
    return {"auction": auction.ravel(), "campaign": campaign.ravel(), "value": values.ravel()}
