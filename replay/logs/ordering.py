"""Puts rows in running order, in bounded memory, and tells when they are in that order already."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import reduce
from itertools import pairwise
from operator import or_
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pacer._support.text import quote
from replay.errors import LogError
from replay.logs import limits
from replay.logs.findings import Findings
from replay.logs.storage.spill import Spilled, SpillFile

Starts = NDArray[np.int64]
Auctions = tuple[pl.DataFrame, Starts]
"""The rows of whole auctions, and where each starts."""


class OutOfOrderError(Exception):
    """The rows are not as `as_they_come` took them to be."""


def as_they_come(frames: Iterable[pl.DataFrame]) -> Iterator[Auctions]:
    """Takes each auction's rows to be together and in order. If not, it raises by the end at the latest."""
    latest = -np.inf
    with closing(_SortedRuns()) as seen:
        for rows, starts in _whole_auctions(frames):
            if (clock := _clock(rows)) is not None:
                times = np.minimum.reduceat(rows[clock].to_numpy(), starts[:-1])
                if times[0] < latest or (times[1:] < times[:-1]).any():
                    raise OutOfOrderError
                latest = times[-1]
            if "auction" in rows:
                keys = _distinct(_keys(rows["auction"].gather(starts[:-1])))
                seen.add(keys, keys)
            yield rows, starts
        if seen.overlap():
            for keys in seen.ranges():
                _distinct(keys)


def sort(frames: Iterable[pl.DataFrame], findings: Findings) -> Iterator[Auctions]:
    """Auctions in order of time and then of first appearance, each with its rows in the order that they came."""
    with closing(_SortedRuns()) as runs:
        order = ["first_row"]
        for rows in _with_first_rows(frames, findings):
            clock = _clock(rows)
            order = ["first_row"] if clock is None else [clock, "first_row"]
            rows = rows.sort(order, maintain_order=True)
            # numpy orders complex numbers by their real part and then by the other, which makes a key of two.
            keys = (0 if clock is None else rows[clock].to_numpy()) + 1j * rows["first_row"].to_numpy()
            runs.add(keys, rows.to_numpy(structured=True))
        for records in runs.ranges():
            rows = pl.from_numpy(records).sort(order, maintain_order=True)
            yield rows, _run_starts(rows["first_row"])


def count_far_apart(findings: Findings, spans: NDArray[np.float64]) -> None:
    what = "{} auctions have rows that are over an hour apart. If ids are reused, make them unique."
    findings.count(what, int(np.count_nonzero(spans > 3600)))


def _with_first_rows(frames: Iterable[pl.DataFrame], findings: Findings) -> Iterator[pl.DataFrame]:
    """Gives each row its auction's first row and earliest time."""
    done, files = 0, 0
    with closing(_SortedRuns()) as runs:
        for rows in _gathered(frames):
            rows = rows.with_columns(first_row=pl.int_range(done, done + len(rows), dtype=pl.Int64))
            done, files = done + len(rows), rows["file"][-1] + 1
            if "auction" not in rows:
                yield rows.drop("file")
                continue
            # 128 bits of hash stand for the id, so that a row has a fixed size.
            ids = rows["auction"].cast(pl.String)
            rows = rows.with_columns(high=ids.hash(1), low=(ids + "/").hash(2)).sort(
                "high", maintain_order=True
            )
            _check_bidders(rows, _run_starts(rows["high"]))
            runs.add(rows["high"].to_numpy(), rows.drop("auction").to_numpy(structured=True))
        split = 0
        for records in runs.ranges():
            rows = pl.from_numpy(records).sort("high", "low", maintain_order=True)
            starts = _run_starts(rows["high"], rows["low"])
            _check_bidders(rows, starts)
            firsts, sizes, file = starts[:-1], np.diff(starts), rows["file"].to_numpy()
            split += int(np.count_nonzero(file[firsts] != file[starts[1:] - 1]))
            shared = {"first_row": rows["first_row"].to_numpy()[firsts]}
            if (clock := _clock(rows)) is not None:
                shared[clock] = np.minimum.reduceat(rows[clock].to_numpy(), firsts)
                count_far_apart(findings, np.maximum.reduceat(rows[clock].to_numpy(), firsts) - shared[clock])
            yield rows.drop("high", "low", "file").with_columns(
                pl.Series(name, cells.repeat(sizes)) for name, cells in shared.items()
            )
        if split >= files:
            what = "{} auctions have rows in more than one file. If each file numbers its own, make the ids unique."
            findings.count(what, split)


class _SortedRuns:
    """Arrays that are each sorted by a key. They come back cut across, into ranges of keys of a batch or so."""

    def __init__(self) -> None:
        self._spill_file, self._bytes = SpillFile(), 0
        self._runs: list[tuple[NDArray[Any] | Spilled, NDArray[Any] | Spilled]] = []
        self._samples: list[NDArray[Any]] = []
        self._ends: list[tuple[Any, Any]] = []
        self._stride = max(1, limits.BATCH_ROWS // 1024)

    def add(self, keys: NDArray[Any], items: NDArray[Any]) -> None:
        self._samples.append(keys[:: self._stride].copy())
        self._ends.append((keys[0], keys[-1]))
        self._bytes += keys.nbytes + items.nbytes
        if self._bytes <= limits.MEMORY_BYTES // 2:
            self._runs.append((keys, items))
        else:
            spilled = self._spill_file.put(keys)
            self._runs.append((spilled, spilled if items is keys else self._spill_file.put(items)))

    def overlap(self) -> bool:
        return any(earlier[1] >= later[0] for earlier, later in pairwise(sorted(self._ends)))

    def ranges(self) -> Iterator[NDArray[Any]]:
        """Equal keys are in one range, in the order that they were added."""
        if not self._runs:
            return
        step = limits.BATCH_ROWS // self._stride
        bounds = np.unique(np.sort(np.concatenate(self._samples))[step::step])
        cuts = [[0, *np.searchsorted(keys[:], bounds).tolist(), None] for keys, _ in self._runs]
        for index in range(len(bounds) + 1):
            parts = [
                items[cut[index] : cut[index + 1]]
                for (_, items), cut in zip(self._runs, cuts, strict=True)
                if cut[index] != cut[index + 1]
            ]
            if sum(map(len, parts)):
                yield np.concatenate(parts)

    def close(self) -> None:
        self._spill_file.close()


def _whole_auctions(frames: Iterable[pl.DataFrame]) -> Iterator[Auctions]:
    """Holds back each frame's last auction, which may go on in the next."""
    held = None
    for rows in frames:
        if "auction" not in rows:
            yield rows, np.arange(len(rows) + 1, dtype=np.int64)
            continue
        rows = rows if held is None else _joined([held, rows])
        starts = _run_starts(rows["auction"])
        _check_bidders(rows, starts)
        held = rows.slice(int(starts[-2]))
        if len(starts) > 2:
            yield rows.head(int(starts[-2])), starts[:-1]
    if held is not None:
        yield held, np.array([0, len(held)], np.int64)


def _gathered(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Few long runs are cheaper to cut across than many short ones."""
    waiting, count = [], 0
    for rows in frames:
        waiting.append(rows)
        count += len(rows)
        if count >= limits.BATCH_ROWS:
            yield _joined(waiting)
            waiting, count = [], 0
    if waiting:
        yield _joined(waiting)


def _joined(frames: list[pl.DataFrame]) -> pl.DataFrame:
    if len({rows.schema.get("auction") for rows in frames}) > 1:
        frames = [rows.with_columns(pl.col("auction").cast(pl.String)) for rows in frames]
    return pl.concat(frames)


def _run_starts(*columns: pl.Series) -> Starts:
    count = len(columns[0])
    changes = reduce(or_, (ids.slice(1) != ids.slice(0, count - 1) for ids in columns))
    return np.concatenate([[0], changes.arg_true().to_numpy().astype(np.int64) + 1, [count]])


def _keys(ids: pl.Series) -> NDArray[np.int64]:
    """Equal ids have equal keys. Numbers keep their order, which spares most logs any sorting."""
    keys = ids.cast(pl.Int64, strict=False)
    if keys.has_nulls():
        keys = keys.fill_null(ids.cast(pl.String).hash().reinterpret(signed=True))
    return keys.to_numpy()


def _distinct(keys: NDArray[np.int64]) -> NDArray[np.int64]:
    """The keys in order, if none repeats."""
    if not (keys[1:] > keys[:-1]).all():
        keys = np.sort(keys)
        if (keys[1:] == keys[:-1]).any():
            raise OutOfOrderError
    return keys


def _clock(rows: pl.DataFrame) -> str | None:
    return next((name for name in ("time", "step") if name in rows), None)


def _check_bidders(rows: pl.DataFrame, starts: Starts) -> None:
    widest = int(np.diff(starts).argmax())
    if starts[widest + 1] - starts[widest] > limits.BIDDERS:
        which = (
            f"The auction {quote(rows['auction'][int(starts[widest])])}"
            if "auction" in rows
            else "An auction"
        )
        raise LogError(
            f"{which} has more rows than the limit of {limits.BIDDERS:,} bidders. Is the auction column the right one?"
        )
