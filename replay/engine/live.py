"""One run of live accounts over a log: its changes of budget, and its use of a second core."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from pacer._support.machine import usable_cores
from replay.auction import Auction
from replay.engine._chosen import AUCTIONS_IN_SIGHT
from replay.engine._live import LiveEngine
from replay.engine.configs import Configs
from replay.logs.model import AuctionLog, Floats, Log

_LEAST_WINDOW_ROWS = 256  # in one bill delay. With fewer, two threads mostly wait for each other.
_LEAST_ROWS = 1_000_000  # a smaller log takes a few hundredths of a second in any case


class LiveRun:
    def __init__(
        self,
        log: Log,
        auction: Auction,
        bill_delay: float,
        configs: Configs,
        groups: Configs,
        keeps_bids: NDArray[np.bool_],
        seats: NDArray[np.int64] | None,
        threads: int,
    ) -> None:
        spare_core = min(threads, usable_cores()) > 1
        split = _split(log, configs, bill_delay) if spare_core and seats is None else 0
        helped = spare_core and seats is not None and _has_errands(log)
        self._engine = LiveEngine(configs, auction, keeps_bids, bill_delay, groups, seats, split, helped)
        changes = configs.changes()
        changes += [(len(configs) + index, before, after) for index, before, after in groups.changes()]
        self._changes = deque(sorted(changes, key=lambda change: change[2].time))
        self.totals = self._engine.totals

    def run(
        self, batch: AuctionLog, start: int, stop: int, top_bids: Floats, top_rows: NDArray[np.int32]
    ) -> None:
        while self._changes and batch.time is not None and self._changes[0][2].time <= batch.time[stop - 1]:
            index, before, after = self._changes.popleft()
            if (due := start + int(np.searchsorted(batch.time[start:stop], after.time))) > start:
                self._engine.run(batch._columns, start, start := due, top_bids, top_rows)
            self._engine.change_budgets(index, before.config, after.config, after.time, after.is_brief)
        self._engine.run(batch._columns, start, stop, top_bids, top_rows)


def _has_errands(log: Log) -> bool:
    """Enough to pay for a fleet's second thread. A campaign that is always in sight gives none."""
    rows = log.rows_by_campaign()
    return bool(rows.sum() >= _LEAST_ROWS and len(rows) * log.auctions >= AUCTIONS_IN_SIGHT * rows.sum())


def _split(log: Log, configs: Configs, bill_delay: float) -> int:
    """The campaign before which half of the rows lie, or 0 if a second thread would not pay."""
    flights = [config.flight for config in configs.kinds if config.flight is not None]
    seconds = max((own.end.timestamp() - own.start.timestamp() for own in flights if own.end), default=np.inf)
    rows = log.rows_by_campaign()
    if rows.sum() < _LEAST_ROWS or rows.sum() * bill_delay / seconds < _LEAST_WINDOW_ROWS:
        return 0
    return int(np.abs(np.cumsum(rows) - rows.sum() / 2).argmin()) + 1
