from collections.abc import Callable, Iterable
from typing import Any

from pacer._agent.fleet import CompiledFleet
from pacer._core import Hold

class CompiledOffer: ...

def choose_among(
    fleet: CompiledFleet,
    handle_of: dict[str, int],
    usual_type: type,
    offers: Iterable[Any],
    open_floor: float | None,
    floor_for: Callable[[Any], float | None],
    ask_each: bool,
    bill_seconds: float,
    pass_over: Callable[[str, float | None], None],
) -> tuple[Any, int, float, Hold, float] | None: ...
