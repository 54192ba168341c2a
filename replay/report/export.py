"""Results as CSV for spreadsheets, or as Parquet for programs."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Protocol

import polars as pl
import polars.selectors as cs

from replay.errors import SettingsError
from replay.logs.storage.writer import writing
from replay.results import MarketResult, ReplayResult

# Some spreadsheets skip blanks before a formula, and East Asian ones accept its full-width signs.
_FORMULA = r"^([\t\r\n]|[\s\p{Cc}\p{Cf}]*[=+\-@＝＋－＠])"
_NEGATIVE_NUMBER = r"^-[0-9]+(\.[0-9]+)?$"


class Tabular(Protocol):
    def tables(self) -> Mapping[str, pl.DataFrame]:
        """The tables by name, the main one first."""


def export_result(result: ReplayResult | Tabular, path: str | os.PathLike[str]) -> list[Path]:
    """Write the main table to `path` and the others beside it, as `stem.<table>.suffix`. Returns the paths."""
    path = Path(path)
    check_suffix(path)
    tables = _replay_tables(result) if isinstance(result, ReplayResult) else result.tables()
    paths = [path, *(path.with_name(f"{path.stem}.{name}{path.suffix}") for name in list(tables)[1:])]
    # No file is replaced until all are written, so a full disk cannot leave the tables of two runs.
    with ExitStack() as stack:
        for target, table in zip(paths, tables.values(), strict=True):
            if target.is_dir():
                raise SettingsError(f"Cannot write {target}: it is a folder.")
            with stack.enter_context(writing(target)).open("wb") as file:
                if path.suffix.lower() == ".csv":
                    # Without the byte order mark, Excel reads UTF-8 in the local code page.
                    _for_spreadsheets(table).write_csv(file, include_bom=True, quote_style="non_numeric")
                else:
                    table.write_parquet(file)
    return paths


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise SettingsError(f"Cannot tell what to export to {path}. End its name with .csv or .parquet.")


def may_write(export: Path, other: Path) -> bool:
    """Whether `other` is named like one of the tables that go beside `export`."""
    name, stem, suffix = other.name.casefold(), export.stem.casefold(), export.suffix.casefold()
    return name.startswith(f"{stem}.") and name.removeprefix(f"{stem}.").endswith(suffix)


def _replay_tables(result: ReplayResult) -> dict[str, pl.DataFrame]:
    return {"campaigns": result.campaigns, "trace": result.trace, "market": _market_table(result.market)}


def _market_table(market: MarketResult) -> pl.DataFrame:
    row = asdict(market)
    row |= {f"optimal_welfare_{end}": bound for end, bound in row.pop("optimal_welfare").items()}
    return pl.DataFrame([row | {"slots": list(market.slots)}])


def _for_spreadsheets(table: pl.DataFrame) -> pl.DataFrame:
    """Flat cells, with an apostrophe before any text that a spreadsheet would run."""
    flat = table.with_columns(
        cs.list().cast(pl.List(pl.String)).list.join(","), (cs.categorical() | cs.enum()).cast(pl.String)
    )
    text = cs.string()
    runs = text.str.contains(_FORMULA) & ~text.str.contains(_NEGATIVE_NUMBER)
    return flat.with_columns(pl.when(runs).then("'" + text).otherwise(text).name.keep())
