"""Builds a log from rows that are in running order, a batch at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pacer._support.text import quote
from replay.errors import LogError
from replay.logs import limits
from replay.logs._columns import Columns
from replay.logs.findings import Findings
from replay.logs.model import AuctionLog, Floats
from replay.logs.ordering import Starts, count_far_apart
from replay.logs.storage.large import Batches, LargeLog

_UNPRICED = (
    '{} auctions have no "market_price", so wins there can be free. If you lost them, add a column "won".'
)


class Numbering:
    """Numbers the campaigns in order of first appearance."""

    def __init__(self) -> None:
        self.ids = pl.Series(dtype=pl.String)
        self._enum = pl.Enum(self.ids)

    def number(self, ids: pl.Series) -> pl.Series:
        if isinstance(ids.dtype, pl.Enum):
            codes, known = ids.to_physical(), ids.dtype.categories.cast(self._enum, strict=False)
            if known.has_nulls():  # only those that have a row are numbered
                self.number(ids.unique(maintain_order=True).cast(pl.String))
                known = ids.dtype.categories.cast(self._enum, strict=False)
            return known.to_physical().cast(pl.Int32).gather(codes)
        if ids.dtype.is_integer():
            distinct = ids.unique(maintain_order=True)
            return ids.replace_strict(distinct, self.number(distinct.cast(pl.String)))
        numbers = ids.cast(self._enum, strict=False)
        if numbers.has_nulls():
            self.ids = pl.concat(
                [self.ids, ids.filter(numbers.is_null()).unique(maintain_order=True)], rechunk=True
            )
            if len(self.ids) > limits.CAMPAIGNS:
                raise LogError(
                    f"The log has more campaigns than the limit of {limits.CAMPAIGNS:,}. "
                    "Is the campaign column the right one?"
                )
            self._enum = pl.Enum(self.ids)
            numbers = ids.cast(self._enum)
        return numbers.to_physical().cast(pl.Int32)


class Assembly:
    """`renumber` is for rows that were sorted after they were numbered, so that file order leaves no trace."""

    def __init__(self, numbering: Numbering, findings: Findings, renumber: bool) -> None:
        self._numbering, self._findings, self._batches = numbering, findings, Batches()
        self._order = np.empty(0, np.int32) if renumber else None
        self._totals: dict[str, Floats] = {}
        self._rows = np.zeros(0, np.int64)
        self._priced = self._unpriced = 0

    def add(self, rows: pl.DataFrame, starts: Starts) -> None:
        own = {
            name: rows[name].to_numpy()
            for name in ("campaign", "value", "bid", "click", "won")
            if name in rows
        }
        count = len(self._numbering.ids)
        if self._order is not None:
            own["campaign"] = self._renumbered(rows["campaign"], self._order)
        self._add_totals(rows, own["campaign"], count)
        shared = {"time": self._earliest(rows["time"].to_numpy(), starts)} if "time" in rows else {}
        if "market_price" in rows:
            shared["market_price"] = self._price(rows["market_price"].to_numpy(), starts, "won" in rows)
        if "floor" in rows:
            shared["floor"], own_floor = _floors(rows["floor"].to_numpy(), starts)
            if own_floor is not None:
                own["own_floor"] = own_floor
                differing = np.count_nonzero(_reduced(np.maximum, own_floor, starts) > shared["floor"])
                self._findings.count(
                    'rows disagree on "floor" in {} auctions. Each buyer has its own.', int(differing)
                )
        columns = Columns(starts, own["campaign"], own["value"], count)
        self._rows = _grown(self._rows, count, 0) + columns.rows_by_campaign()
        if len(repeats := np.sort(columns.outbid_repeats())):
            first = quote(self._numbering.ids[rows["campaign"][int(repeats[0])]])
            what = "{} rows repeat a campaign within an auction. Each campaign keeps its highest row."
            self._findings.count(what, len(repeats), f"campaign {first}")
            self._rows -= np.bincount(own["campaign"][repeats], minlength=count)
            if "won" in own:
                _keep_outcomes(own, starts, repeats)
            own = {name: np.delete(cells, repeats) for name, cells in own.items()}
            starts = starts - np.searchsorted(repeats, starts)
        self._batches.add({"starts": starts, **own, **shared})

    def finish(self, rename: Callable[[list[str]], list[str]], auction: str | None) -> AuctionLog | LargeLog:
        ids = self._numbering.ids if self._order is None else self._numbering.ids.gather(self._order)
        self._findings.count(_UNPRICED, self._unpriced if self._priced else 0)
        facts: dict[str, Any] = {
            "logged_spend": self._totals.get("paid"),
            "logged_budgets": self._totals.get("budget"),
            "logged_auction": auction,
        }
        log = LargeLog(tuple(rename(ids.to_list())), self._batches, self._rows, **facts)
        return log if self._batches.are_spilled else log.load()

    def _renumbered(self, campaign: pl.Series, order: NDArray[np.int32]) -> NDArray[np.int32]:
        present = campaign.unique(maintain_order=True).to_numpy()
        self._order = np.concatenate([order, present[~np.isin(present, order)]])
        numbers = np.zeros(len(self._numbering.ids), np.int32)
        numbers[self._order] = np.arange(len(self._order))
        return numbers.take(campaign.to_numpy())

    def _add_totals(self, rows: pl.DataFrame, campaign: NDArray[np.int32], count: int) -> None:
        if "paid" in rows:  # added one by one, so that the sums do not depend on the batches
            paid = self._totals["paid"] = _grown(self._totals.get("paid", np.zeros(0)), count, 0)
            np.add.at(paid, campaign, rows["paid"].to_numpy())
        if "budget" in rows:
            budgets = self._totals["budget"] = _grown(self._totals.get("budget", np.zeros(0)), count, -1)
            cells, (present, firsts) = rows["budget"].to_numpy(), np.unique(campaign, return_index=True)
            budgets[present] = np.where(budgets[present] < 0, cells[firsts], budgets[present])
            what = "{} rows give another budget than their campaign's first row does. The first applies."
            self._findings.count(what, int(np.count_nonzero(budgets[campaign] != cells)))

    def _earliest(self, times: Floats, starts: Starts) -> Floats:
        earliest = _reduced(np.minimum, times, starts)
        count_far_apart(self._findings, _reduced(np.maximum, times, starts) - earliest)
        return earliest

    def _price(self, cells: Floats, starts: Starts, has_outcomes: bool) -> Floats:
        """With outcomes, a price that is not known stays NaN."""
        highest = _reduced(np.fmax, cells, starts)
        if highest is not cells:
            lowest = np.minimum.reduceat(np.where(cells > 0, cells, np.inf), starts[:-1])
            what = 'rows disagree on "market_price" in {} auctions. The highest applies to all.'
            self._findings.count(what, int(np.count_nonzero(lowest < highest)))
        if has_outcomes:
            return highest
        unpriced = int(np.count_nonzero(np.isnan(highest)))
        self._priced, self._unpriced = self._priced + len(highest) - unpriced, self._unpriced + unpriced
        return np.nan_to_num(highest) if unpriced else highest


def _reduced(how: np.ufunc, cells: Floats, starts: Starts) -> Floats:
    return cells if len(starts) > len(cells) else how.reduceat(cells, starts[:-1])


def _floors(cells: Floats, starts: Starts) -> tuple[Floats, Floats | None]:
    """Each auction's lowest, and each row's own if any differ. An empty cell has its auction's highest."""
    lowest, highest = (np.nan_to_num(_reduced(how, cells, starts)) for how in (np.fmin, np.fmax))
    if (lowest == highest).all():
        return lowest, None
    return lowest, np.where(np.isnan(cells), highest.repeat(np.diff(starts)), cells)


def _keep_outcomes(own: dict[str, NDArray[Any]], starts: Starts, repeats: NDArray[np.int64]) -> None:
    """A campaign's highest row in an auction need not be the one that bid or won, so it takes over from those."""
    own["won"], own["bid"] = own["won"].copy(), own["bid"].copy()
    for row in repeats[own["bid"][repeats] > 0].tolist():
        auction = np.searchsorted(starts, row, "right")
        first, last = starts[auction - 1], starts[auction]
        same = first + np.flatnonzero(own["campaign"][first:last] == own["campaign"][row])
        best = max(same, key=lambda other: (own["won"][other], own["bid"][other]))
        own["won"][same], own["bid"][same] = own["won"][best], own["bid"][best]


def _grown(array: NDArray[Any], size: int, fill: int) -> NDArray[Any]:
    return np.concatenate([array, np.full(size - len(array), fill, array.dtype)])
