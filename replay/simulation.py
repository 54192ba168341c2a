"""Drives the compiled engine over a log, pausing now and then to record the trace."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pacer import AgentConfig
from replay._engine import Engine, vector_paths
from replay.auction import Auction
from replay.errors import SettingsError, quote
from replay.logs.model import AuctionLog, Floats

_MAX_TRACE_ROWS = 2_000_000


@dataclass(frozen=True)
class Setup:
    """Everything that decides a replay's outcome. The lists follow the log's `campaign_ids`."""

    log: AuctionLog
    auction: Auction
    configs: list[AgentConfig]
    keeps_bids: Sequence[bool]

    @property
    def budgets(self) -> Floats:
        return np.array([config.budget for config in self.configs])


@dataclass(frozen=True)
class Outcome:
    totals: dict[str, NDArray[Any]]
    trace: pl.DataFrame
    top_bids: Floats
    top_rows: NDArray[np.int32]


def vector_path() -> str:
    """The widest path that this machine has, unless PACER_VECTOR_PATH names another."""
    paths = vector_paths()
    path = os.environ.get("PACER_VECTOR_PATH") or paths[-1]
    if path not in paths:
        raise SettingsError(f"PACER_VECTOR_PATH is {quote(path)}, but this machine has {', '.join(paths)}.")
    return path


def simulate(
    setup: Setup, trace_points: int, advance: Callable[[float], None] = lambda _: None, unpaced: bool = False
) -> Outcome:
    log, count = setup.log, len(setup.configs)
    engine = Engine(setup.configs, setup.auction, vector_path(), setup.keeps_bids, unpaced)
    shape = (log.auctions, len(setup.auction.slots) + 1)
    top_bids, top_rows = np.empty(shape), np.empty(shape, np.int32)
    points = max(1, min(trace_points, log.auctions, _MAX_TRACE_ROWS // count))
    stops = [log.auctions * point // points for point in range(points + 1)]
    history = []
    for start, stop in pairwise(stops):
        engine.run(log._columns, start, stop, top_bids, top_rows)
        history.append(engine.totals())
        advance(stop / log.auctions)
    trace = {
        "campaign": pl.Series(log.campaign_ids, dtype=pl.String).gather(np.arange(count).repeat(points)),
        "auction": np.tile(stops[1:], count),
    }
    for name in ("auctions", "spend", "multiplier"):
        trace[name] = np.stack([totals[name] for totals in history], axis=1).ravel()
    return Outcome(history[-1], pl.DataFrame(trace), top_bids, top_rows)
