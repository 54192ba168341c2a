"""How to read a log. These are keywords of `read_log`, `run` and the studies, and options of the commands."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, Self

import polars as pl

from pacer._support.text import quote
from pacer._support.zones import zone_key
from pacer.config import BUDGETS
from replay.errors import SettingsError

PER_UNIT = {"cpm": 1e3, "micros": 1e6, "cpm-micros": 1e9, "nanos": 1e9, "cents": 1e2, "plain": 1.0}
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
SERIAL_DAYS = "excel"
MONEY = ("value", "bid", "market_price", "floor", *BUDGETS, "max_bid", "spend")

EACH_ROW, EACH_FILE = "@row", "@file"


@dataclass(frozen=True)
class ReadOptions:
    """docs/reading.md describes each."""

    format: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    header: Sequence[str] | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    value_per_click: float | None = None
    skip_bad_rows: bool = False
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    separator: str | None = None

    @classmethod
    def take(cls, keywords: dict[str, Any]) -> Self:
        """Removes the reading options from `keywords`. None stands for an option's default."""
        taken = {option.name: keywords.pop(option.name, None) for option in fields(cls)}
        return cls(**{name: option for name, option in taken.items() if option is not None})

    def __post_init__(self) -> None:
        worth: Any = self.value_per_click
        if worth is not None and not (isinstance(worth, Real) and 0 <= float(worth) <= 1e100):
            raise SettingsError(f"The value per click must be a finite number, 0 or more, not {worth}.")
        for name, pairs in (("columns", self.columns), ("units", self.units)):
            if not isinstance(pairs, Mapping) or not all(isinstance(text, str) for text in pairs.values()):
                raise SettingsError(f"{name} takes a dict from our names to text, not {quote(pairs)}.")
        if isinstance(self.header, str):
            raise SettingsError("header takes a list of names, one for each column.")
        for ours, theirs in self.columns.items():
            if {EACH_ROW: "auction", EACH_FILE: "campaign"}.get(theirs, ours) != ours:
                raise SettingsError(f"Only auction can be {EACH_ROW}, and only campaign can be {EACH_FILE}.")
        for column, unit in self.units.items():
            check_choice("column with a unit", column, (*MONEY, "time"))
            check_choice(
                f"unit for {column}", unit, (*PER_SECOND, SERIAL_DAYS) if column == "time" else PER_UNIT
            )
        if self.separator is not None and not re.fullmatch(
            r'[^\w"\r\n\0.\x80-\U0010ffff]', str(self.separator)
        ):
            raise SettingsError(
                f"The separator is one ASCII sign, such as ; or ~, not {quote(self.separator)}."
            )
        check_choice("date order", self.date_order, ("dmy", "mdy"))
        check_choice("decimal mark", self.decimal, (".", ","))
        try:
            b"\n".decode(self.encoding or "utf-8", "ignore")
        except (LookupError, ValueError):
            raise SettingsError(
                f"No encoding {quote(self.encoding)}. Try one such as cp1252 or gbk."
            ) from None
        try:
            if self.timezone is not None:
                object.__setattr__(self, "timezone", zone_key(self.timezone))
                pl.Series(dtype=pl.Datetime).dt.replace_time_zone(self.timezone)  # it has a list of its own
        except (KeyError, ValueError, OSError, TypeError, AttributeError, pl.exceptions.PolarsError):
            raise SettingsError(
                f"No time zone {quote(self.timezone)}. Try one such as Europe/Paris."
            ) from None


def check_choice(what: str, choice: str | None, choices: Collection[str]) -> None:
    if choice is not None and choice not in choices:
        raise SettingsError(f"No {what} {quote(choice)}. Choose from {', '.join(map(quote, choices))}.")
