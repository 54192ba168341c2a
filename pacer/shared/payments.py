"""Keeps in a campaign's record which groups have paid for it, and on which days, so that a refund can go back.

Each row is a `Payment`, whose groups are named with their generations. Every report with spend rewrites the field
`paid_by`, so that has only the latest rows, and `paid_before` has the rest.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from datetime import date
from typing import Any

from pacer._agent.membership import REMEMBERED_DAYS
from pacer._agent.payments import Payment, date_of, day_number, split_refund
from pacer.shared.records import Record

FIELDS = ("paid_before", "paid_by")
_LATEST_ROWS = 4  # around a midnight or a move, workers add to more than one


def _add(rows: list[list[Any]], groups: Any, days: Any, amount: float) -> None:
    if (row := next((row for row in rows if row[:2] == [groups, days]), None)) is None:
        rows.append(row := [groups, days, 0.0])
    row[2] += amount
    if not row[2]:
        rows.remove(row)


def add_payment(
    record: Record, places: Sequence[Sequence[Any]], days: list[int] | None, amount: float
) -> None:
    latest = record.get_json("paid_by") or []
    _add(latest, [list(place[:2]) for place in places], days, amount)
    if len(latest) > _LATEST_ROWS:
        rows, earlier = [*(record.get_json("paid_before") or []), latest.pop(0)], list[list[Any]]()
        oldest = max(row[1][0] if row[1] else 0 for row in (*rows, *latest)) - REMEMBERED_DAYS
        for groups, own_days, paid in rows:
            _add(earlier, groups, own_days if own_days and own_days[0] >= oldest else None, paid)
        record.put_json("paid_before", earlier)
    record.put_json("paid_by", latest)


def _dated_rows(record: Record) -> list[list[Any]]:
    return [row for field in FIELDS for row in record.get_json(field) or () if row[1]]


def spend_by_day(record: Record) -> dict[date, float]:
    """What its groups paid on each of the campaign's days that are remembered."""
    spend = defaultdict[date, float](float)
    for _, days, paid in _dated_rows(record):
        spend[date_of(days[0])] += paid
    return dict(spend)


def by_group(record: Record) -> list[tuple[str, int, float]]:
    """What each group paid on each of its own days."""
    return [
        (group, day, paid)
        for groups, days, paid in _dated_rows(record)
        for (group, _), day in zip(groups, days[1:], strict=False)
    ]


def paid_on(record: Record, day: date) -> tuple[list[Any], list[int]] | None:
    """The groups that paid most on that day, and the days of that payment."""
    rows = [row for row in _dated_rows(record) if row[1][0] == day_number(day)]
    return next(((groups, days) for groups, days, _ in sorted(rows, key=lambda row: -row[2])), None)


def take_refund(
    record: Record, amount: float, day: date | None, must_fit: bool
) -> dict[Any, dict[int, float]]:
    """What goes back to each group, by its name and generation, for each of its days."""
    fields = {field: record.get_json(field) or [] for field in FIELDS}
    rows = [row for own in fields.values() for row in own]
    payments = [Payment([*map(tuple, groups)], days, paid) for groups, days, paid in rows]
    parts, owed = split_refund(payments, amount, day, must_fit)
    for row, part in zip(rows, parts, strict=True):
        row[2] -= part
    for field, own in fields.items():
        if own:
            record.put_json(field, own)
    by_group = defaultdict[Hashable, dict[int, float]](dict)
    for (group, number), part in owed.items():
        by_group[group][number] = part
    return by_group
