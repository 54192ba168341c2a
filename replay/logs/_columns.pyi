from typing import Any

import numpy as np
from numpy.typing import NDArray

class Columns:
    auctions: int
    rows: int
    campaigns: int
    widest: int
    def __init__(
        self,
        starts: NDArray[np.int64],
        campaign: NDArray[np.int32],
        value: NDArray[np.float64],
        campaigns: int,
        bid: NDArray[np.float64] | None = None,
        click: NDArray[np.int32] | None = None,
        reserve: NDArray[np.float64] | None = None,
        time: NDArray[np.float64] | None = None,
        own_floor: NDArray[np.float64] | None = None,
        floor: NDArray[np.float64] | None = None,
    ) -> None: ...
    def rows_by_campaign(self) -> NDArray[np.int64]: ...
    def value_by_campaign(self) -> NDArray[np.float64]: ...
    def count_kept(self, first: int, times: NDArray[np.int64], counts: NDArray[np.int64]) -> None: ...
    def rows_of(self, auctions: NDArray[np.int64], column: NDArray[Any]) -> NDArray[Any]: ...
    def outbid_repeats(self) -> NDArray[np.int64]: ...
