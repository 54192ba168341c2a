import numpy as np
from numpy.typing import NDArray

from replay.auction import Auction
from replay.logs._columns import Columns

def allocate(
    log: Columns, auction: Auction, weights: NDArray[np.float64], won: NDArray[np.float64]
) -> None: ...
