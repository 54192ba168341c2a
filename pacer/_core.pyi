import os
from collections.abc import Awaitable
from datetime import date, datetime
from typing import Self, Unpack, final

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pacer.config import AgentConfig
from pacer.keywords import AgentSettings, CampaignSettings
from pacer.status import Settlement, Status

def restore_agent(snapshot: bytes, cls: type[Agent] = ...) -> Agent: ...

@final
class Hold:
    @property
    def id(self) -> int: ...
    @property
    def price(self) -> float: ...

class Agent:
    def __init__(
        self, budget: float | None = None, horizon: int | None = None, **settings: Unpack[AgentSettings]
    ) -> None: ...
    @classmethod
    def from_config(cls, config: AgentConfig) -> Self: ...
    def bid(
        self,
        value: float,
        now: float | None = None,
        *,
        floor: float = 0.0,
        segment: str | int | None = None,
    ) -> float: ...
    def bid_many(self, values: ArrayLike, now: float | None = None) -> NDArray[np.float64]: ...
    def observe_many(
        self, spends: ArrayLike, *, values: ArrayLike | None = None, min_to_win: ArrayLike | None = None
    ) -> None: ...
    def record_value(self, amount: float, now: float | None = None) -> None: ...
    def bid_per_click(self, value_per_click: float, now: float | None = None) -> float: ...
    def observe(
        self,
        spend: float,
        prediction: float | None = None,
        value: float | None = None,
        *,
        min_to_win: float | None = None,
    ) -> None: ...
    def reserve(
        self,
        value: float,
        now: float | None = None,
        *,
        floor: float = 0.0,
        segment: str | int | None = None,
        wait_seconds: float = 0.0,
    ) -> Hold | None: ...
    async def reserve_async(
        self,
        value: float,
        now: float | None = None,
        *,
        floor: float = 0.0,
        segment: str | int | None = None,
        wait_seconds: float = 0.0,
    ) -> Hold | None: ...
    def _lease_wait(
        self, value: float, now: float | None, floor: float, seconds: float
    ) -> Awaitable[None] | None: ...
    def settle(
        self,
        hold_id: int | str,
        spend: float,
        now: float | None = None,
        *,
        value: float | None = None,
        min_to_win: float | None = None,
    ) -> Settlement: ...
    def release(
        self, hold_id: int | str, now: float | None = None, *, min_to_win: float | None = None
    ) -> bool: ...
    def set_budget(
        self,
        budget: float | None = None,
        *,
        daily_budget: float | None = None,
        daily_cap: float | None = None,
        now: float | None = None,
    ) -> None: ...
    def update(self, now: float | None = None, **settings: Unpack[CampaignSettings]) -> None: ...
    def refund(self, amount: float, now: float | None = None, *, day: date | None = None) -> None: ...
    def set_end(self, end: datetime | None, now: float | None = None) -> None: ...
    def pause(self, now: float | None = None) -> None: ...
    def resume(self, now: float | None = None) -> None: ...
    def status(self, now: float | None = None) -> Status: ...
    def daily_spend(self) -> dict[date, float]: ...
    def snapshot(self) -> bytes: ...
    @classmethod
    def restore(cls, snapshot: bytes) -> Self: ...
    def save(self, path: str | os.PathLike[str]) -> None: ...
    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self: ...
    @property
    def config(self) -> AgentConfig: ...
    @property
    def multiplier(self) -> float: ...
    @property
    def divisor(self) -> float: ...
    @property
    def steady_multiplier(self) -> float: ...
    @property
    def spent(self) -> float: ...
    @property
    def held(self) -> float: ...
    @property
    def remaining(self) -> float: ...
