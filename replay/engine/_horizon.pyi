from typing import Any

import numpy as np
from numpy.typing import NDArray

from replay.auction import Auction
from replay.engine.configs import Configs
from replay.logs._columns import Columns

class Engine:
    auctions: int
    vectorised_auctions: int
    runs_abreast: bool
    def __init__(
        self,
        configs: Configs,
        auction: Auction,
        path: str,
        keeps_bids: NDArray[np.bool_],
        unpaced: bool = False,
        bidders: dict[int, Any] | None = None,
    ) -> None: ...
    def run(
        self, log: Columns, start: int, stop: int, top_bids: NDArray[np.float64], top_rows: NDArray[np.int32]
    ) -> None: ...
    def renew(self, share: float) -> None: ...
    def totals(self) -> bytearray: ...

MOST_ABREAST: int

def run_together(
    engines: tuple[Any, ...],
    log: Columns,
    start: int,
    stop: int,
    rankings: tuple[tuple[NDArray[np.float64], NDArray[np.int32]], ...],
) -> None: ...
