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
            starts = batch.starts[first : last + 1]
            campaign = batch.campaign[starts[0] : starts[-1]]
            self._rows += np.bincount(campaign, kept.repeat(np.diff(starts)), len(self._rows)).astype(
                np.int64
            )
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
    firsts = batch.starts[auctions]
    sizes = batch.starts[auctions + 1] - firsts
    starts = np.concatenate([[0], np.cumsum(sizes)])
    rows = np.arange(starts[-1])
    rows += (firsts - starts[:-1]).repeat(sizes)

    def pick(index: NDArray[Any], *names: str) -> dict[str, Any]:
        return {name: column.take(index) for name in names if (column := getattr(batch, name)) is not None}

    columns = pick(rows, "campaign", "value", "bid", "click", "own_floor") | pick(
        auctions, "market_price", "floor", "time", "known_from"
    )
    if "time" in columns:
        columns["time"] += later_seconds
    return replace(batch, starts=starts, logged_spend=None, **columns)
