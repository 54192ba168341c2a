"""A worker's side of the protocol, for one campaign. It does no I/O: it makes reports and takes replies."""

import math
import os
import socket
import time
from collections import deque
from collections.abc import Callable
from functools import cache
from itertools import count, islice
from threading import Event

from pacer._events import emit
from pacer.errors import StoreError, UsageError
from pacer.shared._planner import Planner
from pacer.shared._worker import Lessee
from pacer.shared.admin import Welcome
from pacer.shared.messages import Reply, Report, Witness
from pacer.status import Settlement

LEASE_SHARE = 0.01
"""A worker's free money is at most this share of the budget, or two of its largest recent bids if that is more."""

_MOST_WAITING, _MOST_PER_REPORT = 1_000_000, 2000
_LUMPY_LEASES = 10  # bills above a tenth of that share get room for two of them, up to ten times the share
_workers = count(1)
_FADE_SECONDS = 30.0
_PATIENCE = 10  # how often a racing caller waits for one reply


@cache
def _process_name(pid: int) -> str:
    return f"{socket.gethostname()}:{pid}:{os.urandom(3).hex()}"


def worker_name() -> str:
    """The process's one name, and after a slash a count. That tells two of its agents apart even if a store that
    lost writes gives both one number."""
    return f"{_process_name(os.getpid())}/{next(_workers)}"


class ForwardedNotice:
    """A bill or a loss for another worker's hold, on its way to the store."""

    def __init__(self, hold_id: int, ticks: int | None, value: float, min_to_win: float) -> None:
        self.hold_id, self.ticks, self.value, self.min_to_win = hold_id, ticks, value, min_to_win
        self.outcome: Settlement | None = Settlement.PENDING


class Session:
    def __init__(
        self,
        agent: Lessee,
        welcome: Welcome,
        sync_seconds: float,
        wake: Callable[[], None],
        lease_seconds: float = math.inf,
    ) -> None:
        self.agent, self.sync_seconds = agent, sync_seconds
        self.planner = Planner.restore(welcome.planner)
        self._ticks_per_unit = self.planner.ticks_per_unit  # the worker's own, whatever becomes of the books
        self.campaign = self.planner.config.campaign or ""
        self.halted = self.offline = self.closed = self.changed_terms = False
        self.replied, self.replied_at = Event(), time.monotonic()
        self.patience = _PATIENCE
        self.acknowledged_spend = 0
        self._witness = Witness(welcome.epoch, 0, {}, welcome.planner)
        self._sequence = self._forwarded = self._used = 0
        self._billed: set[int] = set()
        self._received: frozenset[int] = frozenset()
        self._notices: deque[ForwardedNotice] = deque()
        self._demand: float | None = None
        self._largest_bid = 0.0
        self._reported_at: float | None = None
        self._grace = 0
        self._warn_after = -math.inf
        self.worker, self._name = 0, ""
        self._lease_seconds = lease_seconds
        agent._reset(self.planner, wake, lease_seconds)
        self.take_number(welcome)

    def take_number(self, welcome: Welcome) -> None:
        """A worker needs a number before its first report, and gets it only then if it began idle or forked."""
        if welcome.worker:
            self.worker, self._name = welcome.worker, welcome.name
            self.agent._number(welcome.worker)
            # With nothing of its own in the books, it has no quarrel with new ones that show no less spend.
            if Planner.restore(welcome.planner).spent >= self.planner.spent:
                self._witness = Witness(welcome.epoch, 0, {}, welcome.planner)

    def forward(self, hold_id: int, ticks: int | None, value: float, min_to_win: float) -> ForwardedNotice:
        if len(self._notices) >= _MOST_WAITING:
            raise StoreError(
                "Too many other workers' notices are waiting for the store. This one was not taken."
            )
        notice = ForwardedNotice(hold_id, ticks, value, min_to_win)
        if not self.closed:
            self._notices.append(notice)
        if self.closed:  # looked at after the append, so a notice is either sent by the close or refused
            raise UsageError("This shared agent is closed. Give the notice to a worker that is still open.")
        return notice

    def refuse_bills(self, closed: bool) -> None:
        self.closed = closed
        self.agent._refuse_bills(closed)

    def welcome_for_child(self) -> Welcome:
        return Welcome(0, self._witness.epoch, "", self._witness.planner)

    @property
    def has_notices(self) -> bool:
        return bool(self._notices)

    @property
    def has_news(self) -> bool:
        return bool(self.changed_terms or self._notices or self._billed or self.agent._has_news())

    def report(self, resting: bool = False, leaving: bool = False, next_within: float = 0.0) -> Report:
        """A worker that is `resting` or `leaving` gives up its free money."""
        now = self.agent._time()
        wanted = 0 if resting or leaving else self._wanted(now)
        position = self.agent._position(wanted, now, self._billed)
        self._billed.update(position.billed)
        self._sequence += 1
        notices = list(islice(self._notices.copy(), _MOST_PER_REPORT))
        return Report(
            self.worker,
            self._name,
            self._sequence,
            now,
            time.time(),
            self.sync_seconds,
            self._ticks_per_unit,
            position,
            wanted,
            self._witness,
            self._received,
            self._forwarded,
            [(notice.hold_id, notice.ticks, notice.value, notice.min_to_win) for notice in notices],
            leaving,
            self._lease_seconds,
            next_within or self.sync_seconds,
        )

    def _wanted(self, now: float | None) -> int:
        """Enough for three times the recent demand of one interval."""
        config, scale = self.agent.config, self.planner.ticks_per_unit
        cap = (
            LEASE_SHARE
            * min(
                budget
                for budget in (config.budget, config.daily_budget, config.daily_cap)
                if budget is not None
            )
            * scale
        )
        used, largest_bid = self.agent._demand()
        elapsed = 0.0 if now is None or self._reported_at is None else max(now - self._reported_at, 0.0)
        self._reported_at, fade = now, math.exp(-elapsed / _FADE_SECONDS)
        if largest_bid:
            self._largest_bid = max(min(largest_bid * scale, 1e18), self._largest_bid * fade)
            rate = (
                (used - self._used)
                * self.sync_seconds
                / min(max(elapsed, self.sync_seconds / 10), self.sync_seconds)
            )
            self._demand = max(3 * rate, 32 * self._largest_bid, (self._demand or 0) * fade)
        elif self._demand is not None:
            self._demand = max(32 * self._largest_bid, self._demand * fade)
        # Where one bill can be much of a lease, a rare and valuable auction would be lost for want of its price.
        lumpy = 2 * self.planner.largest_bill * scale
        lumpy = min(lumpy, _LUMPY_LEASES * cap) if lumpy * _LUMPY_LEASES > 2 * cap else 0
        usual = cap if self._demand is None else min(self._demand, cap)
        return math.ceil(max(usual, 2 * self._largest_bid, lumpy))

    def accept(self, report: Report, reply: Reply | None) -> None:
        """Only the reply to the latest report counts, since the books reckon from that report's limits."""
        if reply is None or report.sequence != self._sequence:
            return
        self._witness = Witness(reply.epoch, report.sequence, report.position.days, reply.planner)
        self._billed.clear()
        self.changed_terms = False
        self._received = frozenset(hold_id for hold_id, *_ in reply.bills)
        self._forwarded += len(reply.outcomes)
        for outcome in reply.outcomes:
            notice = self._notices.popleft()
            notice.outcome = outcome
            if notice.ticks is not None:
                self.agent._count_forwarded(outcome)
        if None in reply.outcomes and time.monotonic() > self._warn_after:
            self._warn_after = time.monotonic() + 60
            emit("warning", "unknown_holds", campaign=self.campaign, notices=reply.outcomes.count(None))
        self.planner = Planner.restore(reply.planner)
        # Holds expire only here, after the bills that other workers took for them. After an outage those
        # workers need a moment to get through first.
        self._grace = 3 if self.offline else max(self._grace - 1, 0)
        expire_by = None if self._grace else report.now
        self._used, self.acknowledged_spend = self.agent._accept(self.planner, report, reply, expire_by)
        if reply.halted != self.halted:
            emit(
                "error" if reply.halted else "info",
                "store_lost_writes" if reply.halted else "store_confirmed",
                campaign=self.campaign,
            )
        self.halted, self.offline = reply.halted, False
        self.replied_at, self.patience = time.monotonic(), _PATIENCE
        self.replied.set()
