"""Compares the books with an exchange's invoice, and makes them match it.

A difference is booked in its campaign's record, in one write with what its groups are then owed. Each group keeps
the ids of the last transfers that it took. So a run that fails part way can be run again, and nothing counts twice.

    reconciled       JSON, in a campaign: each day's invoice that was booked, and the transfers still to be made
    adjusted:NAME    JSON, in a group: the ids of that campaign's latest transfers
"""

import math
import os
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo
from functools import cache, partial
from typing import Any, Literal, NamedTuple

from pacer._agent.corrections import Correction
from pacer._agent.payments import day_number
from pacer.config import BUDGETS
from pacer.shared import ancestry, history, payments, recovery
from pacer.shared._books import Books
from pacer.shared.catalogue import announce_if_possible, campaigns_in
from pacer.shared.invoices import Charge, Invoice
from pacer.shared.opening import FIELDS, NoCampaignError, open_books
from pacer.shared.records import Operation, Record, results_of
from pacer.shared.stores.protocol import Store

_FIELD = "reconciled"
_READ = [*FIELDS, *payments.FIELDS, _FIELD, history.FIELD, "recovery"]
_KEPT_DAYS = 400  # more than a year's invoices
_KEPT_TRANSFERS = 8  # a transfer is sent again only by a run that overlaps the one that made it
_REPORT_SECONDS = 360.0  # in which every living worker has reported twice
_LEAST_SHARE = 0.5  # of the books: a lower invoice is more likely one exchange's of several than a correction
_MOST_TIMES = 10.0  # the books and the budget: a higher one is more likely in another unit
_ROUNDING = 1e-9  # of a sum of money that is kept as a double

Verdict = Literal[
    "agrees",
    "differs",
    "booked",
    "booked_before",
    "doubtful",
    "open",
    "not_invoiced",
    "too_old",
    "outside_flight",
    "other_zone",
    "no_days",
    "group",
    "unknown",
]
SETTLED = ("agrees", "booked", "booked_before", "open", "not_invoiced")
"""After these, the books have at least what was invoiced, if they were halted."""


class Line(NamedTuple):
    campaign: str
    day: date
    invoiced: float | None
    spent: float | None
    """By the books, before this run."""
    verdict: Verdict


@dataclass(frozen=True)
class Terms:
    book: bool
    force: bool
    """Book what is doubtful too."""
    tolerance: float
    zone: tzinfo | None
    """Of the invoice's days, if it is known."""


def _chains(store: Store) -> Callable[[str | None], list[Books]]:
    """Gives a group's books and those of the groups above it."""

    @cache
    def chain(group: str | None) -> list[Books]:
        books = None if group is None else ancestry.books_of(store, [group]).get(group)
        return [] if books is None else [books, *chain(ancestry.place_in(books).group)]

    return chain


def _zone_of(levels: Sequence[Books]) -> tzinfo:
    """A campaign with no flight has the days of its nearest group that has one."""
    flights = (books.planner._setting("flight") for books in levels)
    return next((flight.start.tzinfo for flight in flights if flight is not None), UTC)


def _midnight(day: date, zone: tzinfo) -> float:
    return datetime(day.year, day.month, day.day, tzinfo=zone).timestamp()


class _Days:
    """One campaign's books by day."""

    def __init__(self, books: Books, groups: list[Books], terms: Terms) -> None:
        self.books, self.groups, self.terms, self.config = books, groups, terms, books.planner.config
        self.zone, self.stored = (
            _zone_of([books, *groups]),
            books.record.get_json(_FIELD) or {"days": {}, "owed": []},
        )
        self.spend = (
            books.planner.spend_by_day() if self.config.flight else payments.spend_by_day(books.record)
        )
        undated = books.planner.spent - sum(self.spend.values()) > _ROUNDING * books.planner.spent
        self.first_known = min(self.spend, default=date.max) if undated else date.min
        self.transfers: dict[tuple[str, int], list[tuple[int, float]]] = defaultdict(list)

    def _obstacle(self, day: date) -> Verdict | None:
        flight, start = self.config.flight, _midnight(day, self.zone)
        if self.config.is_group:
            return "group"
        if flight is None and not (self.groups or self.spend):
            return "no_days"
        if self.terms.zone is not None and _midnight(day, self.terms.zone) != start:
            return "other_zone"
        last = min(time.time(), flight.end.timestamp() if flight and flight.end else math.inf)
        early = flight and _midnight(day + timedelta(1), self.zone) <= flight.start.timestamp()
        if (early or start >= last) and day not in self.spend:
            return "outside_flight"
        return "too_old" if day < self.first_known else None

    def verdict(self, day: date, charge: Charge) -> Verdict:
        spent = self.spend.get(day, 0.0)
        obstacle = self._obstacle(day)
        if obstacle in (None, "outside_flight") and abs(charge.amount - spent) <= (
            self.terms.tolerance * charge.rows + _ROUNDING * spent
        ):
            return "agrees"
        if obstacle is not None:
            return obstacle
        if self.stored["days"].get(str(day)) == charge.amount:
            return "booked_before"
        closed = _midnight(day + timedelta(1), self.zone) + self.config.hold_seconds + _REPORT_SECONDS
        # A halted campaign has no bills on their way, and must not go on with less than its spend.
        if time.time() < closed and not (self.books.halted and charge.amount > spent):
            return "open"
        budgets = [
            getattr(level.planner.config, name) for level in (self.books, *self.groups) for name in BUDGETS
        ]
        budget = min((budget for budget in budgets if budget is not None), default=0.0)
        likely = _LEAST_SHARE * spent <= charge.amount <= _MOST_TIMES * max(spent, budget)
        return "differs" if likely or self.terms.force else "doubtful"

    def book(self, day: date, invoiced: float) -> None:
        record, spent = self.books.record, self.spend.get(day, 0.0)
        if invoiced > spent:
            _add_spend(self.books, invoiced - spent, day_number(day) if self.config.flight else None)
            present: list[Any] = [[books.planner.config.campaign, books.generation] for books in self.groups]
            # If it spent that day and no group paid, it was in none.
            places, days = payments.paid_on(record, day) or (
                present * (not spent),
                [day_number(day)] * (1 + len(present)),
            )
            if places:
                payments.add_payment(record, places, days, invoiced - spent)
            for (group, generation), number in zip(places, days[1:], strict=False):
                self.transfers[group, generation].append((number, invoiced - spent))
        else:
            correction = Correction(refund=spent - invoiced, day=day if self.config.flight else None)
            self.books.planner.take_correction(correction, None)
            for place, parts in payments.take_refund(record, spent - invoiced, day, must_fit=False).items():
                self.transfers[place] += [(number, -part) for number, part in parts.items()]
        self.stored["days"][str(day)] = invoiced

    def save(self, booked: Sequence[Line]) -> None:
        self.stored["owed"] += [
            [os.urandom(8).hex(), *place, parts] for place, parts in self.transfers.items()
        ]
        self.stored["days"] = dict(sorted(self.stored["days"].items())[-_KEPT_DAYS:])
        self.books.record.put_json(_FIELD, self.stored)
        changes = {f"spent on {line.day}": (line.spent, line.invoiced) for line in booked}
        history.note(self.books.record, "reconcile", changes)
        _save(self.books)


def _add_spend(books: Books, amount: float, day: int | None) -> None:
    flight = books.planner._setting("flight")
    # Books turn their day only within the flight, and these may have slept through its end.
    books.pass_time(min(time.time(), flight.end.timestamp() - 1 if flight and flight.end else math.inf))
    books.fit_tick(amount)
    books.planner.add_spend(books.planner.ticks_of("An invoice's amount", amount), day)


def _save(books: Books) -> None:
    books.pass_time()
    books.corrections += 1
    books.save()


def _compare(
    charges: Mapping[date, Charge],
    span: tuple[date, date],
    terms: Terms,
    chain: Callable[[str | None], list[Books]],
    record: Record,
) -> tuple[list[Line], list[Any]]:
    """Returns the lines, and the transfers that its groups are owed."""
    try:
        books = open_books(record)
    except NoCampaignError:
        return [
            Line(record.campaign, day, charge.amount, None, "unknown") for day, charge in charges.items()
        ], []
    days = _Days(books, chain(ancestry.place_in(books).group), terms)
    lines = []
    for day, charge in sorted(charges.items()):
        verdict = days.verdict(day, charge)
        if verdict == "differs" and terms.book:
            days.book(day, charge.amount)
            verdict = "booked"
        spent = None if verdict in ("no_days", "too_old", "group") else days.spend.get(day, 0.0)
        lines.append(Line(record.campaign, day, charge.amount, spent, verdict))
    if booked := [line for line in lines if line.verdict == "booked"]:
        days.save(booked)
    lines += [
        Line(record.campaign, day, None, spent, "not_invoiced")
        for day, spent in days.spend.items()
        if span[0] <= day <= span[1]
        and day not in charges
        and spent > terms.tolerance
        and not days.config.is_group
    ]
    return sorted(lines, key=lambda line: line.day), days.stored["owed"]


def _take_transfers(transfers: Sequence[tuple[str, list[Any]]], record: Record) -> None:
    with suppress(NoCampaignError):
        books = open_books(record)
        before, changed = books.planner.spent, False
        for campaign, (name, _, generation, parts) in transfers:
            taken = record.get_json(f"adjusted:{campaign}") or []
            if name not in taken and books.generation <= generation:  # else a later group has taken the name
                for day, amount in parts:
                    if amount > 0:
                        _add_spend(books, amount, day)
                    else:
                        books.planner.take_correction(Correction(refund=-amount, group_day=day), None)
                record.put_json(f"adjusted:{campaign}", [*taken, name][-_KEPT_TRANSFERS:])
                changed = True
        if changed:
            history.note(record, "reconcile", {"spent": (before, books.planner.spent)})
            _save(books)


def _clear(names: set[str], record: Record) -> None:
    if stored := record.get_json(_FIELD):
        record.put_json(_FIELD, stored | {"owed": [owed for owed in stored["owed"] if owed[0] not in names]})


def _span(invoice: Invoice) -> tuple[date, date]:
    days = [day for charges in invoice.values() for day in charges]
    return min(days), max(days)


def reconcile(store: Store, invoice: Invoice, terms: Terms) -> list[Line]:
    """The invoice must have a row. It gives a line for each, and for each day in its span that only the books have."""
    span, chain = _span(invoice), _chains(store)
    compared = results_of(
        store,
        {
            name: Operation(partial(_compare, invoice.get(name, {}), span, terms, chain), _READ)
            for name in sorted({*invoice, *campaigns_in(store)})
        },
    )
    lines = [line for own, _ in compared.values() for line in own]
    if terms.book:
        by_group = defaultdict(list)
        for campaign, (_, owed) in compared.items():
            for transfer in owed:
                by_group[transfer[1]].append((campaign, transfer))
        results_of(
            store, {group: Operation(partial(_take_transfers, own), _READ) for group, own in by_group.items()}
        )
        made = {name: {transfer[0] for transfer in owed} for name, (_, owed) in compared.items() if owed}
        results_of(store, {name: Operation(partial(_clear, ids), [_FIELD]) for name, ids in made.items()})
        announce_if_possible(
            store, sorted({*(line.campaign for line in lines if line.verdict == "booked"), *by_group})
        )
    return lines


def restart(
    store: Store, invoice: Invoice, lines: Sequence[Line], force: bool
) -> tuple[list[str], list[str]]:
    """Once the invoice is booked, let the campaigns that a restore halted go on. Returns those that do, and those
    whose spend since the backup is still not known."""
    first, last = _span(invoice)
    chain, everyone = _chains(store), ancestry.books_of(store, campaigns_in(store))
    calls = {name: recovery.roll_call_of(books) for name, books in everyone.items() if books.halted}
    halted = {name: call.missing for name, call in calls.items() if call.missing}
    unsure = {line.campaign for line in lines if line.verdict not in SETTLED}
    if unsure - everyone.keys() and not force:  # it may have been made, in a group, after the backup
        unsure |= {name for name, books in everyone.items() if ancestry.place_in(books).is_group}
    for name, books in everyone.items():
        groups = chain(ancestry.place_in(books).group)
        if name in halted and not force:
            start, end = (
                datetime.fromtimestamp(moment, _zone_of([books, *groups])).date() for moment in halted[name]
            )
            if start < first or last < end:
                unsure.add(name)
        if name in halted and books.planner._setting("horizon") is not None and not groups:
            unsure.add(name)
        if name in unsure:
            unsure |= {str(group.planner.config.campaign) for group in groups}

    def confirm(record: Record) -> None:
        if (books := open_books(record)).halted:
            recovery.confirm(books, max(books.planner.spent, recovery.roll_call_of(books).remembered))
            books.save()

    going = sorted(halted.keys() - unsure)
    results_of(store, dict.fromkeys(going, Operation(confirm, _READ)))
    announce_if_possible(store, going)
    return going, sorted(halted.keys() & unsure)
