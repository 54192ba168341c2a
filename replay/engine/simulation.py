"""Drives the compiled engine over a log, pausing now and then to record the trace."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from time import perf_counter
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pacer._support.text import quote
from pacer.config import has_plan, renewal_of
from replay.auction import Auction
from replay.engine._horizon import MOST_ABREAST, Engine, run_together
from replay.engine._lanes import vector_paths
from replay.engine.configs import Configs
from replay.engine.live import LiveRun
from replay.engine.periods import periods_passed
from replay.engine.timing import Timing
from replay.errors import SettingsError
from replay.logs._columns import Columns
from replay.logs.model import AuctionLog, Floats, Log

_MAX_TRACE_ROWS = 2_000_000
_LEAST_ABREAST = 3  # fewer runs are faster one by one
_ABREAST_ROWS = 80_000_000  # of all the runs together. What their regret needs then takes about 600 MB.
_ABREAST_CAMPAIGNS = 100_000  # which take 110 MB side by side
TALLY = np.dtype(
    [(name, np.int64) for name in ("auctions", "wins", "clicks", "ran_out_at")]
    + [(name, np.float64) for name in ("value", "spend", "multiplier", "steady_multiplier")]
)


OnRanking = Callable[[Columns, Floats, NDArray[np.int32]], None]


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
    configs: Configs
    keeps_bids: NDArray[np.bool_]
    bidders: dict[int, Bidder] = field(default_factory=dict)
    """By campaign index."""
    timing: Timing = field(default_factory=Timing)
    groups: Configs = field(default_factory=lambda: Configs.of([]))
    """Each after the one that it lies in."""
    shares: tuple[Floats, NDArray[np.object_]] | None = None
    """With groups, once they are known: each campaign's budget, and the group that it is a share of, if any."""
    seats: NDArray[np.int64] | None = None
    """In a fleet: each campaign's handle."""
    threads: int = 2
    """The most that one run may use."""

    @property
    def as_fleet(self) -> bool:
        """Logged bids need no choosing. Your own bidders and renewals by count are the other engine's alone."""
        return self.seats is not None and not (
            self.keeps_bids.all() or self.bidders or self.timing.renew_every
        )

    @property
    def is_live(self) -> bool:
        """Its campaigns are live agents' accounts."""
        return self.timing.clock or self.as_fleet

    @cached_property
    def budgets(self) -> Floats:
        """For the whole log, however often they renew."""
        budgets = self.configs.whole_budgets() if self.shares is None else self.shares[0]
        whole: Floats = np.minimum(budgets * self.timing.periods(self.log.auctions), 1e100)
        return whole

    @property
    def limits(self) -> Floats:
        """On return; 0 for none."""
        return self.configs.each(lambda config: config.effective_return_on_spend or 0.0)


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


def most_abreast(rows: float, campaigns: int) -> int:
    """How many runs of a log to give `simulate_all` at once."""
    runs = min(int(_ABREAST_ROWS // max(rows, 1)), MOST_ABREAST)
    return runs if runs >= _LEAST_ABREAST and campaigns <= _ABREAST_CAMPAIGNS else 1


def simulate(setup: Setup, trace_points: int, unpaced: bool = False) -> Outcome:
    return simulate_all([setup], trace_points, unpaced=unpaced)[0]


def simulate_all(
    setups: Sequence[Setup],
    trace_points: int,
    advance: Callable[[float], None] = lambda _: None,
    on_ranking: Sequence[OnRanking] = (),
    unpaced: bool = False,
) -> list[Outcome]:
    """Run every auction under each setup. They have one log, auction and timing, and run side by side if they can.

    Each setup's `on_ranking` is given each batch, with its auctions' highest bids and their rows.
    """
    log, auction, count = setups[0].log, setups[0].auction, len(setups[0].configs)
    engines = [_engine(setup, unpaced) for setup in setups]
    period = setups[0].timing.renew_every or log.auctions
    points = max(1, min(trace_points, log.auctions, _MAX_TRACE_ROWS // count))
    stops = [log.auctions * point // points for point in range(1, points + 1)]
    histories = [np.empty((points, count), TALLY) for _ in setups]
    times: list[float] = []
    estimated: list[Floats | None] = [None] * len(setups)
    seconds, outside_prices, done = 0.0, False, 0
    for batch in log.batches():
        started, offset, shape = perf_counter(), done, (batch.auctions, len(auction.slots) + 1)
        rankings = [(np.empty(shape), np.empty(shape, np.int32)) for _ in setups]
        while done < offset + batch.auctions:
            stop = min(stops[len(times)], offset + batch.auctions, (done // period + 1) * period)
            _run(engines, batch, done - offset, stop - offset, rankings)
            if (done := stop) == stops[len(times)]:
                for history, engine in zip(histories, engines, strict=True):
                    history.view(np.uint8)[len(times)] = np.frombuffer(engine.totals(), np.uint8)
                times.append(0.0 if batch.time is None else batch.time[stop - offset - 1])
            for engine in engines:
                if stop % period == 0 and stop < log.auctions and isinstance(engine, Engine):
                    engine.renew(min((log.auctions - stop) / period, 1.0))
            advance(stop / log.auctions)
        seconds += perf_counter() - started
        outside_prices |= any(
            prices is not None and prices.any() for prices in (batch.market_price, batch.floor)
        )
        for run, ranking in enumerate(rankings):
            if batch.known_from is not None:
                before = estimated[run]
                estimated[run] = _estimated_spend(batch, auction, *ranking) + (
                    0 if before is None else before
                )
            if on_ranking:
                on_ranking[run](batch._columns, *ranking)
    outcomes = []
    for setup, history, guessed in zip(setups, histories, estimated, strict=True):
        trace = {name: history[name].T for name in ("auctions", "spend", "multiplier")}
        trace["planned"] = _planned(setup, trace["auctions"], np.array(times))
        if setup.groups:  # a campaign that spends its group's budget has no plan of its own
            paced = setup.configs.each(has_plan, bool) & (setup.budgets == setup.configs.whole_budgets())
            trace["planned"][~paced] = trace["spend"][~paced]
        totals = {name: history[name][-1].copy() for name in TALLY.names or ()}
        outcomes.append(
            Outcome(
                totals,
                np.array(stops),
                trace,
                np.array(times),
                guessed,
                outside_prices,
                seconds / len(setups),
            )
        )
    return outcomes


def _run(
    engines: Sequence[Engine | LiveRun],
    batch: AuctionLog,
    start: int,
    stop: int,
    rankings: Sequence[tuple[Floats, NDArray[np.int32]]],
) -> None:
    abreast = [
        run for run, engine in enumerate(engines) if isinstance(engine, Engine) and engine.runs_abreast
    ]
    if len(abreast) < _LEAST_ABREAST:
        abreast = []
    else:
        together = tuple(engines[run] for run in abreast)
        run_together(together, batch._columns, start, stop, tuple(rankings[run] for run in abreast))
    for run, engine in enumerate(engines):
        if isinstance(engine, LiveRun):
            engine.run(batch, start, stop, *rankings[run])
        elif run not in abreast:
            engine.run(batch._columns, start, stop, *rankings[run])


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


def _engine(setup: Setup, unpaced: bool) -> Engine | LiveRun:
    if setup.auction.kind != "first-price" and any(config.bid_shading for config in setup.configs.kinds):
        raise SettingsError("bid_shading is for first-price auctions. Add --auction first-price.")
    if not setup.is_live:
        return Engine(setup.configs, setup.auction, vector_path(), setup.keeps_bids, unpaced, setup.bidders)
    if setup.bidders:
        raise SettingsError(
            "A bidder of your own has no holds or clock, so it cannot join a replay on clock time."
        )
    seats = setup.seats if setup.as_fleet else None
    terms = setup.configs, setup.groups, setup.keeps_bids
    return LiveRun(setup.log, setup.auction, setup.timing.bill_delay, *terms, seats, setup.threads)


def _planned(setup: Setup, auctions: NDArray[np.int64], times: Floats) -> Floats:
    """Each campaign's spend at each point of the trace, had it kept to its plan."""
    configs = setup.configs
    planned = configs.target_spends()[:, None] * auctions
    if setup.timing.clock:
        passed, renewing = cache(partial(periods_passed, times=times)), configs.renewing_budgets()
        due = [
            passed(own.flight, renewal_of(own), own.pace, part.renewals) if own.flight else 0 * times
            for own, part in zip(configs.kinds, configs.parts, strict=True)
        ]
        planned += np.where(renewing > 0, renewing, setup.budgets)[:, None] * np.array(due)[configs.kind]
    capped: Floats = np.minimum(planned, setup.budgets[:, None])
    return capped
