"""A traffic profile in a file: a row for each hour or each timestamp, or a grid of days and hours."""

import math
from collections.abc import Sequence

import polars as pl

from pacer._support.text import quote, some_of
from replay.errors import LogError, warn
from replay.logs.cells.column_map import find_columns
from replay.logs.cells.names import likely_columns
from replay.logs.cells.totals import ROUNDING
from replay.logs.files import open_table
from replay.logs.files.raw_table import column_key
from replay.logs.options import ReadOptions
from replay.logs.sources import Source
from replay.logs.traffic import labels, placing
from replay.logs.traffic.labels import DAY_HOURS, HOUR, WEEK_HOURS
from replay.logs.traffic.table import Table

WEIGHT = "weight"
"""Our name for the weights, among the options' `columns`."""

_DAY_NAMES = ("dow", "day", "weekday", "dayofweek", "dayname", "wday", "isodow", "date")
_HOUR_NAMES = ("hour", "hourofday", "hod", "hr", "time", "hourofweek")
_STAMP_NAMES = ("timestamp", "datetime", "ts", "epoch", "unixtime", "time", "hour", "date", "start", "period")
# Of several columns with these names, the first here has the weights.
_OWN_NAMES = (WEIGHT, "weights", "share", "trafficshare", "traffic")
_COUNT_NAMES = (
    "auctions",
    "requests",
    "bidrequests",
    "impressions",
    "imps",
    "volume",
    "count",
    "visits",
    "qps",
)
_CALENDAR_NAMES = ("year", "month", "week", "minute", "index", "id")
_ZONE_NAMES = ("zone", "timezone", "tz")


def read_traffic(source: Source, options: ReadOptions | None = None) -> list[float]:
    """24 or 168 weights, Monday first, by the clock of the options' time zone."""
    given = options or ReadOptions()
    chosen = given.columns.get(WEIGHT)
    own = ReadOptions(
        decimal=given.decimal, encoding=given.encoding, timezone=given.timezone, date_order=given.date_order
    )
    days = [*labels.DAYS, *(day[:3] for day in labels.DAYS)]
    known = [*days, *_DAY_NAMES, *_HOUR_NAMES, *_STAMP_NAMES, *_OWN_NAMES, *_COUNT_NAMES, chosen or WEIGHT]
    table = Table(open_table(source, "the traffic profile", known, own), own)
    if (grid := _from_grid(table)) and chosen is not None:
        raise LogError(f"{table.name} is a grid, so all its cells are weights. Leave out --column {WEIGHT}=.")
    weights = grid or _from_rows(table, chosen)
    if not any(weights):
        raise LogError(f"{table.name} has no hour with any traffic.")
    return weights


def _from_grid(table: Table) -> list[float] | None:
    """None unless it has days or hours across."""
    top = table.top
    by_day = [at for at in table.named if labels.named_day(top[at]) is not None]
    by_hour = [at for at in table.named if labels.time_of_day(top[at]) is not None]
    by_date = [at for at in table.named if table.has_header and labels.is_date(top[at])]
    days_across = by_day if len(by_day) == len(labels.DAYS) else by_date
    hours_across = (
        len({labels.time_of_day(top[at]) for at in by_hour}) == len(by_hour) == DAY_HOURS < len(top)
    )
    if not (days_across or hours_across):
        return None
    across = days_across or by_hour
    table.leave_out_top()
    # A pivot table's corner may say "Total requests", above its days or hours.
    totals = labels.are_totals(pl.Series(top).str.replace_all("_", " "))
    side = [at for at in range(across[0]) if not totals[at] or labels.are_places(table.filled(at))][-1:]
    _leave_out_unnamed_total(table, across[0], side)
    down = table.cells(side[0]) if side else [str(row) for row in range(len(table))]
    heads = [top[at] for at in across for _ in down]
    weights = [weight for at in across for weight in table.weights(at)]
    days, hours = (heads, down * len(across)) if days_across else (down * len(across), heads)
    return placing.by_labels(table, days, labels.times_of_day(table.name, hours), weights)


def _from_rows(table: Table, chosen: str | None) -> list[float]:
    day, hour, minute = (table.called(names) for names in (_DAY_NAMES, _HOUR_NAMES, ["minute"]))
    free = [at for at in table.named if not (chosen and column_key(table.top[at]) == column_key(chosen))]
    free = [at for at in free if at not in table.all_called((*_OWN_NAMES, *_COUNT_NAMES))]
    stamps = [at for at in free if labels.are_stamps(table.filled(at), at in table.all_called(_STAMP_NAMES))]
    if not stamps:
        # A column of another name is known by its cells: days, or 24 hours.
        unknown = [at for at in free if at not in (day, hour)]
        # One column must be left for the weights.
        spare = len(table.named) - 1 - (day is not None) - (hour is not None)
        if hour is None and spare > 0:
            hour = next((at for at in unknown if labels.are_hours(table.filled(at))), None)
            spare -= hour is not None
        if day is None and spare > 0:
            day = next((at for at in unknown if at != hour and labels.are_days(table.filled(at))), None)
    places = [at for at in (day, hour, minute, *stamps) if at is not None]
    weight = _weight_column(table, [at for at in table.named if at not in places], chosen)
    _leave_out_unnamed_total(table, weight, places)
    weights = table.weights(weight)
    for zone in table.all_called(_ZONE_NAMES):
        if others := sorted(set(table.filled(zone)) - {table.options.timezone or "UTC"}):
            warn(
                f"{table.name}: the zone {some_of(others)} in its rows is not read. Name it with --timezone."
            )
    if stamps:  # of a start and an end, the start
        return placing.by_stamps(table, min((table.local_seconds(at) for at in stamps), key=min), weights)
    if hour is None:
        _check_unplaced(table, [at for at in table.named if at not in (weight, *places)])
    days, hours = ([] if at is None else table.cells(at) for at in (day, hour))
    days = _as_dates(table, days)
    if not days and hours and all(map(labels.day_and_time, hours)):
        days, hours = map(list, zip(*filter(None, map(labels.day_and_time, hours)), strict=True))
    seconds = labels.times_of_day(table.name, hours)
    if minute is not None and seconds:
        seconds = [own + round(60 * more) for own, more in zip(seconds, table.weights(minute), strict=True)]
    return placing.by_labels(table, days, seconds or _in_order(days, len(weights)), weights)


def _as_dates(table: Table, days: list[str]) -> list[str]:
    """Numbers beside a year and a month are days of the month. Any others that are large are a spreadsheet's."""
    year, month = table.called(["year"]), table.called(["month"])
    is_plain = table.called(_DAY_NAMES) == table.called(["day"]) and all(map(str.isdecimal, days))
    if is_plain and year is not None and month is not None:
        return list(map(labels.date_of, table.cells(year), table.cells(month), days))
    return list(map(labels.from_serial_day, days))


def _in_order(days: Sequence[str], count: int) -> list[int]:
    """With no hours, each day's rows are its hours in order."""
    so_far = dict.fromkeys(days, -1)
    seconds = []
    for day in days:
        so_far[day] += 1
        seconds.append(HOUR * so_far[day])
    return seconds or [HOUR * row for row in range(count)]


def _weight_column(table: Table, free: Sequence[int], chosen: str | None) -> int:
    if chosen is not None:
        if len(find_columns(table.names, chosen)) != 1:
            raise LogError(
                f"{table.name} has no column {quote(chosen)}. {likely_columns(table.names, WEIGHT)}"
            )
        return list(map(column_key, table.names)).index(column_key(chosen))
    numbers = [at for at in free if table.has_numbers(at) and at not in table.all_called(_CALENDAR_NAMES)]
    if len(numbers) > 1:  # a count of the rows is no weight
        numbers = [at for at in numbers if not labels.are_row_numbers(table.filled(at))] or numbers
    named = table.called((*_OWN_NAMES, *_COUNT_NAMES))
    fitting = (numbers or free) if named is None else [named]
    if not fitting:
        raise LogError(f'{table.name} has no column of weights. Add one called "{WEIGHT}".')
    first = table.names[fitting[0]]
    fix = f"--column {quote(f'{WEIGHT}={first}')}"
    if len(fitting) > 1:
        could = some_of([table.names[at] for at in fitting])
        raise LogError(
            f'{table.name}: {could} could each be the weights. Call one "{WEIGHT}", or say which: {fix}.'
        )
    others = [table.names[at] for at in numbers if at != fitting[0]]
    if others and named not in table.all_called(_OWN_NAMES):
        warn(
            f"{table.name}: the weights are {quote(first)}, and not {some_of(others)}. To settle that, pass {fix}."
        )
    return fitting[0]


def _leave_out_unnamed_total(table: Table, weight: int, places: Sequence[int]) -> None:
    """A first or last row with no day or hour, that is the sum of the rest."""
    if not places and len(table) - 1 not in (DAY_HOURS, WEEK_HOURS):
        return
    for row in (len(table) - 1, 0):
        if not any(table.cells(at)[row] for at in places):
            weights = table.weights(weight)
            if math.isclose(2 * weights[row], sum(weights), rel_tol=ROUNDING):
                table.leave_out(row)
                return


def _check_unplaced(table: Table, others: Sequence[int]) -> None:
    """The rows are about to be taken in order, which a column of labels may gainsay."""
    for at in others:
        cells = table.filled(at)
        if at in table.all_called(_STAMP_NAMES) or (
            len(set(cells)) >= DAY_HOURS and not table.has_numbers(at)
        ):
            raise LogError(
                f"{table.name}, column {quote(table.names[at])}: cannot place cells such as {some_of(cells[:1])}. "
                "Write times such as 2026-01-31 14:00, or remove the column to take the rows in order from midnight."
            )
