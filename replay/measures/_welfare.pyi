import numpy as np
from numpy.typing import NDArray

from replay._columns import Columns
from replay.auction import Auction

def allocate(
    log: Columns, auction: Auction, weights: NDArray[np.float64], won: NDArray[np.float64]
) -> None: ...
