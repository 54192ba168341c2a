"""Least squares, Student's t and Holm's correction, which are too little to depend on SciPy for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.logs.model import Floats


class Line(NamedTuple):
    slope: float | None = None
    intercept: float | None = None
    standard_error: float | None = None
    """Of the slope."""


def fit_line(x: Floats, y: Floats) -> Line:
    if len(x) < 2 or x.min() == x.max():
        return Line()
    across, up = x - x.mean(), y - y.mean()
    spread = float((across**2).sum())
    slope = float((across * up).sum()) / spread
    residual = float(((up - slope * across) ** 2).sum())
    error = math.sqrt(residual / (len(x) - 2) / spread) if len(x) > 2 else None
    return Line(slope, float(y.mean() - slope * x.mean()), error)


def mean_and_error(numbers: Floats) -> tuple[float, float]:
    return float(numbers.mean()), float(numbers.std(ddof=1)) / math.sqrt(len(numbers))


def paired_test(first: Floats, second: Floats) -> tuple[float, float, float]:
    """The mean difference, its standard error and the two-sided p-value."""
    differences = first - second
    # Rules that agree but for rounding would otherwise differ "significantly" in the last digit.
    if (np.abs(differences) <= 1e-12 * np.abs(first)).all():
        return 0.0, 0.0, 1.0
    mean, error = mean_and_error(differences)
    return mean, error, p_value(mean, error, len(first) - 1)


def p_value(estimate: float, error: float, freedom: int) -> float:
    """P(|t| ≥ |estimate ÷ error|) = I_x(ν/2, ½) at x = ν/(ν + t²), with I the regularised incomplete beta."""
    if not estimate or not error:
        return 0.0 if estimate else 1.0
    square = (estimate / error) * (estimate / error)
    a, b, x, rest = freedom / 2, 0.5, freedom / (freedom + square), square / (freedom + square)
    if not x or not rest:
        return x
    # The continued fraction converges quickly only below the distribution's bulk.
    return _beta(a, b, x, rest) if x < (a + 1) / (a + b + 2) else 1 - _beta(b, a, rest, x)


def _beta(a: float, b: float, x: float, rest: float) -> float:
    """I_x(a, b) by its continued fraction, summed from a fixed depth upwards. `rest` is 1 − x."""
    tail = 1.0
    for m in range(200, -1, -1):
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        tail = 1 + odd / (1 + even / tail)
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return math.exp(a * math.log(x) + b * math.log(rest) - log_beta) / (a * tail)


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted so that the chance of any false finding among them is at most the level that they are held to."""
    adjusted, highest = [1.0] * len(p_values), 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        highest = max(highest, (len(p_values) - rank) * p_values[index])
        adjusted[index] = min(highest, 1.0)
    return adjusted
