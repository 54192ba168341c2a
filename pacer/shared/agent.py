"""A worker's agent: the compiled one, and what it does that needs the store."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from typing import Any, NoReturn, Self, Unpack

from pacer._core import Agent
from pacer._signatures import keywords_of, spelled_out
from pacer._spelling import refuse_unknown
from pacer.config import AgentConfig
from pacer.errors import StoreError, UnknownHoldError, UsageError
from pacer.fleet import one_source
from pacer.keywords import CampaignSettings
from pacer.shared import admin
from pacer.shared._worker import Lessee
from pacer.shared.session import Session
from pacer.shared.syncer import Syncer
from pacer.status import Settlement, Status

_OWN_FIGURES = ("held", "auctions", "bids", "wins", "late_bills", "repeated_bills", "over_bid_bills")
_NO_SNAPSHOT = "A shared budget lives in its store, so it has no snapshot. Open it again by its URL."


class StoredElsewhere:
    """Refuses the calls that would copy a budget out of its store, or make an agent that is not shared."""

    def snapshot(self) -> NoReturn:
        raise UsageError(_NO_SNAPSHOT)

    @classmethod
    def restore(cls, snapshot: bytes) -> NoReturn:
        raise UsageError(_NO_SNAPSHOT)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> NoReturn:
        raise UsageError(_NO_SNAPSHOT)


def config_for(campaign: str, source: Agent | Mapping[str, Any]) -> AgentConfig | None:
    """What to make the campaign from, if the store does not have it."""
    if not isinstance(campaign, str) or not campaign or not campaign.isprintable():
        raise UsageError(f"A shared campaign's name must be printable text, but is {campaign!r}.")
    if isinstance(source, Agent):
        raise UsageError("An agent of its own cannot be shared. Give the settings instead, or its config.")
    return AgentConfig(campaign=campaign, **source) if source else None


def book_directly(
    syncer: Syncer, campaign: str, hold_id: int, spend: float | None, value: float, min_to_win: float
) -> Settlement:
    with syncer.store() as store:
        outcome = admin.book_directly(store, campaign, hold_id, spend, value, min_to_win)
    if outcome is None:
        raise UnknownHoldError(f"No worker of this campaign gave out the hold {hold_id}.")
    return outcome


class SharedAgent(StoredElsewhere, Lessee):
    """A worker's agent for a campaign whose budget is kept in the store at `url`. It has the calls of `Agent`.

    `config`, or its settings as keywords, makes the campaign if the store does not have it.
    A thread reports to the store every `sync_seconds`; with `background=False`, call `sync` yourself.
    With `lease_seconds`, every bill waits for the store, and this worker's lease comes back by itself if it dies.
    """

    @spelled_out
    def __init__(
        self,
        url: str,
        campaign: str,
        config: AgentConfig | None = None,
        *,
        sync_seconds: float = 1.0,
        timeout_seconds: float = 2.0,
        background: bool = True,
        lease_seconds: float | None = None,
        **settings: Unpack[CampaignSettings],
    ) -> None:
        refuse_unknown(settings, keywords_of(SharedAgent.__init__))
        config = config_for(campaign, one_source(None, config, settings))
        syncer = Syncer(url, sync_seconds, timeout_seconds, background, lease_seconds)
        try:
            self._join(syncer, campaign, config, in_fleet=False)
        except BaseException:
            syncer.abandon()
            raise

    @classmethod
    def from_config(cls, config: AgentConfig) -> NoReturn:
        raise UsageError("A shared agent needs its store. Call SharedAgent(url, campaign, config).")

    def _join(self, syncer: Syncer, campaign: str, config: AgentConfig | None, in_fleet: bool) -> None:
        if hasattr(self, "_syncer"):
            raise UsageError("This agent is already set up. Make a new SharedAgent instead.")
        self._syncer, self._campaign, self._in_fleet = syncer, campaign, in_fleet
        self._member = syncer.add(self, campaign, config, may_rest=in_fleet)
        if not in_fleet:
            syncer.sync([campaign])
        syncer.start()

    @property
    def _session(self) -> Session:
        return self._member.session

    def sync(self) -> None:
        """Report to the store now, and wait. Once it returns, every bill settled so far is durable."""
        self._syncer.sync([self._campaign])
        while self._session.has_notices and not self._session.closed:
            self._syncer.sync([self._campaign])

    def close(self) -> None:
        """Stop bidding, report, and give the lease back. If the store is down it raises, and may be called again."""
        if self._in_fleet:
            raise UsageError("This agent belongs to a fleet. Remove it from the fleet, or close the fleet.")
        self._syncer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _settle_elsewhere(
        self, hold_id: int, ticks: int, value: float, min_to_win: float, durable: bool | None
    ) -> Settlement:
        session = self._session
        if session.closed and self._in_fleet:  # it has been removed, but its fleet can still reach the store
            return book_directly(
                self._syncer,
                self._campaign,
                hold_id,
                ticks / session.planner.ticks_per_unit,
                value,
                min_to_win,
            )
        notice = session.forward(hold_id, ticks, value, min_to_win)
        # Until the store has it, this bill is known only here, while its owner may let the hold expire.
        if durable or (durable is None and not session.offline):
            try:
                with self._syncer.store():
                    while notice.outcome is Settlement.PENDING:  # another thread's report may have taken it
                        self._syncer.sync([self._campaign])
            except StoreError:
                if durable:
                    raise
        if notice.outcome is None:
            raise UnknownHoldError(f"No worker of this campaign gave out the hold {hold_id}.")
        if notice.outcome is Settlement.PENDING:
            self._syncer.wake(self._campaign)
        return notice.outcome

    def _release_elsewhere(self, hold_id: int, min_to_win: float) -> None:
        if self._session.closed and self._in_fleet:
            book_directly(self._syncer, self._campaign, hold_id, None, -1.0, min_to_win)
            return
        self._session.forward(hold_id, None, -1.0, min_to_win)
        self._syncer.start()

    def _outrun(self, told_seconds: float) -> None:
        """A simulation's clock can run days while the thread gets one turn. So when the caller's clock runs
        ten times faster than the real one, give the thread a moment. A real service never gets here."""
        session = self._session
        racing = time.monotonic() - session.replied_at < told_seconds / 10
        if (
            racing
            and session.patience > 0
            and self._syncer.background
            and not (session.offline or session.closed)
        ):
            session.patience -= 1
            session.replied.clear()
            self._syncer.hurry(self._campaign)
            session.replied.wait(0.05)

    def _change(self, changes: dict[str, Any], paused: bool | None, now: float | None) -> bool:
        with self._syncer.store() as store:
            changed = admin.amend(store, self._campaign, changes, paused, now)
            self._session.changed_terms = True
            self._syncer.sync([self._campaign])
        return changed

    def _refund(self, amount: float, day: date | None, now: float | None) -> None:
        with self._syncer.store() as store:
            self._syncer.sync([self._campaign])  # so that the books have the spend
            admin.refund(store, self._campaign, amount, day, now)
            self._session.changed_terms = True
            with suppress(StoreError):  # it has been made, and must not be taken for one to make again
                self._syncer.sync([self._campaign])

    def status(self, now: float | None = None) -> Status:
        """The campaign's money as of the last report, with this worker's spend since; and this worker's counts."""
        own, session = super().status(now), self._session
        whole = session.planner.status(now)
        unreported = self._unreported(session.acknowledged_spend)
        return whole._replace(
            state="halted" if session.halted else "offline" if session.offline else whole.state,
            spent=whole.spent + unreported,
            period_spent=whole.period_spent + unreported,
            remaining=max(whole.remaining - unreported - own.held, 0.0),
            leased=own.held + own.remaining,
            **{name: getattr(own, name) for name in _OWN_FIGURES},
        )

    @property
    def steady_multiplier(self) -> float:
        """The campaign's, as of the last report."""
        return self._session.planner.steady_multiplier

    @property
    def spent(self) -> float:
        """The campaign's spend as of the last report, with this worker's since."""
        return self._session.planner.spent + self._unreported(self._session.acknowledged_spend)

    @property
    def remaining(self) -> float:
        """The campaign's budget, or today's, less that spend and this worker's holds."""
        return max(
            self._session.planner.remaining - self._unreported(self._session.acknowledged_spend) - self.held,
            0.0,
        )

    def daily_spend(self) -> dict[date, float]:
        """As of the last report."""
        return self._session.planner.daily_spend()
