import numpy as np
from numpy.typing import NDArray

from pacer import AgentConfig
from replay.auction import Auction
from replay.engine.configs import Configs
from replay.logs._columns import Columns

class LiveEngine:
    auctions: int
    def __init__(
        self,
        configs: Configs,
        auction: Auction,
        keeps_bids: NDArray[np.bool_],
        bill_delay: float,
        groups: Configs = ...,
        seats: NDArray[np.int64] | None = None,
        split: int = 0,
        helped: bool = False,
    ) -> None: ...
    def run(
        self, log: Columns, start: int, stop: int, top_bids: NDArray[np.float64], top_rows: NDArray[np.int32]
    ) -> None: ...
    def change_budgets(
        self, index: int, before: AgentConfig, after: AgentConfig, now: float, keeps_steady: bool
    ) -> None: ...
    def totals(self) -> bytearray: ...
