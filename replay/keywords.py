"""The keywords that the replay's calls hand on, to the reader and to the agents."""

from collections.abc import Mapping, Sequence
from typing import Literal

from pacer.keywords import Algorithm, CommonSettings
from replay.auction import Feedback
from replay.engine.simulation import Bidder
from replay.logs.estimates import UnknownPrices
from replay.logs.keywords import ReadKeywords


class DriftKeywords(CommonSettings, total=False):
    budget: float | None
    horizon: int | None
    campaign: str | None


class _ReplayKeywords(CommonSettings, ReadKeywords, total=False):
    horizon: int | None
    campaign: str | None


class RunKeywords(_ReplayKeywords, total=False):
    algorithm: Algorithm | Literal["logged"]
    seed: int


class StudyKeywords(_ReplayKeywords, total=False):
    budget: float | None
    budget_fraction: float | None
    slots: Sequence[float] | None
    bidders: Mapping[str, Bidder] | None
    min_auctions: int
    budget_scale: float
    paper_start: float | None
    unknown_prices: UnknownPrices
    feedback: Feedback | None
    fleet: bool | None


class ClockStudyKeywords(StudyKeywords, total=False):
    clock: bool
    bill_delay: float | None
    traffic: Sequence[float] | Literal["learn"] | None
