import numpy as np
from numpy.typing import NDArray

from replay.auction import Auction

def solve(
    parts: list[tuple[NDArray[np.void], NDArray[np.int64]]],
    budgets: NDArray[np.float64],
    limits: NDArray[np.float64],
    auction: Auction,
    scales: NDArray[np.float64],
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.int64], NDArray[np.float64]]: ...
