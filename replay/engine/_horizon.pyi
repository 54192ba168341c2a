from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pacer import AgentConfig
from replay.auction import Auction
from replay.logs._columns import Columns

class Engine:
    auctions: int
    vectorised_auctions: int
    def __init__(
        self,
        configs: list[AgentConfig],
        auction: Auction,
        path: str,
        keeps_bids: Sequence[bool],
        unpaced: bool = False,
        bidders: dict[int, Any] | None = None,
    ) -> None: ...
    def run(
        self, log: Columns, start: int, stop: int, top_bids: NDArray[np.float64], top_rows: NDArray[np.int32]
    ) -> None: ...
    def renew(self, share: float) -> None: ...
    def totals(self) -> bytearray: ...
