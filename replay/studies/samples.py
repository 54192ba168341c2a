"""Subsamples, splits and lengthened logs. Each is drawn anew from its seed, batch by batch, whenever it is read."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from replay.errors import SettingsError
from replay.logs.model import AuctionLog, Log

_BATCH_ROWS = 2_000_000


class Sample:
    """`passes` passes over `base`. In each, an auction draws from [0, 1), and is kept if that falls in `window`.

    So two samples with one seed and windows that do not meet have no auction in common.
    """

    logged_spend = None

    def __init__(
        self, base: Log, seed: tuple[int, ...], window: tuple[float, float], passes: int = 1
    ) -> None:
        self._base, self._window, self._passes = base, window, passes
        self.seed, self.campaign_ids, self.has_bids = seed, base.campaign_ids, base.has_bids
        self._held: list[AuctionLog] | None = None
        self._count()
        if not self.auctions:
            raise SettingsError(
                f"The log has too few auctions to sample: one draw kept none of its {base.auctions:,}."
            )

    def rows_by_campaign(self) -> NDArray[np.int64]:
        return self._rows

    def batches(self) -> Iterator[AuctionLog]:
        if self._rows.sum() > _BATCH_ROWS:
            return self._draw()
        # Bounding welfare reads a log dozens of times, so one batch's worth of rows is drawn only once.
        if self._held is None:
            self._held = list(self._draw())
        return iter(self._held)

    def _generator(self, pass_: int) -> np.random.Generator:
        return np.random.default_rng([*self.seed, pass_])

    def _keeps(self, generator: np.random.Generator, auctions: int) -> NDArray[np.bool_]:
        draws = generator.random(auctions)
        return (self._window[0] <= draws) & (draws < self._window[1])

    def _count(self) -> None:
        """Sizes the sample in one reading of the base, however many passes it has."""
        generators = [self._generator(pass_) for pass_ in range(self._passes)]
        self.auctions, self._rows = 0, np.zeros(len(self.campaign_ids), np.int64)
        times: list[float] = []
        for batch, first, last in _pieces(self._base):
            kept = np.zeros(last - first, np.int64)
            for generator in generators:
                kept += self._keeps(generator, last - first)
            batch._columns.count_kept(first, kept, self._rows)
            self.auctions += int(kept.sum())
            if batch.time is not None:
                times += [batch.time[first], batch.time[last - 1]]
        self._pass_seconds = max(times) - min(times) if times else 0.0

    def _draw(self) -> Iterator[AuctionLog]:
        for pass_ in range(self._passes):
            generator = self._generator(pass_)
            for batch, first, last in _pieces(self._base):
                kept = first + np.flatnonzero(self._keeps(generator, last - first))
                if len(kept):
                    yield _take(batch, kept, pass_ * self._pass_seconds)


def _pieces(log: Log) -> Iterator[tuple[AuctionLog, int, int]]:
    """Ranges of auctions, each of about `_BATCH_ROWS` rows at most."""
    for batch in log.batches():
        first = 0
        while first < batch.auctions:
            fits = int(np.searchsorted(batch.starts, batch.starts[first] + _BATCH_ROWS, "right")) - 1
            last = max(fits, first + 1)
            yield batch, first, last
            first = last


def _take(batch: AuctionLog, auctions: NDArray[np.intp], later_seconds: float) -> AuctionLog:
    starts = np.concatenate([[0], np.cumsum(batch.starts[auctions + 1] - batch.starts[auctions])])

    def present(*names: str) -> dict[str, Any]:
        return {name: column for name in names if (column := getattr(batch, name)) is not None}

    columns: dict[str, Any] = {
        name: batch._columns.rows_of(auctions, column)
        for name, column in present("campaign", "value", "bid", "click", "own_floor").items()
    } | {
        name: column.take(auctions)
        for name, column in present("market_price", "floor", "time", "known_from").items()
    }
    if "time" in columns:
        columns["time"] += later_seconds
    return replace(batch, starts=starts, logged_spend=None, **columns)
