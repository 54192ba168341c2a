"""A log that is too large for memory. It is parsed once, and its batches wait in a temporary file."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from replay.logs import limits
from replay.logs.files.read_ahead import read_ahead
from replay.logs.model import AuctionLog, Floats
from replay.logs.storage.spill import Spilled, SpillFile

Arrays = dict[str, NDArray[Any]]
_FACTS = ("logged_spend", "logged_budgets", "logged_auction", "_lacks", "from_fleet")


class Batches:
    """The arrays of an `AuctionLog`, in parts. Beyond `limits.MEMORY_BYTES` they all go to a temporary file."""

    def __init__(self) -> None:
        self.auctions, self.columns = 0, set[str]()
        self._held: list[Arrays] = []
        self._spilled: list[dict[str, Spilled]] = []
        self._spill_file, self._bytes = SpillFile(), 0

    @property
    def are_spilled(self) -> bool:
        return bool(self._spilled)

    def add(self, arrays: Arrays) -> None:
        self.auctions, self.columns = self.auctions + len(arrays["starts"]) - 1, set(arrays)
        self._held.append(arrays)
        self._bytes += sum(array.nbytes for array in arrays.values())
        # Each batch costs some work for every campaign, so small ones are joined first.
        if self._bytes > limits.MEMORY_BYTES:
            while sum(len(held["value"]) for held in self._held) >= limits.BATCH_ROWS:
                sizes = np.cumsum([len(held["value"]) for held in self._held])
                count = int(np.searchsorted(sizes, limits.BATCH_ROWS)) + 1
                batch, self._held = join(self._held[:count]), self._held[count:]
                self._spilled.append(
                    dict(zip(batch, self._spill_file.put_all(list(batch.values())), strict=True))
                )

    def __iter__(self) -> Iterator[Arrays]:
        for batch in self._spilled:
            yield {name: spilled.mapped() for name, spilled in batch.items()}
        yield from self._held


def join(parts: list[Arrays]) -> Arrays:
    if len(parts) == 1:
        return parts[0]
    offsets = np.cumsum([0, *(len(part["value"]) for part in parts)])
    starts = [part["starts"][:-1] + offset for part, offset in zip(parts, offsets, strict=False)]
    if any("own_floor" in part for part in parts):  # only parts whose floors differ within an auction have it
        parts = [{"own_floor": np.zeros(len(part["value"]))} | part for part in parts]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0] if name != "starts"}
    return joined | {"starts": np.concatenate([*starts, offsets[-1:]])}


@dataclass(frozen=True, eq=False, repr=False)
class LargeLog:
    """Replays as an `AuctionLog` does, with the same results."""

    campaign_ids: tuple[str, ...]
    _batches: Batches
    _rows: NDArray[np.int64]
    logged_spend: Floats | None = None
    logged_budgets: Floats | None = None
    logged_auction: str | None = None
    from_fleet: bool | None = None
    _lacks: Mapping[str, int] | None = None

    @property
    def auctions(self) -> int:
        return self._batches.auctions

    @property
    def rows(self) -> int:
        return int(self._rows.sum())

    @property
    def has_bids(self) -> bool:
        return "bid" in self._batches.columns

    @property
    def has_outcomes(self) -> bool:
        return "won" in self._batches.columns

    def rows_by_campaign(self) -> NDArray[np.int64]:
        return self._rows.copy()

    def batches(self) -> Iterator[AuctionLog]:
        def check(arrays: Arrays) -> AuctionLog:
            batch = AuctionLog(self.campaign_ids, **arrays)  # type: ignore[arg-type]
            _ = batch._columns
            return batch

        return read_ahead(check, self._batches)

    def load(self) -> AuctionLog:
        """The whole log, in memory."""
        # Copies, since a mapping holds a file descriptor and there may be thousands.
        parts = (
            [{name: np.array(array) for name, array in arrays.items()} for arrays in self._batches]
            if self._batches.are_spilled
            else list(self._batches)
        )
        facts = {name: getattr(self, name) for name in _FACTS}
        return AuctionLog(self.campaign_ids, **join(parts), **facts)  # type: ignore[arg-type]

    def to_frame(self) -> pl.DataFrame:
        return self.load().to_frame()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process cannot see the temporary file, so it is sent the whole log."""
        return AuctionLog, (self.campaign_ids, None, None, None), self.load().__getstate__()

    def __repr__(self) -> str:
        return f"<LargeLog: {self.auctions:,} auctions, {self.rows:,} rows, {len(self.campaign_ids):,} campaigns>"
