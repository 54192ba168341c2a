"""Opens a path, a data frame or arrays as a `Table`. The one place that knows how files are laid out."""

import csv
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import polars as pl

from replay.errors import LogError, quote
from replay.logs.table import Table, column_key


class DataFrame(Protocol):
    """A polars or pandas frame."""

    @property
    def columns(self) -> Any: ...
    def __getitem__(self, column: Any, /) -> Any: ...


Source = str | os.PathLike[str] | DataFrame | Mapping[str, Any]

_SEPARATORS = (",", "\t", ";", " ")


def open_table(source: Source, name: str, numeric: Collection[str]) -> Table:
    """`name` stands for data that has no file name. Columns in `numeric` are parsed as they are read."""
    if isinstance(source, str | os.PathLike):
        return _open_file(Path(source), numeric)
    return _with_keys(name, _to_polars(source, name))


def _to_polars(data: DataFrame | Mapping[str, Any], name: str) -> pl.DataFrame:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy().collect()
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        raise LogError(
            f"{name} must be a path, a data frame or a dict of arrays, not a {type(data).__name__}."
        )
    try:
        names = data if isinstance(data, Mapping) else data.columns
        return pl.DataFrame([_to_series(str(column), data[column]) for column in names])
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise LogError(f"{name} is not a table of equal columns: {_first_line(error)}") from error


def _to_series(name: str, cells: Any) -> pl.Series:
    if not hasattr(cells, "isna"):
        return pl.Series(name, cells, strict=False)
    # A pandas column, converted without pyarrow. To pandas a NaN is an empty cell.
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind != "O":
        return pl.Series(name, cells.to_numpy(), nan_to_null=True)
    return pl.Series(name, cells.astype(object).where(cells.notna(), None).tolist(), strict=False)


def _with_keys(name: str, frame: pl.DataFrame) -> Table:
    return Table(name, frame.rename(dict(zip(frame.columns, _keys(name, frame.columns), strict=True))))


def _keys(name: str, header: Sequence[str]) -> list[str]:
    keys = [column_key(column) or f"column_{number}" for number, column in enumerate(header, 1)]
    for key in keys:
        if keys.count(key) > 1:
            raise LogError(f"{name} has more than one column {quote(key)}. Rename or remove one.")
    return keys


def _open_file(path: Path, numeric: Collection[str]) -> Table:
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        if head.startswith(b"PAR1"):
            return _with_keys(str(path), pl.read_parquet(path.absolute(), glob=False))
        if b"\0" in head:
            raise LogError(f"{path} is neither UTF-8 text nor Parquet. If it is UTF-16, save it as UTF-8.")
        return _open_text(path, numeric)
    except OSError as error:
        raise LogError(f"Cannot read {path}: {error.strerror or error}.") from error
    except UnicodeDecodeError as error:
        raise LogError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except (pl.exceptions.PolarsError, csv.Error) as error:
        raise LogError(f"Cannot read {path}: {_first_line(error)}") from error


def _open_text(path: Path, numeric: Collection[str]) -> Table:
    with path.open(encoding="utf-8-sig") as file:
        skipped, line = next(((number, line) for number, line in enumerate(file) if line.strip()), (0, ""))
    if not line:
        raise LogError(f"{path} is empty.")
    separator = next((separator for separator in _SEPARATORS if separator in line.strip()), ",")
    first = next(csv.reader([line], delimiter=separator))
    has_header = not all(_is_number(cell) for cell in first if cell)
    keys = _keys(str(path), first if has_header else [""] * len(first))

    def read(floats: Collection[str]) -> pl.DataFrame:
        schema = {key: pl.Float64 if key in floats else pl.String for key in keys}
        return pl.read_csv(
            path.absolute(),
            separator=separator,
            has_header=False,
            skip_lines=skipped + has_header,
            schema=schema,
            glob=False,
            raise_if_empty=False,
        )

    try:
        frame = read(numeric)
    except pl.exceptions.ComputeError:
        # Some cell is not a plain number, or some row is too long. Find which.
        for number, cells in _records(path, separator):
            if len(cells) > len(keys):
                raise LogError(
                    f"{path}, line {number:,}: {len(cells)} cells where the first line has {len(keys)}."
                ) from None
        frame = read(())
    if frame[keys[0]].has_nulls():
        frame = frame.filter(~pl.all_horizontal(pl.all().is_null()))
    return Table(str(path), frame, partial(_line_of, path, separator, has_header))


def _records(path: Path, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with its line number."""
    with path.open(encoding="utf-8-sig", newline="") as file:
        reader = csv.reader(file, delimiter=separator)
        yield from ((reader.line_num, cells) for cells in reader if any(cells))


def _line_of(path: Path, separator: str, has_header: bool, row: int) -> str:
    number, _ = next(islice(_records(path, separator), row + has_header, None), (row + 1 + has_header, None))
    return f"line {number:,}"


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
