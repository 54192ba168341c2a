"""Ends the halt of a restore, for the campaigns whose spend since the backup an invoice has settled."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import NamedTuple

from pacer._agent.payments import day_number
from pacer.shared import ancestry, recovery, transfers
from pacer.shared._books import Books
from pacer.shared.catalogue import announce_if_possible, campaigns_in
from pacer.shared.invoices import Invoice, span_of
from pacer.shared.opening import open_books
from pacer.shared.reconciling import Line
from pacer.shared.records import Operation, Record, results_of
from pacer.shared.stores.protocol import Store

_NOT_RESTORED = "it lost writes, and no restore halted it"


class Restarts(NamedTuple):
    restarted: list[str]
    not_invoiced: list[str]
    """Those of them that were taken to have spent nothing more, since the invoice has no row for them."""
    still_halted: dict[str, str]
    """Each with the reason."""


def _is_settled(line: Line) -> bool:
    """Whether the books now have at least what was invoiced."""
    if line.verdict == "open":
        return (line.invoiced or 0.0) <= (line.spent or 0.0)
    return line.verdict in ("agrees", "booked", "booked_before", "not_invoiced")


def _doubt_of(
    books: Books, groups: Sequence[Books], missing: Sequence[float], span: tuple[date, date], force: bool
) -> str | None:
    """Why an invoice of that `span` cannot vouch for a campaign that is halted."""
    if not missing:
        return _NOT_RESTORED
    if books.planner._setting("horizon") is not None and not groups:
        return "it has no days"
    start, end = (
        datetime.fromtimestamp(moment, ancestry.zone_of([books, *groups])).date() for moment in missing
    )
    first, last = span
    if (start < first or last < end) and not force:
        return f"the invoice must run from {start} to {end}; if the other days had no spend, pass --force"
    return None


def _confirm(record: Record) -> None:
    if (books := open_books(record)).halted:
        recovery.confirm(books, max(books.planner.spent, recovery.roll_call_of(books).remembered))
        books.save()


def restart(store: Store, invoice: Invoice, lines: Sequence[Line], force: bool) -> Restarts:
    """The invoice must have been booked. A group is as sure as the least sure of its campaigns."""
    chain, everyone = ancestry.chains(store), ancestry.books_of(store, campaigns_in(store))
    doubts = {
        line.campaign: f"a day of its invoice is {line.verdict.replace('_', ' ')}"
        for line in lines
        if not _is_settled(line)
    }
    strangers, span = sorted(doubts.keys() - everyone.keys()), span_of(invoice)
    missing = {name: recovery.roll_call_of(books).missing for name, books in everyone.items() if books.halted}
    for name, books in everyone.items():
        groups = chain(ancestry.place_in(books).group)
        if ancestry.place_in(books).is_group:
            if strangers and not force:
                doubts[name] = (
                    f"{strangers[0]!r} is invoiced, and may have been in it; make that, or pass --force"
                )
            elif books.halted and not missing[name]:
                doubts[name] = _NOT_RESTORED
            continue
        if books.halted and (doubt := _doubt_of(books, groups, missing[name], span, force)):
            doubts.setdefault(name, doubt)
        for group in groups:
            above = str(group.planner.config.campaign)
            if name in doubts:
                doubts.setdefault(above, "one of its campaigns is not settled")
            elif missing.get(above) and _has_lump_since(books, missing[above][0]):
                doubts.setdefault(above, "one of its campaigns has spend from pacer budget --spent")
    going = sorted(missing.keys() - doubts.keys())
    results_of(store, dict.fromkeys(going, Operation(_confirm, transfers.READ)))
    announce_if_possible(store, going)
    unlisted = [
        name for name in going if name not in invoice and not ancestry.place_in(everyone[name]).is_group
    ]
    return Restarts(going, unlisted, {name: doubts[name] for name in sorted(missing.keys() & doubts.keys())})


def _has_lump_since(books: Books, moment: float) -> bool:
    """No group has heard of that money."""
    first = day_number(datetime.fromtimestamp(moment, ancestry.zone_of([books])).date()) - 1
    return any(day >= first for day, _ in recovery.lumps_of(books.record))
