"""The bills that a worker has lately told the store, kept in case the store loses them."""

import math

from pacer.shared._messages import Notice, Report

KEPT_SECONDS = 60.0
"""At least. A failover loses the writes of some seconds: Sentinel's deposed primary takes them for about ten."""


class Journal:
    """It has two pages, and drops the older whole. They are dicts of plain values, which no collector has to track."""

    __slots__ = ("_began", "_billed", "_forwarded", "_last_sequences", "_received", "forgotten")

    def __init__(self) -> None:
        self._began, self._last_sequences = -math.inf, [0, 0]
        self._billed: list[dict[int, int]] = [{}, {}]
        self._received: list[dict[int, None]] = [{}, {}]
        self._forwarded: list[dict[Notice, int]] = [{}, {}]
        self.forgotten = 0
        """The sequence number of the last report that it no longer has."""

    def add(self, report: Report, clock: float) -> None:
        if clock - self._began > KEPT_SECONDS:
            self._began, self.forgotten = clock, self._last_sequences[0]
            self._last_sequences.reverse()
            for pages in (self._billed, self._received, self._forwarded):
                pages[0].clear()
                pages.reverse()
        self._last_sequences[1] = report.sequence
        self._billed[1].update(report.billed)
        self._received[1].update(dict.fromkeys(report.received))
        for notice in report.forwarded:
            if notice.spend >= 0 and notice.outcome is not None:
                self._forwarded[1][notice] = report.sequence

    def billed(self) -> dict[int, int]:
        return self._billed[0] | self._billed[1]

    def received(self) -> dict[int, None]:
        return self._received[0] | self._received[1]

    def forwarded_after(self, sequence: int) -> list[Notice]:
        return [notice for page in self._forwarded for notice, sent in page.items() if sent > sequence]
