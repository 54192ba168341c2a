"""What was recognised in a log, and what looks odd."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from pacer._support.text import some_of
from replay.logs import LogSource
from replay.logs.cells.twins import by_likeness
from replay.logs.formats.log_format import ClickValues, NoValueError
from replay.logs.model import AuctionLog
from replay.logs.options import ReadOptions
from replay.logs.reader import read_inputs
from replay.logs.recognition import open_inputs
from replay.logs.storage.large import LargeLog

_AMOUNTS = ("value", "bid", "market_price", "floor", "click")
_FEW_AUCTIONS = 1000
_TOO_EARLY = datetime(1990, 1, 1, tzinfo=UTC).timestamp()


@dataclass(frozen=True)
class Spread:
    least: float
    mean: float
    most: float
    zeros: int


@dataclass(frozen=True)
class Inspection:
    format: str
    files: dict[str, str]
    """How each is stored."""
    columns: dict[str, str]
    """From our name to the first file's."""
    ignored_columns: list[str]
    auctions: int
    rows: int
    campaigns: int
    most_bidders: int
    amounts: dict[str, Spread]
    times: tuple[str, str] | None
    logged_spend: float | None
    logged_budgets: float | None
    logged_auction: str | None
    bad_rows: int
    oddities: list[str]


def inspect_log(source: LogSource, options: ReadOptions) -> Inspection:
    """Goes on past bad rows, and past the lack of a value per click."""
    inputs, odd = open_inputs(source, replace(options, skip_bad_rows=True)), list[str]()
    has_values = True
    try:
        reading = read_inputs(inputs, ClickValues(options.value_per_click))
    except NoValueError:
        reading = read_inputs(inputs, ClickValues(1.0))
        has_values = False
        odd.append("It has click rates but no values, so a replay needs --value-per-click. Here that is 1.")
    log, findings, first = reading.log, reading.findings, inputs.files[0]
    if findings.bad_rows:
        odd.append(f"Bad rows: {findings.bad_rows:,}. A replay stops at them, unless given --skip-bad-rows.")
    odd += findings.bad_examples
    odd += [text[0].upper() + text[1:] for warns in (True, False) for text in findings.messages(warns)]
    if reading.was_sorted:
        odd.append(
            "Its rows are not in running order, so each reading sorts them. `pacer convert` does so once."
        )

    amounts = {name: spread for name in _AMOUNTS if (spread := _spread(log, name))}
    ends = [batch.time[[0, -1]] for batch in log.batches() if batch.time is not None]
    if ends and ends[0][0] < _TOO_EARLY:
        odd.append(
            "Its times start before 1990. If they count from the log's start, --unit time= gives their unit."
        )
    return Inspection(
        format=inputs.format.name,
        files={name: kind for file in inputs.files for name, kind in file.raw.parts().items()},
        columns={
            ours: first.label(ours) for ours in sorted(first.positions, key=first.positions.__getitem__)
        },
        ignored_columns=first.ignored(),
        auctions=log.auctions,
        rows=log.rows,
        campaigns=len(log.campaign_ids),
        most_bidders=max(int(np.diff(batch.starts).max()) for batch in log.batches()),
        amounts=amounts,
        times=(_iso(ends[0][0]), _iso(ends[-1][1])) if ends else None,
        logged_spend=None if log.logged_spend is None else float(log.logged_spend.sum()),
        logged_budgets=None if log.logged_budgets is None else float(log.logged_budgets.sum()),
        logged_auction=log.logged_auction,
        bad_rows=findings.bad_rows,
        oddities=odd + _odd_market(log, amounts, has_values),
    )


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


def _spread(log: AuctionLog | LargeLog, name: str) -> Spread | None:
    parts = [
        (cells.min(), cells.max(), cells.sum(), len(cells), np.count_nonzero(cells == 0))
        for batch in log.batches()
        if (column := getattr(batch, name)) is not None and len(cells := column[~np.isnan(column)])
    ]
    if not parts:
        return None
    least, most, total, count, zeros = np.array(parts, np.float64).T
    return Spread(float(least.min()), float(total.sum() / count.sum()), float(most.max()), int(zeros.sum()))


def _odd_market(log: AuctionLog | LargeLog, amounts: dict[str, Spread], has_values: bool) -> list[str]:
    odd, value = [], amounts["value"]
    if 2 * value.zeros > log.rows:
        odd.append(f"{value.zeros / log.rows:.1%} of the values are 0, so those rows never bid.")
    for name in ("bid", "market_price", "floor"):
        ratio = amounts[name].mean / value.mean if name in amounts and has_values and value.mean else 0
        if ratio > 100 or (0 < ratio < 0.01 and name != "floor"):
            odd.append(
                f"The mean {name} is {ratio:,.3g} times the mean value. If their units differ, see --unit."
            )
    if log.rows == log.auctions and not amounts.keys() & {"market_price", "floor"} and not log.has_outcomes:
        odd.append(
            "Every auction has one bidder and no market price or floor, so second-price wins are free."
        )
    small = [log.campaign_ids[index] for index in np.flatnonzero(log.rows_by_campaign() < _FEW_AUCTIONS)]
    if small and log.has_bids:
        odd.append(
            f"Campaigns in fewer than {_FEW_AUCTIONS:,} auctions keep their logged bids, "
            f"unless --min-auctions is lowered: {some_of(small)}."
        )
    spellings = by_likeness(log.campaign_ids)
    if alike := [name for names in spellings.values() if len(names) > 1 for name in names]:
        odd.append(f"These count as different campaigns, though their ids are alike: {some_of(alike, 6)}.")
    return odd
