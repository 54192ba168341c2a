"""An agent's settings, and the defaults that follow from its budget and horizon."""

import math
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from pacer.guarantees import Guarantees, check_guarantees, safe_max_multiplier

Algorithm = Literal["sgd", "ogd", "omd", "oftrl", "adam", "mu"]

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]

# The default step is this gain over √T, and over ρ too for the rules whose step multiplies money.
# docs/performance.md has the measurements behind the figures.
_GAIN = {"sgd": 2.0, "ogd": 2.0, "omd": 2.0, "oftrl": 2.0, "adam": 10.0, "mu": 1.0}
_UNITLESS_STEP = ("adam", "mu")


class AgentConfig(BaseModel):
    """How an agent paces. Only `budget` and `horizon` are needed, and no default depends on the currency."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    budget: Annotated[_NonNegative, Field(le=1e100)]
    """The most to spend, in any unit. Values and spend use the same one."""
    horizon: Annotated[int, Field(gt=0, le=2**53)]
    """How many auctions the budget should last."""
    algorithm: Algorithm = "sgd"
    step_size: _Positive | None = None
    """ε, used exactly as given."""
    max_value: _Positive | None = None
    """v̄. A larger value is bid as if it were this. The paper's guarantees need it."""
    max_multiplier: _NonNegative | None = None
    """μ̄, the cap on the multiplier."""
    initial_multiplier: _NonNegative = 0.0
    """A warm start, such as yesterday's last multiplier."""
    optimism: Annotated[float, Field(ge=0, le=0.5)] = 0.5
    """For `ogd`: ε′ = −optimism × ε. At 0 the rule is `sgd`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if 0 < self.budget < 1e-100:
            raise ValueError(f"budget={self.budget} is below 1e-100, too small to book. Use a smaller unit.")
        if self.max_multiplier is not None and self.initial_multiplier > self.max_multiplier:
            raise ValueError(
                f"initial_multiplier={self.initial_multiplier} is above max_multiplier={self.max_multiplier}."
            )
        return self

    @property
    def target_spend(self) -> float:
        """ρ = budget ÷ horizon: what the agent aims to spend on an average auction."""
        return self.budget / self.horizon

    @property
    def effective_step_size(self) -> float:
        """`step_size`, or its default, which is held to 1/`max_value` for the guarantees' sake."""
        if self.step_size is not None:
            return self.step_size
        step_size = _GAIN[self.algorithm] / math.sqrt(self.horizon)
        if self.algorithm in _UNITLESS_STEP or self.budget == 0:
            return step_size
        step_size /= self.target_spend
        return step_size if self.max_value is None else min(step_size, 1 / self.max_value)

    @property
    def effective_max_multiplier(self) -> float:
        """`max_multiplier`, or its default: the least that the guarantees allow, or no cap at all."""
        if self.max_multiplier is not None:
            return self.max_multiplier
        if self.max_value is None or self.budget == 0:
            return math.inf
        safe = safe_max_multiplier(self.algorithm, self.max_value / self.target_spend)
        return max(safe, self.initial_multiplier)

    def guarantees(self) -> Guarantees:
        """Which of the paper's guarantees these settings meet, and why the others fail."""
        return check_guarantees(self)
