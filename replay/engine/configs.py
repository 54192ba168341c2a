"""Every campaign's settings, kept by column. An `AgentConfig` each would take ten seconds for a million."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pacer import AgentConfig
from pacer._agent.calendar import period_count
from pacer.config import BUDGETS, RENEWING, is_paced
from pacer.guarantees import safe_max_multiplier
from pacer.rules import RULES
from replay.engine.periods import WHOLE, Part, Stage, stages, whole_budget
from replay.logs.model import Floats

_OWN = {**dict.fromkeys([*BUDGETS, "initial_multiplier"], float), "horizon": int, "seed": int}


@dataclass(frozen=True)
class Configs:
    """A campaign has the settings of its kind, but for those in `own`. Whoever changes these keeps them valid."""

    kinds: Sequence[AgentConfig]
    kind: NDArray[np.int64]
    own: dict[str, Floats]
    """NaN for None."""
    parts: Sequence[Part]
    """By kind. The budgets that renew, and the daily caps, are those of a whole period."""

    @classmethod
    def of(
        cls, kinds: Sequence[AgentConfig], kind: NDArray[np.int64] | None = None, parts: Sequence[Part] = ()
    ) -> Self:
        """By default, one campaign of each kind."""
        kind = np.arange(len(kinds)) if kind is None else kind
        own = {name: np.array([getattr(config, name) for config in kinds], float)[kind] for name in _OWN}
        return cls(kinds, kind, own, parts or [WHOLE] * len(kinds))

    def changed(self, **own: Floats) -> Self:
        return replace(self, own=self.own | own)

    def only(self, kept: NDArray[np.bool_]) -> Self:
        return replace(self, kind=self.kind[kept], own={name: own[kept] for name, own in self.own.items()})

    def __len__(self) -> int:
        return len(self.kind)

    def __iter__(self) -> Iterator[AgentConfig]:
        for kind, *cells in zip(self.kind.tolist(), *(self.own[name].tolist() for name in _OWN), strict=True):
            own = {name: _OWN[name](cell) for name, cell in zip(_OWN, cells, strict=True) if cell == cell}
            yield self.kinds[kind].model_copy(update=own)

    def opening(self) -> Iterator[AgentConfig]:
        """The terms that each begins with."""
        return (next(stages(*pair)).config for pair in self._with_parts())

    def changes(self) -> list[tuple[int, Stage, Stage]]:
        """Each campaign's later stages, with its index and the stage before."""
        cut = np.array([part != WHOLE for part in self.parts], bool)[self.kind]
        return [
            (index, *pair)
            for index, own in zip(np.flatnonzero(cut).tolist(), self.only(cut)._with_parts(), strict=True)
            for pair in pairwise(stages(*own))
        ]

    def _with_parts(self) -> Iterator[tuple[AgentConfig, Part]]:
        return zip(self, (self.parts[kind] for kind in self.kind.tolist()), strict=True)

    def each(self, figure: Callable[[AgentConfig], Any], dtype: type = float) -> NDArray[Any]:
        """For each campaign, a figure that does not depend on `own`. None is NaN."""
        return np.array([figure(config) for config in self.kinds], dtype)[self.kind]

    def whole_budgets(self) -> Floats:
        """The most that each can spend in its flight or horizon."""
        budget, day_limit = self.own["budget"], np.fmin(self.own["daily_budget"], self.own["daily_cap"])
        days = [
            own.flight and own.flight.end and math.fsum(part.days.of(period_count(own.flight)))
            for own, part in zip(self.kinds, self.parts, strict=True)
        ]
        whole: Floats = np.fmin(np.fmin(day_limit * np.array(days, float)[self.kind], budget), 1e100)
        uneven = (self.own["weekly_budget"] >= 0) | (self.own["monthly_budget"] >= 0)
        whole[uneven] = list(starmap(whole_budget, self.only(uneven)._with_parts()))
        return whole

    def renewing_budgets(self) -> Floats:
        """NaN for none."""
        budgets: Floats = np.fmin.reduce([self.own[name] for name in RENEWING])
        return budgets

    # These are `AgentConfig`'s properties, with the same arithmetic on arrays.

    def target_spends(self) -> Floats:
        targets: Floats = np.nan_to_num(self.own["budget"] / self.own["horizon"])
        return targets

    def step_sizes(self) -> Floats:
        targets, given = self.target_spends(), self.each(lambda own: own.step_size)
        steps = self.each(lambda own: own.step_scale * RULES[own.algorithm].gain) / np.sqrt(
            self.own["horizon"]
        )
        of_money = self.each(lambda own: RULES[own.algorithm].step != "unitless", bool) & (targets > 0)
        with np.errstate(all="ignore"):
            steps = np.where(
                of_money, np.fmin(steps / targets, 1 / self.each(lambda own: own.max_value)), steps
            )
        return np.where(np.isnan(given), np.where(np.isnan(steps), 0.0, steps), given)

    def max_multipliers(self) -> Floats:
        given, plain = (
            self.each(lambda own: own.max_multiplier),
            self.each(lambda own: own.algorithm == "sgd"),
        )
        with np.errstate(all="ignore"):
            ratios = self.each(lambda own: own.max_value) / self.target_spends()
            safe = np.where(plain, safe_max_multiplier("sgd", ratios), safe_max_multiplier("ogd", ratios))
        default = np.where(np.isnan(safe), np.inf, np.maximum(safe, self.own["initial_multiplier"]))
        return np.where(self.each(is_paced, bool), np.where(np.isnan(given), default, given), 0.0)
