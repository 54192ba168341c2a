import numpy as np
from numpy.typing import NDArray

from replay.auction import Auction
from replay.logs._columns import Columns

def allocate(
    log: Columns, auction: Auction, campaign_weights: NDArray[np.float64], value_won: NDArray[np.float64]
) -> None: ...
