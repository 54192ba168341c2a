"""An exchange's invoice: what it charges each campaign for each day."""

import csv
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import NamedTuple

from pacer._support.cells import unguarded
from pacer._support.text import quote
from pacer.errors import AmountError, UsageError

COLUMNS = ("campaign", "day", "spend")
_TOTALS = (
    "total",
    "subtotal",
    "grand total",
)  # in another column than the campaign's, they repeat other rows
_FIRST_YEAR, _LAST_YEAR = 1970, 9998
_PLAIN_ONLY = (
    "Without the extra replay, an invoice is plain CSV in UTF-8, such as shoes,2027-03-01,80.25 under "
    'campaign,day,spend. For any other, pip install "budget-pacer[replay]".'
)

Row = tuple[str, date, float]


class Charge(NamedTuple):
    amount: float
    rows: int
    """How many of the invoice's it is the sum of. Each was rounded."""


Invoice = Mapping[str, Mapping[date, Charge]]


def summed(rows: Iterable[Row]) -> Invoice:
    """A campaign's day may have several rows, as for its placements, or a credit."""
    amounts = defaultdict(list)
    for campaign, day, amount in rows:
        amounts[campaign, day].append(amount)
    if not amounts:
        raise UsageError("The invoice has no rows.")
    invoice = defaultdict[str, dict[date, Charge]](dict)
    for (campaign, day), own in amounts.items():
        if not _FIRST_YEAR <= day.year <= _LAST_YEAR:
            raise UsageError(f"The invoice has the day {day} for {quote(campaign)}, which cannot be right.")
        if not 0 <= (total := math.fsum(own)) <= 1e100:
            raise AmountError(
                f"The invoice comes to {total:g} for {quote(campaign)} on {day}. "
                "Give the day's whole charge, not only a credit."
            )
        invoice[campaign][day] = Charge(total, len(own))
    return dict(invoice)


def plain_rows(path: Path, columns: Mapping[str, str]) -> Iterator[Row]:
    """It takes one spelling, and so needs no library and makes no guess. `columns` has their names for ours."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file, strict=True)
            header = [name.strip().casefold() for name in next(reader, [])]
            names = [columns.get(ours, ours).casefold() for ours in COLUMNS]
            if unclear := [name for name in names if header.count(name) != 1]:
                raise UsageError(f"{path} needs one column {quote(unclear[0])}; see --column. {_PLAIN_ONLY}")
            for cells in filter(any, reader):
                own = (
                    [cells[header.index(name)].strip() for name in names]
                    if len(cells) == len(header)
                    else None
                )
                totals = sum(cell.strip().casefold() in _TOTALS for cell in cells) > bool(
                    own and own[0].casefold() in _TOTALS
                )
                if own is None or totals or (row := _plain_row(*own)) is None:
                    raise UsageError(
                        f"{path}, line {reader.line_num:,}: cannot read {quote(','.join(cells))}. {_PLAIN_ONLY}"
                    )
                yield row
    except (UnicodeError, csv.Error):
        raise UsageError(f"Cannot read {path}. {_PLAIN_ONLY}") from None
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}.") from error


def _plain_row(campaign: str, day: str, spend: str) -> Row | None:
    if (
        campaign
        and re.fullmatch(r"\d{4}-\d\d-\d\d", day)
        and re.fullmatch(r"-?[0-9]{1,40}(\.[0-9]+)?([eE]-\d+)?", spend)
    ):
        with suppress(ValueError):
            return unguarded(campaign), date.fromisoformat(day), float(spend)
    return None


def span_of(invoice: Invoice) -> tuple[date, date]:
    days = [day for charges in invoice.values() for day in charges]
    return min(days), max(days)
