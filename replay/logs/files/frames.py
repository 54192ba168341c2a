"""Input whose columns have types: data frames, arrays, Parquet and Arrow."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from replay.errors import LogError
from replay.logs import limits
from replay.logs.files.raw_table import Chunk, RawTable, first_line
from replay.logs.files.read_ahead import read_ahead
from replay.logs.files.streams import File


def _leaves(schema: Mapping[str, Any], within: pl.Expr | None = None) -> Iterator[tuple[str, pl.Expr]]:
    """Each column. A struct's fields are columns too, with a dot in their names."""
    for index, (name, dtype) in enumerate(schema.items()):
        cells = pl.nth(index) if within is None else within.struct[index]
        if isinstance(dtype, pl.Struct):
            yield from ((f"{name}.{inner}", leaf) for inner, leaf in _leaves(dtype.to_schema(), cells))
        else:
            yield name, cells


class Frame(RawTable):
    line_word, kind = "row", "a data frame"

    def __init__(self, name: str, frame: pl.DataFrame, header: list[str] | None = None) -> None:
        self._frame, self._columns = frame, list(_leaves(frame.schema))
        self.name, self.header = name, header or [name for name, _ in self._columns]

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        frame = self._frame.select(self._columns[index][1].alias(str(index)) for index in wanted)
        for first in range(0, len(frame), limits.BATCH_ROWS):
            yield Chunk(frame.slice(first, limits.BATCH_ROWS), first + 1)


class _Columnar(RawTable):
    line_word = "row"

    def __init__(self, file: File) -> None:
        self.name, self._file = file.name, file  # an unpacked copy lasts only as long as `file`
        with self._reading():
            self._scan = self._open(file.unpacked())
            self.schema = self._scan.collect_schema()
            self._columns = list(_leaves(self.schema))
            self.header = [name for name, _ in self._columns]
            self.rows: int = self._scan.select(pl.len()).collect().item()

    @abstractmethod
    def _open(self, path: Path) -> pl.LazyFrame: ...

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        scan = self._scan.select(self._columns[index][1].alias(str(index)) for index in wanted)

        def read(first: int) -> Chunk:
            with self._reading():
                return Chunk(scan.slice(first, limits.BATCH_ROWS).collect(), first + 1)

        return read_ahead(read, range(0, self.rows, limits.BATCH_ROWS))

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise LogError(f"Cannot read {self.name}, which may be cut off: {first_line(error)}.") from error


class Parquet(_Columnar):
    kind = "Parquet"

    def _open(self, path: Path) -> pl.LazyFrame:
        with path.open("rb") as stream:
            self.metadata = pl.read_parquet_metadata(stream)
        return pl.scan_parquet(path, glob=False, hive_partitioning=False)


class Arrow(_Columnar):
    kind = "Arrow"

    def _open(self, path: Path) -> pl.LazyFrame:
        return pl.scan_ipc(path, glob=False, hive_partitioning=False)


def open_frame(data: Any, name: str) -> Frame:
    if isinstance(data, np.ndarray):
        data = _columns_of(data)
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return Frame(name, data.lazy().collect())
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        raise LogError(
            f"{name} must be a path, a data frame or a dict of arrays, not a {type(data).__name__}."
        )
    try:
        columns = _named_columns(data)
        frame = pl.DataFrame([_to_series(str(at), cells) for at, (_, cells) in enumerate(columns)])
        flat = not any(isinstance(dtype, pl.Struct) for dtype in frame.dtypes)
        header = [str(column) for column, _ in columns]
        return (
            Frame(name, frame, header)
            if flat
            else Frame(name, frame.rename(dict(zip(frame.columns, header, strict=True))))
        )
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise LogError(f"{name} is not a table of equal columns: {first_line(error)}.") from error


def _named_columns(data: Any) -> list[tuple[Any, Any]]:
    """A pandas frame may repeat a name, and the named levels of its index are columns too."""
    if not hasattr(data, "iloc"):
        return [(name, data[name]) for name in (data if isinstance(data, Mapping) else data.columns)]
    levels = [name for name in data.index.names if name is not None and name not in list(data.columns)]
    return [*((name, data.index.get_level_values(name).to_series()) for name in levels), *data.items()]


def _columns_of(values: NDArray[Any]) -> dict[str, Any]:
    if values.dtype.names:
        return {name: values[name] for name in values.dtype.names}
    if values.ndim != 2:
        raise LogError(f"An array of values has the shape (auctions, campaigns), not {values.shape}.")
    auction, campaign = np.indices(values.shape, np.int32)
    return {"auction": auction.ravel(), "campaign": campaign.ravel(), "value": values.ravel()}


def _to_series(name: str, cells: Any) -> pl.Series:
    if not hasattr(cells, "isna"):
        return pl.Series(name, cells, strict=False)
    # A pandas column, converted without pyarrow. To pandas a NaN is an empty cell.
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind != "O":
        array = cells.to_numpy()
        if array.dtype == "datetime64[s]":  # a unit that polars lacks
            array = array.astype("datetime64[ms]")
        return pl.Series(name, array, nan_to_null=True)
    return pl.Series(name, cells.astype(object).where(cells.notna(), None).tolist(), strict=False)
