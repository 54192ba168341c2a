"""Puts spend into a store on the days before today, as a service would have."""

import json
from contextlib import closing
from datetime import UTC, datetime, time, timedelta

from pacer import Flight, SharedFleet
from pacer.shared import ancestry, oversight
from pacer.shared.stores import open_store

TODAY = datetime.now(UTC).date()


def day(ago):
    return TODAY - timedelta(ago)


def since(ago, days=None, zone="UTC"):
    start = datetime.combine(day(ago), time())
    return Flight(start, days and start + timedelta(days), zone=zone)


def buy(fleet, campaign, amount, ago=None):
    """One win, at noon so many days ago, or else now. Returns its hold."""
    now = None if ago is None else datetime.combine(day(ago), time(12), UTC).timestamp()
    hold = fleet[campaign].reserve(amount, now, wait_seconds=5)
    fleet[campaign].settle(hold.id, amount, now, durable=True)
    return hold


def worker(url, **options):
    return SharedFleet(url, follow=True, background=False, **options)


def rows(url):
    with closing(open_store(url)) as store:
        return {row["campaign"]: row for row in oversight.overview(store).rows}


def spend_by_day(url, name):
    """By how many days ago."""
    with closing(open_store(url)) as store:
        days = ancestry.books_of(store, [name])[name].planner.spend_by_day()
    return {(TODAY - when).days: round(spend, 6) for when, spend in days.items()}


def printed_json(pacer_command, *arguments):
    code, printed, errors = pacer_command(*arguments, "--json")
    assert code == 0, errors
    return json.loads(printed)
