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
    def outbid_repeats(self) -> NDArray[np.int64]: ...
