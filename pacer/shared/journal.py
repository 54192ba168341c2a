"""The bills that a worker has lately told the store, kept in case the store loses them."""

import math
from dataclasses import dataclass, field

from pacer.shared._messages import Notice, Report

KEPT_SECONDS = 60.0
"""At least. A failover loses the writes of some seconds: Sentinel's deposed primary takes them for about ten."""


@dataclass(slots=True)
class _Page:
    began: float = -math.inf
    last_sequence: int = 0
    billed: dict[int, int] = field(default_factory=dict)
    received: set[int] = field(default_factory=set)
    forwarded: list[tuple[int, Notice]] = field(default_factory=list)


class Journal:
    """It has two pages, and drops the older whole."""

    __slots__ = ("_pages", "forgotten")

    def __init__(self) -> None:
        self._pages: list[_Page] = []
        self.forgotten = 0
        """The sequence number of the last report that it no longer has."""

    def add(self, report: Report, clock: float) -> None:
        if not self._pages or clock - self._pages[-1].began > KEPT_SECONDS:
            if self._pages[1:]:
                self.forgotten = self._pages.pop(0).last_sequence
            self._pages.append(_Page(clock))
        page = self._pages[-1]
        page.last_sequence = report.sequence
        page.billed |= report.billed
        page.received |= report.received
        page.forwarded += [
            (report.sequence, notice) for notice in report.forwarded if notice.spend >= 0 and notice.outcome
        ]

    def billed(self) -> dict[int, int]:
        return {chunk: bits for page in self._pages for chunk, bits in page.billed.items()}

    def received(self) -> set[int]:
        return {hold_id for page in self._pages for hold_id in page.received}

    def forwarded_after(self, sequence: int) -> list[Notice]:
        return [notice for page in self._pages for sent, notice in page.forwarded if sent > sequence]
