"""One row for each update rule. Its arithmetic is in `_kernel/rules.pxd`, whose enum follows these rows."""

from typing import Literal, NamedTuple


class Rule(NamedTuple):
    gain: float
    """The default step is this over √T. docs/performance.md has the measurements behind each."""
    step: Literal["money", "unitless", "own"] = "money"
    """A step that multiplies money is divided by ρ too. A rule with its own takes no step size or scale."""
    settings: tuple[str, ...] = ()
    """Those of `AgentConfig` that are the rule's own, in the order that its kernel takes them."""
    memory: tuple[str, ...] = ()
    """A snapshot's keys for what the rule remembers."""
    proven: bool = False
    """The paper's guarantees cover it."""

    @property
    def searched(self) -> list[str]:
        """The settings that `pacer tune` tries."""
        return [] if self.step == "own" else [name for name in ("step_scale", *self.settings) if name in GRID]


RULES = {
    "sgd": Rule(2.0, proven=True),
    "ogd": Rule(2.0, settings=("optimism",), memory=("previous_underspend",), proven=True),
    "omd": Rule(2.0, memory=("anchor",), proven=True),
    "oftrl": Rule(2.0, memory=("anchor",), proven=True),
    "adam": Rule(10.0, "unitless", memory=("mean", "mean_square", "mean_weight", "square_weight")),
    "mu": Rule(1.0, "unitless"),
    "pid": Rule(1.0, settings=("integral_gain", "derivative_gain"), memory=("debt", "rate")),
    "throttle": Rule(1.0, settings=("seed",), memory=("coin",)),
    "adaptive": Rule(1.0, "own", memory=("left", "rounds_left", "rounds", "square_sum")),
}

GRID = {
    "step_scale": tuple(2.0**power for power in range(-7, 8)),
    "optimism": (0.0, 0.25, 0.5),
    "integral_gain": (0.0, 1.0, 3.0, 10.0, 30.0, 100.0),
    "derivative_gain": (0.0, 0.3, 1.0, 3.0),
    "initial_multiplier": (0.0, 0.5, 1.0, 3.0, 7.0, 15.0),
}
"""What `pacer tune` tries for each setting. None depends on the currency or on a campaign's size."""
