"""Whether a candidate's gain on the held-out half is reason enough to change."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.studies.results import SIGNIFICANCE
from replay.studies.statistics import p_value

LEAST_GAIN = 0.001  # of the best value. Less is not worth a change, however sure it is.
FRESH_HALVES = 8  # with more, the bar falls by a sixth at most: t is 2.36 here, and 1.96 in the limit


class Verdict(NamedTuple):
    change: bool
    noise: float | None = None


def judge(gain: float, fresh_gains: Sequence[float]) -> Verdict:
    """`fresh_gains` are the same gain on other random halves of the log, and there are none if it is too small.

    Those halves overlap, and they include auctions that the candidate was picked on, so their mean flatters it. Only
    their spread is used, and a mean below 0 as a veto. Halves of one log vary with half the variance of separate logs.
    """
    if not fresh_gains:
        return Verdict(False)
    noise = math.sqrt(2) * float(np.std(fresh_gains, ddof=1))
    beyond_noise = p_value(gain, noise, len(fresh_gains) - 1) < SIGNIFICANCE
    return Verdict(beyond_noise and min(gain, float(np.mean(fresh_gains))) >= LEAST_GAIN, noise)
