"""What a user says was wrong with the past: spend to give back, value to take back, or a time to learn nothing from."""

from libc.stdint cimport int64_t

from pacer._agent.setup cimport no_change
from pacer._kernel.campaign cimport Stretch
from pacer._kernel.days cimport LATEST_DAYS, refundable
from pacer._kernel.ledger cimport can_book, from_ticks, to_ticks
from pacer._kernel.limit cimport real_value

from collections import namedtuple
from datetime import datetime

from pacer._agent.payments import ROUNDING, day_number
from pacer.errors import VALUES_NEED_LIMIT, AmountError, UsageError

# A refund that a campaign passes on to a group has a `group_day`, counted from 1970.
Correction = namedtuple("Correction", ["refund", "day", "retracted", "disregarded", "group_day"], defaults=[None] * 5)


def for_own_books(correction, bint has_flight):
    """And whether the days of its groups must vouch for a refund, since it has no dates of its own."""
    if correction.day is None or has_flight:
        return correction, False
    return correction._replace(day=None), True


cdef double seconds_of(str name, object time) except? -1.0:
    if isinstance(time, datetime):
        if time.utcoffset() is None:
            raise UsageError(f"{name} needs a time zone, but is {time.isoformat()}.")
        return time.timestamp()
    cdef double seconds = time
    if not -1e11 < seconds < 1e11:
        raise AmountError(f"{name} must be a datetime or epoch seconds (not milliseconds), but is {time!r}.")
    return seconds


def stretch_of(start, end):
    stretch = seconds_of("start", start), seconds_of("end", end)
    if not stretch[0] < stretch[1]:
        raise UsageError(f"The end, {end}, must be after the start, {start}.")
    return stretch


cdef int add_passed_on(Change* change, const Account* account, double amount, int64_t day) except -1:
    """It is never refused. The group may have had some of the money back already."""
    change.refund = min(amount, from_ticks(&account.today, refundable(account, LATEST_DAYS)))
    change.refund_period, change.passed_on = day - account.table.first_day, True
    return 0


cdef int add_refund(Change* change, const Account* account, double amount, object day) except -1:
    cdef int64_t period = LATEST_DAYS
    if day is not None:
        period = day_number(day) - account.table.first_day
        period = period if period >= 0 else 1 << 62
    cdef int64_t most = refundable(account, period)
    if not can_book(&account.today, amount) or to_ticks(&account.today, amount) > most:
        spent = from_ticks(&account.today, most)
        raise AmountError(f"A refund of {amount!r} is more than the {spent!r} that was spent.")
    change.refund, change.refund_period = amount, period
    return 0


cdef int add_retraction(Change* change, const Account* account, double amount) except -1:
    if account.pacer.limit == NULL:
        raise UsageError(VALUES_NEED_LIMIT)
    cdef double reported = real_value(account.pacer.limit)
    if amount > reported * (1.0 + ROUNDING):
        raise AmountError(f"A value of {amount!r} is more than the {reported!r} that was reported.")
    change.retracted = min(amount, reported)
    return 0


cdef int add_stretch(Change* change, const Account* account, double start, double end) except -1:
    cdef Stretch kept = account.run.disregarded
    if not account.timed:
        raise UsageError("This agent has a horizon, not a flight, so it keeps no times to disregard.")
    if min(end, kept.end) > account.run.clock and (start > kept.end or end < kept.start):
        raise UsageError("Another time that is to be disregarded has not ended. Call again once one of the two has.")
    change.disregarded = Stretch(start, end)
    return 0


cdef Change change_for(const Account* account, object correction) except *:
    cdef Change change = no_change()
    if correction.group_day is not None:
        add_passed_on(&change, account, correction.refund, correction.group_day)
    elif correction.refund is not None:
        add_refund(&change, account, correction.refund, correction.day)
    if correction.retracted is not None:
        add_retraction(&change, account, correction.retracted)
    if correction.disregarded is not None:
        add_stretch(&change, account, correction.disregarded[0], correction.disregarded[1])
    return change
