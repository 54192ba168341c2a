"""Compares the books with an exchange's invoice, and makes them match it."""

import math
import os
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from functools import partial
from typing import Any, Literal, NamedTuple

from pacer._agent.corrections import Correction
from pacer._agent.payments import ROUNDING, date_of, day_number
from pacer.config import BUDGETS
from pacer.shared import ancestry, history, payments, recovery, transfers
from pacer.shared._books import Books
from pacer.shared.catalogue import announce_if_possible, campaigns_in
from pacer.shared.invoices import Charge, Invoice, span_of
from pacer.shared.opening import NoCampaignError, open_books
from pacer.shared.records import Operation, Record, results_of
from pacer.shared.stores.protocol import Store

_KEPT_DAYS = 400  # more than a year's invoices
_REPORT_SECONDS = 360.0  # in which every living worker has reported twice
_LEAST_SHARE = 0.5  # of the books: a lower invoice is more likely one exchange's of several than a correction
_MOST_TIMES = 10.0  # the books and the budget: a higher one is more likely in another unit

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
    "no_group",
    "group",
    "unknown",
]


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
    """Book what is doubtful too, and raise a day that is open."""
    tolerance: float
    zone: tzinfo | None
    """Of the invoice's days, if it is known."""


def _midnight(day: date, zone: tzinfo) -> float:
    return datetime(day.year, day.month, day.day, tzinfo=zone).timestamp()


class _Days:
    """One campaign's books by day."""

    def __init__(self, books: Books, groups: list[Books], terms: Terms) -> None:
        self.books, self.groups, self.terms, self.config = books, groups, terms, books.planner.config
        self.zone, self.stored = (
            ancestry.zone_of([books, *groups]),
            books.record.get_json(transfers.FIELD) or {"days": {}, "owed": []},
        )
        self.spend = (
            books.planner.spend_by_day() if self.config.flight else payments.spend_by_day(books.record)
        )
        undated = books.planner.spent - sum(self.spend.values()) > ROUNDING * books.planner.spent
        self.first_known = min(self.spend, default=date.max) if undated else date.min
        self.transfers: dict[tuple[str, int], list[tuple[int, float | None]]] = defaultdict(list)
        self.lumps = recovery.lumps_of(books.record)
        for lump in self.lumps if self.config.flight else ():  # it is not known to be that day's
            day = date_of(lump[0])
            lump[1] = min(lump[1], self.spend.get(day, 0.0))
            self.spend[day] = self.spend.get(day, 0.0) - lump[1]

    def _obstacle(self, day: date) -> Verdict | None:
        flight, start = self.config.flight, _midnight(day, self.zone)
        if self.config.is_group:
            return "group"
        if (self.groups or [self.books])[-1].planner._setting("group") is not None:
            return "no_group"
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
            self.terms.tolerance * charge.rows + ROUNDING * spent
        ):
            return "agrees"
        if obstacle is not None:
            return obstacle
        if self.stored["days"].get(str(day)) == charge.amount:
            return "booked_before"
        closed = _midnight(day + timedelta(1), self.zone) + self.config.hold_seconds + _REPORT_SECONDS
        # A halted campaign must not go on with less than its spend, and a lump is booked already.
        lumps = sum(amount for number, amount in self.lumps if number >= day_number(day))
        room = math.inf if self.books.halted or self.terms.force else lumps * (1 + ROUNDING)
        if time.time() < closed and not 0 < charge.amount - spent <= room:
            return "open"
        budgets = [
            getattr(level.planner.config, name) for level in (self.books, *self.groups) for name in BUDGETS
        ]
        budget = min((budget for budget in budgets if budget is not None), default=0.0)
        likely = _LEAST_SHARE * spent <= charge.amount <= _MOST_TIMES * max(spent, budget)
        return "differs" if likely or self.terms.force else "doubtful"

    def book(self, day: date, invoiced: float) -> None:
        if invoiced > (spent := self.spend.get(day, 0.0)):
            self._raise(day, invoiced - spent)
        else:
            correction = Correction(refund=spent - invoiced, day=day if self.config.flight else None)
            self.books.planner.take_correction(correction, None)
            for place, parts in payments.take_refund(
                self.books.record, spent - invoiced, day, must_fit=False
            ).items():
                self.transfers[place] += [(number, -part) for number, part in parts.items()]
        self.stored["days"][str(day)] = invoiced

    def _raise(self, day: date, amount: float) -> None:
        """First from what a person has booked as a lump, so that it is not counted twice."""
        record, number, placed = self.books.record, day_number(day), 0.0
        for lump in self.lumps:
            if lump[0] >= number and (part := min(lump[1], amount - placed)) > 0:
                lump[1], placed = lump[1] - part, placed + part
                if self.config.flight:
                    self.books.planner.take_correction(Correction(refund=part, group_day=lump[0]), None)
        if self.config.flight:
            transfers.add_spend(self.books, amount, number)
        elif amount > placed:
            transfers.add_spend(self.books, amount - placed, None)
        present: list[Any] = [[books.planner.config.campaign, books.generation] for books in self.groups]
        ungrouped = bool(self.spend.get(day))  # if it spent that day and no group paid
        places, days = payments.paid_on(record, day) or (
            [] if ungrouped else present,
            [number] * (1 + len(present)),
        )
        if places:
            payments.add_payment(record, places, days, amount)
        # Spend that only this campaign's books had lost may be in its groups' already.
        maybe_there = placed > 0 or self.books.halted
        for (group, generation), own_day in zip(places, days[1:], strict=False):
            self.transfers[group, generation].append((own_day, None if maybe_there else amount))

    def save(self, booked: Sequence[Line]) -> None:
        record = self.books.record
        self.stored["owed"] += [
            [os.urandom(8).hex(), *place, parts] for place, parts in self.transfers.items()
        ]
        self.stored["days"] = dict(sorted(self.stored["days"].items())[-_KEPT_DAYS:])
        record.put_json(transfers.FIELD, self.stored)
        recovery.keep_lumps(record, self.lumps)
        history.note(
            record, "reconcile", {f"spent on {line.day}": (line.spent, line.invoiced) for line in booked}
        )
        transfers.save(self.books)


def _compare(
    charges: Mapping[date, Charge],
    span: tuple[date, date],
    terms: Terms,
    chain: Callable[[str | None], list[Books]],
    record: Record,
) -> tuple[list[Line], transfers.Dues | None]:
    try:
        books = open_books(record)
    except NoCampaignError:
        return [
            Line(record.campaign, day, charge.amount, None, "unknown") for day, charge in charges.items()
        ], None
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
    return sorted(lines, key=lambda line: line.day), transfers.dues_of(books)


def reconcile(store: Store, invoice: Invoice, terms: Terms) -> list[Line]:
    """The invoice must have a row. It gives a line for each, and for each day in its span that only the books have."""
    span, chain = span_of(invoice), ancestry.chains(store)
    compared = results_of(
        store,
        {
            name: Operation(partial(_compare, invoice.get(name, {}), span, terms, chain), transfers.READ)
            for name in sorted({*invoice, *campaigns_in(store)})
        },
    )
    lines = [line for own, _ in compared.values() for line in own]
    if terms.book:
        groups = transfers.deliver(
            store, {name: dues for name, (_, dues) in compared.items() if dues is not None}
        )
        announce_if_possible(
            store, sorted({*(line.campaign for line in lines if line.verdict == "booked"), *groups})
        )
    return lines
