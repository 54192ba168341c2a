"""Between the CPM on the wire and an agent's price for one impression."""

import math
from decimal import ROUND_FLOOR, Context, Decimal

from pacer.errors import AmountError, PacerError

MAX_CPM = 1e12
# Bids are whole millionths of CPM, so that an exchange that counts in micros has nothing to round up.
CPM_STEP = Decimal("0.000001")
# Wide enough for any double, and untouched by the application's own decimal settings.
EXACT = Context(prec=400, traps=[])

# Under this, a price's count of steps has at most 14 digits. A double tells those apart, so it needs no Decimal.
SMALL_PRICE = 1e5
STEPS_PER_CPM, STEPS_PER_PRICE = 1e6, 1e9


class OpenRtbError(PacerError, ValueError):
    """A bid request or a notice that cannot be used. Answer it with a 4xx."""


class ForgedNoticeError(OpenRtbError):
    """A notice that this signer did not issue, or that was changed since."""


def as_written(name: str, amount: float) -> Decimal:
    """The amount as it is written, so that 0.00003 is a CPM of 0.03 and not of 0.030000000000000002."""
    if not 0 <= amount < math.inf:
        raise AmountError(f"{name}={amount!r} must be finite and not negative.")
    return Decimal(repr(float(amount)))


def from_cpm(cpm: float) -> float:
    """The price of one impression."""
    return float(as_written("cpm", cpm).scaleb(-3, EXACT))


def to_cpm(price: float) -> float:
    """The CPM to bid, rounded down to six decimals: `from_cpm(to_cpm(price)) <= price`."""
    if 0 <= price < SMALL_PRICE:
        price = float(price)
        steps = round(price * STEPS_PER_PRICE)
        return (steps - (steps / STEPS_PER_PRICE > price)) / STEPS_PER_CPM
    exact = as_written("price", price).scaleb(3, EXACT)
    cpm = float(exact.quantize(CPM_STEP, ROUND_FLOOR, EXACT))
    # Past 15 digits, the nearest double can be the one above.
    while as_written("cpm", cpm) > exact:
        cpm = math.nextafter(cpm, 0.0)
    return cpm
