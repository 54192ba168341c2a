"""Which of a campaign's groups a refund goes back to, and for which of their days."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from datetime import date
from typing import NamedTuple

from pacer.errors import AmountError

ROUNDING = 1e-9  # of a sum of money or of values that is kept as a double
_EPOCH, _LAST_ORDINAL = date(1970, 1, 1).toordinal(), date.max.toordinal()


class Payment(NamedTuple):
    """A campaign's spend on bids that were made while neither its groups nor any of their days changed."""

    groups: Sequence[Hashable]
    """The nearest first."""
    days: Sequence[int] | None
    """The campaign's day and then each group's, counted from 1970. None once they are forgotten."""
    amount: float


def day_number(day: date) -> int:
    return day.toordinal() - _EPOCH


def date_of(day: int) -> date:
    """A stored day may be forged, so one beyond the calendar gives its first or last date."""
    if 1 <= day + _EPOCH <= _LAST_ORDINAL:
        return date.fromordinal(day + _EPOCH)
    return date.min if day < 0 else date.max


def split_refund(
    payments: Sequence[Payment], amount: float, day: date | None, must_fit: bool
) -> tuple[list[float], dict[tuple[Hashable, int], float]]:
    """The part that comes from each payment, the latest first; and what each group is owed for each of its days.

    Any rest was spent before the campaign joined a group, unless the refund `must_fit` these payments.
    """
    wanted, left = None if day is None else day_number(day), amount
    forgotten = min((payment.days[0] for payment in payments if payment.days), default=1) - 1
    dated = [
        payment.days or [forgotten if wanted is None else min(wanted, forgotten)] for payment in payments
    ]
    parts, owed = [0.0] * len(payments), defaultdict[tuple[Hashable, int], float](float)
    for index in sorted(range(len(payments)), key=lambda index: (dated[index][0], index), reverse=True):
        payment, days = payments[index], dated[index]
        if left > 0 and payment.amount > 0 and wanted in (None, days[0]):
            parts[index] = min(left, payment.amount)
            left -= parts[index]
            for level, group in enumerate(payment.groups, 1):
                owed[group, days[level if payment.days else 0]] += parts[index]
    if must_fit and left > ROUNDING * amount:
        raise AmountError(f"A refund of {amount!r} is more than the {sum(parts)!r} that was spent on {day}.")
    return parts, owed
