"""Input whose columns have types: data frames, arrays and Parquet."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from replay.errors import LogError
from replay.logs import limits
from replay.logs.files.raw_table import Chunk, RawTable, first_line
from replay.logs.files.read_ahead import read_ahead
from replay.logs.files.streams import File


class Frame(RawTable):
    line_word = "row"

    def __init__(self, name: str, frame: pl.DataFrame, kind: str = "a data frame") -> None:
        self.name, self.kind, self.header, self._frame = name, kind, frame.columns, frame

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        frame = self._frame.select(pl.nth(index).alias(str(index)) for index in wanted)
        for first in range(0, len(frame), limits.BATCH_ROWS):
            yield Chunk(frame.slice(first, limits.BATCH_ROWS), first + 1)


class Parquet(RawTable):
    kind, line_word = "Parquet", "row"

    def __init__(self, file: File) -> None:
        self.name, self._file = file.name, file
        with self._reading(), file.unpacked().open("rb") as stream:
            self.metadata = pl.read_parquet_metadata(stream)
            self._scan = pl.scan_parquet(file.unpacked(), glob=False, hive_partitioning=False)
            self.schema = self._scan.collect_schema()
            self.header = self.schema.names()
            self.rows: int = self._scan.select(pl.len()).collect().item()

    def chunks(self, wanted: Collection[int], floats: Collection[int]) -> Iterator[Chunk]:
        scan = self._scan.select(pl.nth(index).alias(str(index)) for index in wanted)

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
        names = data if isinstance(data, Mapping) else data.columns
        return Frame(name, pl.DataFrame([_to_series(str(column), data[column]) for column in names]))
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise LogError(f"{name} is not a table of equal columns: {first_line(error)}.") from error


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
        return pl.Series(name, cells.to_numpy(), nan_to_null=True)
    return pl.Series(name, cells.astype(object).where(cells.notna(), None).tolist(), strict=False)
