"""The fleet's metrics, and the service's own."""

from collections import Counter as Tally

from prometheus_client import CollectorRegistry, Counter

from pacer.fleet import Fleet
from pacer.metrics import Monitor
from pacer.openrtb import NoticeSigner

# Series that are there from the start, since a rate misses the first count of one that appears later.
_USUAL_ANSWERS = [
    *(("bid", status) for status in (200, 204, 400, 500)),
    *(("notice", status) for status in (204, 400, 403, 503)),
]


class ServiceMonitor(Monitor):
    """The routes count in plain numbers, which it copies out with the agents' figures."""

    def __init__(
        self, fleet: Fleet, signer: NoticeSigner, registry: CollectorRegistry, per_campaign: bool
    ) -> None:
        super().__init__(fleet, registry=registry, per_campaign=per_campaign)
        self.answers = Tally(dict.fromkeys(_USUAL_ANSWERS, 0))
        """By route and HTTP status."""
        self.bid_seconds = 0.0
        self._signer = signer
        self._copied: dict[Counter, float] = {}
        self._answers = self._counter(
            "responses", "Answers to bid requests and notices.", ["route", "status"]
        )
        self._seconds = self._counter("bid_seconds", "Time spent on answering bid requests.")
        self._unreadable = self._counter("unreadable_bills", "Bills whose price could not be read.")

    def update(self) -> None:
        super().update()
        with self._lock:
            totals: dict[Counter, float] = {
                self._answers.labels(*labels): count for labels, count in dict(self.answers).items()
            }
            totals |= {self._seconds: self.bid_seconds, self._unreadable: self._signer.unreadable_bills}
            for counter, total in totals.items():
                counter.inc(total - self._copied.get(counter, 0))
            self._copied = totals
