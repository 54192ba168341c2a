from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from replay.auction import Auction
from replay.logs._columns import Columns

STEP: np.dtype[np.void]

def steps_by_campaign(
    log: Columns,
    auction: Auction,
    top_bids: NDArray[np.float64],
    top_rows: NDArray[np.int32],
    budgets: NDArray[np.float64],
) -> Iterator[tuple[NDArray[np.void], NDArray[np.int64]]]: ...
