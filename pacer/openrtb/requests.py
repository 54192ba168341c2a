"""The fields of a bid request that bear on its prices."""

import reprlib
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError, model_validator

from pacer.openrtb.prices import MAX_CPM, OpenRtbError

_MAX_IMPRESSIONS = 100
_Id = Annotated[str, Field(min_length=1)]
_Currency = Annotated[str, StringConstraints(pattern=r"^[A-Za-z]{3}$", to_upper=True)]


class _Object(BaseModel):
    # Unknown fields are ignored, as the specification demands.
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="ignore")


_Cpm = Annotated[float, Field(ge=0, le=MAX_CPM)]
_Whole = Annotated[int, Field(strict=False)]  # some exchanges send flags as booleans, and counts as text


class _DurationFloor(_Object):
    mindur: _Whole | None = None
    maxdur: _Whole | None = None
    bidfloor: _Cpm = 0.0


class Timed(_Object):
    """Floors that depend on a creative's length in seconds."""

    mincpmpersec: _Cpm | None = None
    durfloors: tuple[_DurationFloor, ...] | None = None


class _Player(Timed):
    maxduration: _Whole | None = None
    rqddurs: tuple[_Whole, ...] | None = None


class Deal(Timed):
    """One of an impression's `deals`."""

    id: _Id
    bidfloor: _Cpm = 0.0
    bidfloorcur: _Currency = "USD"
    at: _Whole | None = None
    """Overrides the request's. 3 means that `bidfloor` is the agreed price."""
    wseat: tuple[str, ...] | None = None


class _Pmp(_Object):
    private_auction: int = 0
    deals: tuple[Deal, ...] | None = None


class _Quantity(_Object):
    multiplier: float = 1.0


class Impression(_Object):
    """The fields of an `imp` that bear on its price."""

    id: _Id
    bidfloor: _Cpm = 0.0
    bidfloorcur: _Currency = "USD"
    pmp: _Pmp | None = None
    qty: _Quantity | None = None
    exp: _Whole | None = None
    """How many seconds the exchange says may pass before the bill."""
    banner: _Object | None = None
    native: _Object | None = None
    video: _Player | None = None
    audio: _Player | None = None

    @property
    def deals(self) -> tuple[Deal, ...]:
        return (self.pmp and self.pmp.deals) or ()


class BidRequest(_Object):
    """The fields of a bid request that bear on its prices."""

    id: _Id
    imp: Annotated[tuple[Impression, ...], Field(min_length=1, max_length=_MAX_IMPRESSIONS)]
    cur: tuple[_Currency, ...] | None = None
    at: _Whole | None = 2
    """1 is first price, and 2 second price."""
    test: _Whole | None = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({impression.id for impression in self.imp}) < len(self.imp):
            raise ValueError("two impressions have the same id")
        return self


def parse_request(body: bytes | str) -> BidRequest:
    """Raises `OpenRtbError`, whatever is wrong with the body. Limit its size before reading it."""
    try:
        return BidRequest.model_validate_json(body)
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
        field = ".".join(map(str, first["loc"]))
        where = f'bid request, field "{field}"' if field else "bid request"
        shown = field and first["type"] != "missing"
        found = f" Got {reprlib.repr(first['input'])}." if shown else ""
        raise OpenRtbError(f"{where}: {first['msg']}.{found}") from None
