from pacer._core import Agent
from pacer.status import Settlement

class WorkerAgent(Agent):
    def settle(
        self,
        hold_id: int | str,
        spend: float,
        now: float | None = None,
        *,
        value: float | None = None,
        min_to_win: float | None = None,
        durable: bool | None = None,
    ) -> Settlement: ...
    def _settle_own(self, id: int, spend: float, min_to_win: float) -> Settlement | None: ...
    def _lacks(self, value: float, now: float | None, floor: float) -> bool: ...
    def _count_waiter(self, value: float, floor: float, change: int) -> None: ...

def checked_id(hold_id: int | str) -> int: ...
def checked_amount(name: str, amount: float | None) -> float: ...
