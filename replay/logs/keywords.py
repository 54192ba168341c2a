"""Reading options as keywords. `make keywords` writes this from options.py: do not edit it."""

from collections.abc import Mapping, Sequence
from typing import TypedDict


class ReadKeywords(TypedDict, total=False):
    """For every call that reads a log."""

    format: str | None
    columns: Mapping[str, str] | None
    header: Sequence[str] | None
    units: Mapping[str, str] | None
    value_per_click: float | None
    skip_bad_rows: bool | None
    timezone: str | None
    date_order: str | None
    decimal: str | None
    encoding: str | None
    separator: str | None
