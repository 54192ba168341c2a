"""Prometheus metrics and log events, read from the agents' own counts so that a bid pays nothing for them."""

import math
import os
import time
from collections import Counter as Tally
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from threading import Event, Lock, Thread
from typing import Any, Self

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    REGISTRY,
    CollectorRegistry,
    Counter,
    Gauge,
    generate_latest,
)
from prometheus_client.multiprocess import MultiProcessCollector, mark_process_dead

from pacer._core import Agent, membership_of
from pacer._support.events import emit
from pacer._support.machine import has_exited
from pacer._support.yielding import in_turns
from pacer.status import Status

__all__ = ["Monitor"]

_GAUGES = {
    "budget": "The budget, or today's.",
    "period_spent": "Spend against that budget.",
    "planned": "What period_spent would be on plan.",
    "spent": "All spend.",
    "held": "Money held for bids in flight.",
    "leased": "What workers have of a shared budget, held or free.",
    "store_down": "1 while a shared budget's store is down or has lost writes.",
    "remaining": "Money free to bid with.",
    "overspend": "How far bills have gone past the budget.",
    "pending": "An estimate of what is spent but not yet billed.",
    "forecast": "What period_spent is expected to come to.",
    "bill_delay_seconds": "The mean time from a bid to its bill; the mean of those, where campaigns are not labelled.",
    "multiplier": "The pacing multiplier; the mean, where campaigns are not labelled.",
}
_COUNTERS = {
    "auctions": "Auctions priced.",
    "bids": "Bids placed.",
    "wins": "Bills booked.",
    "late_bills": "Bills that came after their hold had closed.",
    "repeated_bills": "Bills ignored as repeats.",
    "over_bid_bills": "Bills above the bid.",
}
_CAMPAIGN_WIDE = (
    "budget",
    "period_spent",
    "planned",
    "spent",
    "remaining",
    "overspend",
    "pending",
    "forecast",
)
_OF_GROUPS = (*_CAMPAIGN_WIDE, "held", "leased", "multiplier", "store_down")
_MEANS = ("multiplier", "bill_delay_seconds")
_WARN_OF = ("late_bills", "over_bid_bills", "overspend")


class _Occasional:
    """A gauge whose series come and go."""

    def __init__(self, gauge: Gauge) -> None:
        self.gauge = gauge
        self._shown: set[tuple[str, ...]] = set()

    def show(
        self, levels: Mapping[tuple[str, ...], float], is_gone: Callable[[tuple[str, ...]], bool]
    ) -> None:
        """One that has no level now falls to 0, or is removed if what it was about is gone."""
        for labels in self._shown | levels.keys():
            if labels not in levels and is_gone(labels) and not _multiprocess():
                self.gauge.remove(*labels)
                self._shown.discard(labels)
            else:
                self.gauge.labels(*labels).set(levels.get(labels, 0))
                self._shown.add(labels)


class Monitor:
    """Copies the figures of `agents`, a `Fleet` or any mapping by campaign, into ordinary Prometheus metrics.

    Used as a context manager, it does so in a thread every `interval_seconds`. Ordinary metrics also work in
    prometheus-client's multiprocess mode, where a custom collector would not; there, make one in each worker.
    """

    def __init__(
        self,
        agents: Mapping[str, Agent],
        *,
        per_campaign: bool = True,
        interval_seconds: float = 5.0,
        warning_seconds: float = 60.0,
        registry: CollectorRegistry = REGISTRY,
        clock: Callable[[], float] = time.time,
    ) -> None:
        if not 0 < interval_seconds < math.inf:
            raise ValueError(f"interval_seconds must be a finite number above 0, but is {interval_seconds}.")
        self._agents, self._per_campaign, self._registry, self._clock = agents, per_campaign, registry, clock
        self._interval_seconds, self._warning_seconds = interval_seconds, warning_seconds
        self._gauges: dict[str, Gauge] = {}
        labels = ["campaign"] if per_campaign else []
        self._occasional: dict[str, _Occasional] = {}
        self._registered: list[Counter | Gauge] = []
        self._counters = {name: self._counter(name, text, labels) for name, text in _COUNTERS.items()}
        if hasattr(agents, "sync") or agents or not _multiprocess():
            self._make_gauges()
        self._seen: dict[str, tuple[Agent, Status]] = {}
        self._unreported: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._warned_at: dict[str, float] = {}
        self._lock, self._stopping = Lock(), Event()
        self._thread = Thread(target=self._run, name="pacer-monitor", daemon=True)

    def _counter(self, name: str, text: str, labels: Iterable[str] = ()) -> Counter:
        self._registered.append(counter := Counter(f"pacer_{name}", text, labels, registry=self._registry))
        return counter

    def _make_gauges(self) -> None:
        """Only once it is known whether the budgets are shared, since a gauge cannot change how workers add up."""
        agents, registry, per_campaign = self._agents, self._registry, self._per_campaign
        labels = ["campaign"] if per_campaign else []
        # Workers on one shared budget each see all of it, so adding their figures would count it many times.
        shared = any(hasattr(holder, "sync") for holder in (agents, *islice(agents.values(), 1)))
        modes: dict[str, Any] = {"store_down": "livemax", **dict.fromkeys(_MEANS, "livemostrecent")}
        modes |= dict.fromkeys(_CAMPAIGN_WIDE if shared else (), "livemostrecent")

        def gauge(name: str, text: str, keys: list[str], like: str) -> Gauge:
            mode = modes.get(like, "livesum")
            made = Gauge(f"pacer_{name}", text, keys, registry=registry, multiprocess_mode=mode)
            self._registered.append(made)
            return made

        self._gauges = {name: gauge(name, text, labels, name) for name, text in _GAUGES.items()}
        occasional = [
            ("off_plan", "Campaigns that are off their plan, by the reason.", [*labels, "reason"], "budget"),
            (
                "overspent",
                "Campaigns that are past their budget, by the cause.",
                [*labels, "cause"],
                "budget",
            ),
            ("held_back", "Campaigns whose bids a group stops or lowers.", [*labels, "group"], "budget"),
            (
                "group_off_plan",
                "1 for a group that is off its plan, by the reason.",
                ["group", "reason"],
                "budget",
            ),
            *((f"group_{name}", f"As pacer_{name}, for a group.", ["group"], name) for name in _OF_GROUPS),
        ]
        self._occasional = {row[0]: _Occasional(gauge(*row)) for row in occasional}

    def __enter__(self) -> Self:
        self.update()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the thread, update one last time, and take the metrics out of the registry."""
        if self._stopping.is_set():
            return
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        self.update()
        for metric in self._registered:
            self._registry.unregister(metric)

    def _run(self) -> None:
        while not self._stopping.wait(self._interval_seconds):
            try:
                self.update()
            except Exception:
                emit("exception", "monitor_failed")

    def exposition(self) -> tuple[bytes, str]:
        """The body and content type for /metrics, with this process's figures fresh."""
        self.update()
        registry = self._registry
        if _multiprocess():
            _forget_dead_workers()
            registry = CollectorRegistry()
            MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
        return generate_latest(registry), CONTENT_TYPE_LATEST

    def update(self) -> None:
        """Read every agent, set the metrics, and log what has changed since the last time."""
        with self._lock:
            if not self._gauges:
                if not self._agents:
                    return
                self._make_gauges()
            now, before, self._seen = self._clock(), self._seen, {}
            totals: dict[str, float] = dict.fromkeys([*_GAUGES, *_COUNTERS], 0.0)
            for campaign in in_turns(list(self._agents)):
                if (agent := self._agents.get(campaign)) is None:
                    continue
                earlier_agent, earlier = before.pop(campaign, (None, None))
                status = agent.status(now)
                self._seen[campaign] = agent, status
                figures = self._compare(campaign, earlier if earlier_agent is agent else None, status)
                if self._per_campaign:
                    self._export(figures, campaign)
                for name, figure in figures.items():
                    totals[name] += figure if figure < math.inf else 0.0
            groups = {
                name: (group, group.status(now))
                for name, group in getattr(self._agents, "groups", {}).items()
            }
            if self._per_campaign:
                for campaign in before:
                    self._drop(campaign)
            else:
                self._export(
                    totals
                    | {
                        **{name: totals[name] / max(len(self._seen), 1) for name in _MEANS},
                        "store_down": min(totals["store_down"], 1),
                        "remaining": self._free_money(groups),
                    }
                )
            self._export_reasons()
            self._export_groups(groups)
            self._warn(now)

    def _free_money(self, groups: Mapping[str, tuple[Agent, Status]]) -> float:
        """Members share their group's, so together they have no more than it does."""
        free: dict[str | None, float] = defaultdict(float)
        for agent, status in self._seen.values():
            free[agent._setting("group")] += status.remaining
        for name in sorted(groups, key=lambda name: -len(membership_of(groups[name][0]).groups())):
            group, status = groups[name]
            free[group._setting("group")] += min(free.pop(name, 0.0), status.remaining)
        return sum(free.values())

    def _export_reasons(self) -> None:
        """A series appears when it is first above 0, since most campaigns never have a reason."""
        fields = {"off_plan": "reason", "overspent": "overspend_cause", "held_back": "held_back_by"}
        for metric, field in fields.items():
            counts = Tally(
                (*[campaign] * self._per_campaign, cause)
                for campaign, (_, status) in self._seen.items()
                if (cause := getattr(status, field))
            )
            self._occasional[metric].show(
                counts, lambda labels: self._per_campaign and labels[0] not in self._seen
            )

    def _export_groups(self, groups: Mapping[str, tuple[Agent, Status]]) -> None:
        """Under names of their own, so that a sum over campaigns counts no money twice."""
        levels: dict[str, dict[tuple[str, ...], float]] = {name: {} for name in ("off_plan", *_OF_GROUPS)}
        for group, (_, status) in groups.items():
            figures = _levels_of(status)
            for name in _OF_GROUPS:
                levels[name][group,] = figures[name]
            if status.reason:
                levels["off_plan"][group, status.reason] = 1
        for name, series in levels.items():
            self._occasional[f"group_{name}"].show(series, lambda labels: labels[0] not in groups)

    def _compare(self, campaign: str, earlier: Status | None, status: Status) -> dict[str, float]:
        """The gauges' levels and the counters' increases. It logs changes of state, and notes what to warn of."""
        figures = _levels_of(status)
        for name in _COUNTERS:
            figures[name] = max(getattr(status, name) - getattr(earlier, name, 0), 0)
        for name in _WARN_OF:
            if (increase := getattr(status, name) - getattr(earlier, name, 0)) > 0:
                self._unreported[name][campaign] += increase
        if earlier is not None and earlier.state != status.state:
            emit(
                "info",
                "state_changed",
                campaign=campaign,
                state=status.state,
                was=earlier.state,
                spent=status.spent,
            )
        if earlier is not None and earlier.day != status.day:
            emit("info", "budget_renewed", campaign=campaign, day=str(status.day), budget=status.budget)
        return figures

    def _export(self, figures: dict[str, float], *label: str) -> None:
        for name, gauge in self._gauges.items():
            (gauge.labels(*label) if label else gauge).set(figures[name])
        for name, counter in self._counters.items():
            (counter.labels(*label) if label else counter).inc(figures[name])

    def _drop(self, campaign: str) -> None:
        if _multiprocess():  # which cannot remove a series
            self._export(defaultdict(float), campaign)
        else:
            for metric in (*self._gauges.values(), *self._counters.values()):
                metric.remove(campaign)

    def _warn(self, now: float) -> None:
        """One warning of each kind in `warning_seconds`, however many campaigns it is about."""
        for name in list(self._unreported):
            if not 0 <= now - self._warned_at.get(name, -math.inf) < self._warning_seconds:
                increases, self._warned_at[name] = self._unreported.pop(name), now
                worst = sorted(increases, key=increases.__getitem__, reverse=True)[:5]
                emit("warning", name, increase=sum(increases.values()), campaigns=len(increases), worst=worst)


def _levels_of(status: Status) -> dict[str, float]:
    figures = {name: getattr(status, name, 0) for name in _GAUGES}
    return figures | {
        "bill_delay_seconds": status.bill_delay,
        "store_down": status.state in ("offline", "halted"),
    }


def _forget_dead_workers() -> None:
    """One that was killed could not take its gauges away, and no server has a hook for that."""
    files = Path(os.environ["PROMETHEUS_MULTIPROC_DIR"]).glob("gauge_live*.db")
    for pid in {file.stem.rpartition("_")[2] for file in files}:
        if pid.isdigit() and has_exited(int(pid)):
            with suppress(FileNotFoundError):  # another worker is doing the same
                mark_process_dead(pid)  # type: ignore[no-untyped-call]


def _multiprocess() -> bool:
    return "PROMETHEUS_MULTIPROC_DIR" in os.environ
