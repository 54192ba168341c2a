"""Drives the compiled engine over a log, pausing now and then to record the trace."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pacer import AgentConfig
from replay._engine import Engine, vector_paths
from replay.auction import Auction
from replay.errors import SettingsError, quote
from replay.logs.model import Floats, Log
from replay.measures.regret import StepStore

_MAX_TRACE_ROWS = 2_000_000


class Bidder(Protocol):
    """A bidder of your own. It is called for each of its campaign's auctions, in order."""

    def bid(self, value: float, /) -> float:
        """0.0 is no bid. The replay cuts a bid to the remaining budget."""

    def observe(self, spend: float, /) -> None:
        """What the last bid cost; 0.0 for a loss."""


@dataclass(frozen=True)
class Setup:
    """Everything that decides a replay's outcome. The lists follow the log's `campaign_ids`."""

    log: Log
    auction: Auction
    configs: list[AgentConfig]
    keeps_bids: Sequence[bool]
    bidders: dict[int, Bidder] = field(default_factory=dict)
    """By campaign index."""

    @property
    def budgets(self) -> Floats:
        return np.array([config.budget for config in self.configs])


@dataclass(frozen=True)
class Outcome:
    totals: dict[str, NDArray[Any]]
    stops: NDArray[np.int64]
    """How many auctions had run at each point of the trace."""
    trace: dict[str, NDArray[Any]]
    """Arrays of campaigns × points."""
    outside_prices: bool
    seconds: float


def vector_path() -> str:
    """The widest path that this machine has, unless PACER_VECTOR_PATH names another."""
    paths = vector_paths()
    path = os.environ.get("PACER_VECTOR_PATH") or paths[-1]
    if path not in paths:
        raise SettingsError(f"PACER_VECTOR_PATH is {quote(path)}, but this machine has {', '.join(paths)}.")
    return path


def simulate(
    setup: Setup,
    trace_points: int,
    advance: Callable[[float], None] = lambda _: None,
    steps: StepStore | None = None,
    unpaced: bool = False,
) -> Outcome:
    """Run every auction. `steps` is given each batch's ranking, from which it finds the best in hindsight."""
    log, count = setup.log, len(setup.configs)
    engine = Engine(setup.configs, setup.auction, vector_path(), setup.keeps_bids, unpaced, setup.bidders)
    points = max(1, min(trace_points, log.auctions, _MAX_TRACE_ROWS // count))
    stops = [log.auctions * point // points for point in range(1, points + 1)]
    history: list[dict[str, NDArray[Any]]] = []
    seconds, outside_prices = 0.0, False
    for batch in log.batches():
        started, offset = perf_counter(), engine.auctions
        shape = (batch.auctions, len(setup.auction.slots) + 1)
        top_bids, top_rows = np.empty(shape), np.empty(shape, np.int32)
        while engine.auctions < offset + batch.auctions:
            stop = min(stops[len(history)], offset + batch.auctions)
            engine.run(batch._columns, engine.auctions - offset, stop - offset, top_bids, top_rows)
            if stop == stops[len(history)]:
                history.append(engine.totals())
            advance(stop / log.auctions)
        seconds += perf_counter() - started
        outside_prices |= any(
            prices is not None and prices.any() for prices in (batch.market_price, batch.floor)
        )
        if steps is not None:
            steps.add(batch._columns, top_bids, top_rows)
    trace = {
        name: np.stack([totals[name] for totals in history], axis=1)
        for name in ("auctions", "spend", "multiplier")
    }
    return Outcome(history[-1], np.array(stops), trace, outside_prices, seconds)
