"""What a user's targeting and model say of an impression."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from pacer.openrtb import BidRequest, Deal, Impression
from pacer.service._offers import CompiledOffer


# A request may make hundreds, so the base class makes them, and keeps their fields. A plain default would hide those.
@dataclass(frozen=True, init=False)
class Offer(CompiledOffer):
    """What an impression is worth to a campaign. All but `campaign` and `value` may be left out."""

    campaign: str = field()
    value: float = field()
    deal: Deal | None = field(default_factory=lambda: None)
    duration: float | None = field(default_factory=lambda: None)
    fields: Mapping[str, object] = field(default_factory=dict)
    """The bid's other attributes, such as `adm` and `crid`. `${PACER_TRACKER}` in `adm` becomes the tracker's URL.
    A `seat` here takes the place of the bidder's."""
    segment: str | None = field(default_factory=lambda: None)
    """Such as the placement, for a campaign that has `bid_shading`."""

    if TYPE_CHECKING:

        def __init__(
            self,
            campaign: str,
            value: float,
            deal: Deal | None = None,
            duration: float | None = None,
            fields: Mapping[str, object] = ...,
            segment: str | None = None,
        ) -> None: ...

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {name: getattr(self, name) for name in self.__dataclass_fields__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, content in state.items():
            object.__setattr__(self, name, content)


Offers = Callable[[BidRequest, Impression], Iterable[Offer]]
