"""A log with its budgets, ready to be replayed under any rule and on any sample."""

import os
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from threading import Event
from time import perf_counter
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from pacer import rules as known
from pacer._support.text import quote
from pacer.config import BUDGETS, AgentConfig
from pacer.tuned import TUNED, read_settings
from replay.auction import Auction, Feedback
from replay.engine.simulation import Bidder, Setup, most_abreast
from replay.errors import SettingsError, check_keywords, warn
from replay.logs import LogSource, as_log
from replay.logs.campaign_reader import read_campaigns
from replay.logs.campaigns import CampaignTable
from replay.logs.estimates import UnknownPrices
from replay.logs.model import Log
from replay.logs.options import ReadOptions
from replay.logs.sources import Source
from replay.logs.synthetic import synthetic_market
from replay.markets import market_of
from replay.measures.welfare import Bounds
from replay.preparation import (
    FEEDBACK_UNUSED,
    FLEET_OF_AGENTS,
    LOGGED,
    NO_LOGGED_BIDS,
    Funding,
    checked_config,
    prepare,
    timing_for,
    with_bidders,
)
from replay.results import ReplayResult
from replay.runner import evaluate, what_it_lacks
from replay.studies.results import Scope, Settings
from replay.studies.samples import Sample

Names = str | Sequence[str]
File = str | os.PathLike[str]

RULES: tuple[str, ...] = tuple(known.RULES)
AUCTION_KINDS = ("second-price", "first-price")
NO_OPTIMUM = Bounds(0.0, 0.0)
"""Spares a run the search for optimal welfare."""
NO_CLOCK = (
    "A study passes over the log many times, so it has no clock time or daily budgets. Try tune or compare."
)
_NO_RENEWALS = "Samples of a log have other lengths, so budgets cannot renew by count. Try --daily-budget."
# A warm start suits any rule, but the present rule's other settings do not.
_RULE_DEFAULTS = {
    name: AgentConfig.model_fields[name].default for name in TUNED if name != "initial_multiplier"
}


class StoppedError(Exception):
    """Ends a run whose result is no longer wanted."""


@dataclass(frozen=True, eq=False)
class Testbed:
    """All that a worker needs. It is sent once, and each task adds only a few names and numbers."""

    setups: dict[str, Setup]
    """By auction format, since budget fractions and estimated prices depend on it."""
    paced: NDArray[np.bool_]
    """The campaigns that run the rule under test. The rest are their rivals, and stay as they are."""
    fixed: list[frozenset[str]]
    """For each campaign, the settings that a keyword or its row of the table gave. No rule overrides them."""
    has_rules: bool = False
    """The table or the store says which rule each campaign runs today."""
    incomplete: str | None = None
    """What the log is known to lack."""
    stopped: Event | None = field(default=None, repr=False)

    @property
    def log(self) -> Log:
        return next(iter(self.setups.values())).log

    def sample(
        self, auction: str, seed: tuple[int, ...], window: tuple[float, float], passes: int = 1
    ) -> Sample:
        return Sample(self.setups[auction].log, seed, window, passes)

    def setup(
        self, auction: str, algorithm: str | None, settings: Mapping[str, Any], sample: Sample
    ) -> Setup:
        """Budgets and horizons follow the rows that `sample` kept, so each campaign's target spend is unchanged.
        With no `algorithm`, each has the rule and the settings that it has now."""
        base = self.setups[auction]
        configs, ratios = base.configs, sample.rows_by_campaign() / np.maximum(self._rows, 1)
        kinds, starts = list(configs.kinds), np.full(len(configs.kinds), np.nan)
        for kind, own in self._updates(auction, algorithm, settings):
            if "initial_multiplier" in own:
                cap = kinds[kind].max_multiplier
                starts[kind] = min(own["initial_multiplier"], np.inf if cap is None else cap)
            kinds[kind] = kinds[kind].model_copy(update=own)
        starts, scaled = starts[configs.kind], {name: configs.own[name] * ratios for name in BUDGETS}
        configs = replace(configs, kinds=kinds).changed(
            **{name: np.where(own > 0, own.clip(1e-100, 1e100), own) for name, own in scaled.items()},
            horizon=np.maximum(np.rint(configs.own["horizon"] * ratios), 1),
            seed=(configs.own["seed"].astype(np.int64) ^ zlib.crc32(repr(sample.seed).encode())).astype(
                float
            ),
            initial_multiplier=np.where(np.isnan(starts), configs.own["initial_multiplier"], starts),
        )
        keeps_bids = np.where(self.paced, algorithm == LOGGED, base.keeps_bids)
        bidders = deepcopy(base.bidders)
        # The runs of a study take a core each.
        return Setup(
            sample, base.auction, configs, keeps_bids, bidders, base.timing, seats=base.seats, threads=1
        )

    def changes(self, auction: str, algorithm: str | None, settings: Mapping[str, Any]) -> Hashable:
        """Where a rule's campaigns would differ from the present ones. Runs that agree in this have one result."""
        kinds = self.setups[auction].configs.kinds
        return frozenset(
            (kind, name, setting)
            for kind, own in self._updates(auction, algorithm, settings)
            for name, setting in own.items()
            if setting != getattr(kinds[kind], name)
        )

    def _updates(
        self, auction: str, algorithm: str | None, settings: Mapping[str, Any]
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each kind of paced campaign, and the settings that put it under this rule."""
        if algorithm is None or algorithm == LOGGED:
            return
        configs, paced = self.setups[auction].configs, np.flatnonzero(self.paced)
        algorithm, _, shading = algorithm.partition("+")
        for kind, first in zip(*np.unique(configs.kind[paced], return_index=True), strict=True):
            config = configs.kinds[kind]
            own = {name: usual for name, usual in _RULE_DEFAULTS.items() if getattr(config, name) != usual}
            own |= settings
            own = {name: own[name] for name in own.keys() - self.fixed[paced[first]]}
            own |= {"algorithm": algorithm} | ({"bid_shading": shading} if shading else {})
            if known.RULES[algorithm].step == "own":
                own |= {"step_size": None, "step_scale": 1.0}
            yield kind, own

    @cached_property
    def _rows(self) -> NDArray[np.int64]:
        return self.log.rows_by_campaign()

    def most_abreast(self, share: float) -> int:
        """How many runs of a sample that is this share of the log go side by side."""
        return most_abreast(share * self._rows.sum(), len(self.paced))

    def evaluate(
        self, setups: Sequence[Setup], with_answers: bool = False, **options: Any
    ) -> Iterator[ReplayResult]:
        return evaluate(setups, progress=self.check, with_answers=with_answers, **options)

    def check(self, stage: str, done: float) -> None:
        if self.stopped is not None and self.stopped.is_set():
            raise StoppedError

    def scope(self, seed: int, config: File | None, settings: Settings, started: float) -> Scope:
        outside_prices = any(batch._reserve.any() for batch in self.log.batches())
        name, count = None if config is None else os.fspath(config), len(self.paced)
        seconds = perf_counter() - started
        return Scope(self.log.auctions, count, seed, name, settings, outside_prices, seconds, self.incomplete)


def check_study_keywords(function: Callable[..., object], keywords: Mapping[str, object]) -> None:
    if "renew_every" in keywords:
        raise SettingsError(_NO_RENEWALS)
    check_keywords(function, keywords)


def open_testbed(
    log: Log | LogSource | None,
    table: CampaignTable,
    formats: Sequence[str],
    rules: Sequence[str],
    seed: int,
    *,
    budget: float | None = None,
    budget_fraction: float | None = None,
    slots: Sequence[float] | None = None,
    bidders: Mapping[str, Bidder] | None = None,
    min_auctions: int = 1000,
    budget_scale: float = 1.0,
    paper_start: float | None = None,
    unknown_prices: UnknownPrices = "estimate",
    feedback: Feedback | None = None,
    fleet: bool | None = None,
    clock: bool = False,
    bill_delay: float | None = None,
    traffic: Sequence[float] | Literal["learn"] | None = None,
    allows_clock: bool = True,
    **settings: Any,
) -> Testbed:
    """The keywords are those of `replay.run`. With no log, the market is the synthetic one."""
    own_slots = {kind: None if kind != "gsp" and "gsp" in formats else slots for kind in formats}
    for kind in formats:
        Auction.parse(kind, own_slots[kind])
    check_count("min_auctions", min_auctions, 0)
    if log is None:
        log, own_budgets = synthetic_market()
        if table.cells.is_empty() and budget is None and budget_fraction is None:
            table = read_campaigns(own_budgets)
    reading = ReadOptions.take(settings)
    if fleet and bidders:
        raise SettingsError(FLEET_OF_AGENTS)
    if table.group_names:
        raise SettingsError(
            f"{table.name} has groups, and a study scores each campaign alone. Try pacer replay."
        )
    timing = timing_for(table, settings, reading.timezone, clock, bill_delay, traffic)
    if timing.clock and not allows_clock:
        raise SettingsError(NO_CLOCK)
    funding = Funding(budget, budget_fraction, budget_scale)
    log = as_log(log, reading, table, funding.check(table, settings))
    table = table.spelled_as(log.campaign_ids)
    if LOGGED in rules and not log.has_bids:
        raise SettingsError(NO_LOGGED_BIDS)

    setups = {}
    for kind in formats:
        market = market_of(log, kind, own_slots[kind], unknown_prices, int(seed), feedback, fleet)
        setup = prepare(*market, table, funding, settings, min_auctions, timing, None, paper_start, True)
        setups[kind] = with_bidders(setup, bidders or {})
    shades = any(config.bid_shading for config in setup.configs.kinds)
    if feedback is not None and not (shades or any("+" in rule for rule in rules)):
        raise SettingsError(FEEDBACK_UNUSED)
    given = [*settings, *["initial_multiplier"] * (paper_start is not None)]
    rules_given = table.column("algorithm")
    if has_rules := table.stored or all(name in rules_given for name in log.campaign_ids):
        if not table.stored:
            warn(f"{table.name} names a rule for every campaign, so others are tried in place of those.")
        table = table.without(TUNED)
    fixed = [frozenset([*given, *table.settings.get(name, {})]) for name in log.campaign_ids]
    paced = ~setup.keeps_bids & np.array(["algorithm" not in names for names in fixed])
    paced[list(setups[formats[0]].bidders)] = False
    if not paced.any():
        raise SettingsError(
            "No campaign is left to try the rules on: each has its own algorithm, or keeps its logged bids for "
            f"being in fewer than {min_auctions:,} auctions. Empty the algorithm column, or lower --min-auctions."
        )
    if "throttle" in rules and setup.configs.each(lambda own: own.bid_shading, bool)[paced].any():
        checked_config({"budget": 1, "horizon": 1, "algorithm": "throttle", "bid_shading": "value"})
    return Testbed(setups, paced, fixed, has_rules, what_it_lacks(log))


def choose(
    campaigns: Source | None, auction: Names, algorithm: Names, options: Mapping[str, Any]
) -> tuple[CampaignTable, list[str], list[str]]:
    """The table, and the formats and the rules, each once and in the order given. A rule such as adaptive+value shades
    its bids."""
    table = read_campaigns(campaigns, ReadOptions.take(dict(options)))
    if options.get("bid_shading") or table.has("bid_shading") or "+" in "".join(algorithm):
        # Of the defaults, only those that suit it.
        auction = "first-price" if auction is AUCTION_KINDS else auction
        algorithm = [rule for rule in RULES if rule != "throttle"] if algorithm is RULES else algorithm
    formats, rules = (
        list(dict.fromkeys([names] if isinstance(names, str) else names)) for names in (auction, algorithm)
    )
    if not formats or not rules:
        raise SettingsError("Name at least one auction format and one algorithm.")
    for kind in formats:
        Auction.parse(kind)
    for rule in rules:
        name, plus, shading = rule.partition("+")
        if plus and name == LOGGED:
            raise SettingsError("Logged bids stay as they are, so they cannot be shaded.")
        checked_config(
            {"budget": 1, "horizon": 1, "algorithm": name, "bid_shading": shading if plus else None}
        )
    return table, formats, rules


def load_settings(config: File | None, formats: Iterable[str], rules: Sequence[str]) -> Settings:
    def load(kind: str, rule: str) -> dict[str, Any]:
        if config is None or rule == LOGGED:
            return {}
        settings = read_settings(config, kind, rule.partition("+")[0])
        checked_config({"budget": 1, "horizon": 1, **settings})
        del settings["algorithm"]
        return settings

    return {kind: {rule: load(kind, rule) for rule in rules} for kind in formats}


def check_count(name: str, count: object, least: int) -> None:
    if not isinstance(count, Integral) or int(count) < least:
        raise SettingsError(f"{name} must be a whole number, at least {least}, not {quote(count)}.")
