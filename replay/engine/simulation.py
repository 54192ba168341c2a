"""Drives the compiled engine over a log, pausing now and then to record the trace."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from time import perf_counter
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pacer import AgentConfig
from replay.auction import Auction
from replay.engine._clock import ClockEngine
from replay.engine._horizon import Engine
from replay.engine._lanes import vector_paths
from replay.engine.timing import Timing, periods_passed, whole_budget
from replay.errors import SettingsError, quote
from replay.logs._columns import Columns
from replay.logs.model import AuctionLog, Floats, Log

_MAX_TRACE_ROWS = 2_000_000
TALLY = np.dtype(
    [(name, np.int64) for name in ("auctions", "wins", "clicks", "ran_out_at")]
    + [(name, np.float64) for name in ("value", "spend", "multiplier", "steady_multiplier")]
)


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
    timing: Timing = field(default_factory=Timing)

    @property
    def budgets(self) -> Floats:
        """For the whole log, however often they renew."""
        budgets = np.array([whole_budget(config) for config in self.configs])
        whole: Floats = np.minimum(budgets * self.timing.periods(self.log.auctions), 1e100)
        return whole

    @property
    def limits(self) -> Floats:
        """On return; 0 for none."""
        return np.array([config.effective_return_on_spend or 0.0 for config in self.configs])


@dataclass(frozen=True)
class Outcome:
    totals: dict[str, NDArray[Any]]
    stops: NDArray[np.int64]
    """How many auctions had run at each point of the trace."""
    trace: dict[str, NDArray[Any]]
    """Arrays of campaigns × points."""
    times: Floats
    """Of the last auction at each point; 0 where the log has none."""
    estimated_spend: Floats | None
    """By campaign, on wins that rest on an estimated price. None where the log needs no estimates."""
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
    on_ranking: Callable[[Columns, Floats, NDArray[np.int32]], None] | None = None,
    unpaced: bool = False,
) -> Outcome:
    """Run every auction. `on_ranking` is given each batch, with its auctions' highest bids and their rows."""
    log, count = setup.log, len(setup.configs)
    engine = _engine(setup, unpaced)
    period = setup.timing.renew_every or log.auctions
    points = max(1, min(trace_points, log.auctions, _MAX_TRACE_ROWS // count))
    stops = [log.auctions * point // points for point in range(1, points + 1)]
    history = np.empty((points, count), TALLY)
    times: list[float] = []
    seconds, outside_prices, estimated = 0.0, False, None
    for batch in log.batches():
        started, offset = perf_counter(), engine.auctions
        shape = (batch.auctions, len(setup.auction.slots) + 1)
        top_bids, top_rows = np.empty(shape), np.empty(shape, np.int32)
        while engine.auctions < offset + batch.auctions:
            stop = min(stops[len(times)], offset + batch.auctions, (engine.auctions // period + 1) * period)
            engine.run(batch._columns, engine.auctions - offset, stop - offset, top_bids, top_rows)
            if stop == stops[len(times)]:
                history.view(np.uint8)[len(times)] = np.frombuffer(engine.totals(), np.uint8)
                times.append(0.0 if batch.time is None else batch.time[stop - offset - 1])
            if stop % period == 0 and stop < log.auctions and isinstance(engine, Engine):
                engine.renew(min((log.auctions - stop) / period, 1.0))
            advance(stop / log.auctions)
        seconds += perf_counter() - started
        outside_prices |= any(
            prices is not None and prices.any() for prices in (batch.market_price, batch.floor)
        )
        if batch.known_from is not None:
            estimated = _estimated_spend(batch, setup.auction, top_bids, top_rows) + (
                0 if estimated is None else estimated
            )
        if on_ranking is not None:
            on_ranking(batch._columns, top_bids, top_rows)
    trace = {name: history[name].T for name in ("auctions", "spend", "multiplier")}
    trace["planned"] = _planned(setup, trace["auctions"], np.array(times))
    return Outcome(
        {name: history[name][-1].copy() for name in TALLY.names or ()},
        np.array(stops),
        trace,
        np.array(times),
        estimated,
        outside_prices,
        seconds,
    )


def _estimated_spend(
    batch: AuctionLog, auction: Auction, top_bids: Floats, top_rows: NDArray[np.int32]
) -> Floats:
    """At first price, a bid that is known to win needs no estimate."""
    assert batch.known_from is not None
    bid, reserve, pays_bid = top_bids[:, 0], batch._reserve, auction.kind == "first-price"
    doubtful = np.flatnonzero((bid > 0) & (bid >= reserve) & (batch.known_from > bid * pays_bid))
    spend = bid if pays_bid else reserve if auction.one_bidder else np.maximum(reserve, top_bids[:, 1])
    winners = batch.campaign[batch.starts[doubtful] + top_rows[doubtful, 0]]
    return np.bincount(winners, spend[doubtful], len(batch.campaign_ids)).astype(np.float64)


def _engine(setup: Setup, unpaced: bool) -> Engine | ClockEngine:
    if setup.auction.kind != "first-price" and any(config.bid_shading for config in setup.configs):
        raise SettingsError("bid_shading is for first-price auctions. Add --auction first-price.")
    if not setup.timing.clock:
        return Engine(setup.configs, setup.auction, vector_path(), setup.keeps_bids, unpaced, setup.bidders)
    if setup.bidders:
        raise SettingsError(
            "A bidder of your own has no holds or clock, so it cannot join a replay on clock time."
        )
    return ClockEngine(setup.configs, setup.auction, setup.keeps_bids, setup.timing.bill_delay)


def _planned(setup: Setup, auctions: NDArray[np.int64], times: Floats) -> Floats:
    """Each campaign's spend at each point of the trace, had it kept to its plan."""
    configs = setup.configs
    if configs[0].flight is None:
        planned = np.array([config.target_spend for config in configs])[:, None] * auctions
    else:
        passed = cache(partial(periods_passed, times=times))
        planned = np.array(
            [(c.daily_budget or whole_budget(c)) * passed(c.flight, bool(c.daily_budget)) for c in configs]
        )
    capped: Floats = np.minimum(planned, setup.budgets[:, None])
    return capped
