"""A bid request. The fields that bear on its prices are checked, and all others are kept as they came."""

import reprlib
from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StringConstraints,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from pacer.openrtb.prices import MAX_CPM, OpenRtbError

_MAX_IMPRESSIONS = 100
_Id = Annotated[str, Field(min_length=1)]
_Currency = Annotated[str, StringConstraints(pattern=r"^[A-Za-z]{3}$", to_upper=True)]


class _Object(BaseModel):
    # An unknown field is no error, as the specification demands.
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="allow")

    def __hash__(self) -> int:
        """Not of every field, since some are lists."""
        return hash(self.__dict__.get("id"))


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


class _Banner(_Object):
    w: Any = None
    h: Any = None
    format: Any = None
    battr: Any = None


class _Player(Timed):
    w: Any = None
    h: Any = None
    mimes: Any = None
    battr: Any = None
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
    """The only seats that may bid on it."""


class _Pmp(_Object):
    private_auction: _Whole | None = 0
    deals: tuple[Deal, ...] | None = None


class _Quantity(_Object):
    multiplier: float = 1.0


class Impression(_Object):
    """One `imp`. Any field that is not listed here is in `model_extra`, as plain JSON."""

    id: _Id
    bidfloor: _Cpm = 0.0
    bidfloorcur: _Currency = "USD"
    pmp: _Pmp | None = None
    qty: _Quantity | None = None
    exp: _Whole | None = None
    """How many seconds the exchange says may pass before the bill."""
    tagid: Any = None
    """The placement."""
    banner: _Banner | None = None
    native: _Object | None = None
    video: _Player | None = None
    audio: _Player | None = None

    @property
    def deals(self) -> tuple[Deal, ...]:
        return (self.pmp and self.pmp.deals) or ()


class BidRequest(_Object):
    """A whole bid request. The fields of type `Any` are plain JSON, such as a dict, or None where they are absent.
    Any field that is not listed here is in `model_extra`."""

    id: _Id
    imp: Annotated[tuple[Impression, ...], Field(min_length=1, max_length=_MAX_IMPRESSIONS)]
    cur: tuple[_Currency, ...] | None = None
    at: _Whole | None = 2
    """1 is first price, and 2 second price."""
    test: _Whole | None = 0
    site: Any = None
    app: Any = None
    device: Any = None
    user: Any = None
    regs: Any = None
    bcat: Any = None
    badv: Any = None
    bapp: Any = None
    wseat: Any = None
    bseat: Any = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.imp) > 1 and len({impression.id for impression in self.imp}) < len(self.imp):
            raise ValueError("two impressions have the same id")
        return self


_validate_json: Callable[[bytes | str], BidRequest] = TypeAdapter(BidRequest).validator.validate_json


def parse_request(body: bytes | str) -> BidRequest:
    """Raises `OpenRtbError`, whatever is wrong with the body. Limit its size before reading it."""
    try:
        return _validate_json(body)
    except ValidationError as error:
        first = error.errors(include_url=False)[0]
        field = ".".join(map(str, first["loc"]))
        where = f'bid request, field "{field}"' if field else "bid request"
        shown = field and first["type"] != "missing"
        found = f" Got {reprlib.repr(first['input'])}." if shown else ""
        raise OpenRtbError(f"{where}: {first['msg']}.{found}") from None
