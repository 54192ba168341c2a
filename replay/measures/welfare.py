"""Liquid welfare, Σ min(budget, value won), and certified bounds on its optimum.

The optimum over fractional allocations is a linear program, too big for a solver. Any weights λ in [0, 1] bound
it from above, by Σ (1−λ)·budget plus the most λ-weighted value that the auctions can give. Any blend of
allocations bounds it from below. Descending on λ meets both, so the bounds hold however well the descent goes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from replay.auction import Auction
from replay.errors import SettingsError, warn
from replay.logs.model import Floats, Log
from replay.measures._welfare import allocate

_BLENDS = np.array([0.0, *(0.5**halvings for halvings in range(9))])
_AUCTION_VISITS = 300_000_000  # the search gives up after about this much work, within the limits below
_LEAST_ROUNDS, _MOST_ROUNDS = 300, 50_000


@dataclass(frozen=True)
class Bounds:
    lower: float
    upper: float


def check_gap(gap: float) -> None:
    if not 0 < gap < np.inf:
        raise SettingsError(f"The welfare gap must be a finite number above 0, not {gap}.")


def liquid_welfare(value: Floats, budgets: Floats) -> float:
    return float(np.minimum(value, budgets).sum())


def optimal_welfare(
    log: Log, auction: Auction, budgets: Floats, won: Floats, gap: float, advance: Callable[[float], None]
) -> Bounds:
    """Bounds within `gap` of each other. `won` is each campaign's value under any feasible allocation."""
    funded = budgets > 0
    upper, lower = float(budgets.sum()), liquid_welfare(won, budgets)

    def try_weights(log_weights: Floats) -> Floats:
        nonlocal upper
        weights, value = np.exp(log_weights) * funded, np.zeros_like(budgets)
        for batch in log.batches():
            allocate(batch._columns, auction, weights, value)
        upper = min(upper, float(((1 - weights) * budgets + weights * value).sum()))
        return value

    log_weights, debt, mean_log_weights, mean_value = np.zeros((4, len(budgets)))
    total_weight = 0.0
    for round_ in range(1, min(max(_AUCTION_VISITS // log.auctions, _LEAST_ROUNDS), _MOST_ROUNDS) + 1):
        if upper - lower <= gap * lower:
            break
        advance(gap * lower / (upper - lower))
        value = try_weights(log_weights)
        step = 1.5 / round_**0.6
        # Early rounds are far from the optimum, so the running means forget them quickly.
        total_weight += (weight := step * round_**2)
        mean_value += (value - mean_value) * (weight / total_weight)
        mean_log_weights += (log_weights - mean_log_weights) * (weight / total_weight)
        won = _best_blend(_best_blend(won, value, budgets), mean_value, budgets)
        lower = liquid_welfare(won, budgets)
        if round_ % 5 == 0:
            try_weights(mean_log_weights)
        # A tie can hand one campaign many budgets' worth at once. Its weight pays that off over several
        # rounds: one huge step would overshoot, and dropping the excess would bias the mean allocation.
        debt += np.divide(value, budgets, out=np.ones_like(value), where=funded) - 1
        paid = np.minimum(debt, 2.0)
        debt = np.minimum(debt - paid, round_)
        log_weights = np.clip(log_weights - step * paid, -200.0, 0.0)
    if upper - lower > gap * lower:
        warn(f"The bounds on optimal welfare hold, but stopped {upper / lower - 1:.3%} apart, not {gap:.3%}.")
    return Bounds(lower, max(upper, lower))


def _best_blend(current: Floats, other: Floats, budgets: Floats) -> Floats:
    blends = current + _BLENDS[:, None] * (other - current)
    best: Floats = blends[np.minimum(blends, budgets).sum(axis=1).argmax()]
    return best
