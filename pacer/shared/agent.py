"""A worker's agent: the compiled one, and what it does that needs the store."""

import os
import time
from collections.abc import Awaitable, Mapping
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Any, NoReturn, Self, Unpack

from pacer._agent.corrections import Correction
from pacer._agent.signatures import keywords_of, spelled_out
from pacer._core import Agent
from pacer._support.events import emit
from pacer._support.spelling import refuse_unknown
from pacer.config import AgentConfig
from pacer.errors import PacerError, StoreError, UnknownHoldError, UsageError
from pacer.fleet import one_source
from pacer.keywords import CampaignSettings
from pacer.shared import admin, waiting
from pacer.shared._books import Books
from pacer.shared._messages import Notice
from pacer.shared._session import Session
from pacer.shared._worker import WorkerAgent
from pacer.shared.ancestry import place_in
from pacer.shared.linking import groups_of
from pacer.shared.opening import FIELDS, open_books
from pacer.shared.records import Operation, transact
from pacer.shared.syncer import Syncer
from pacer.status import Settlement, Status

_OWN_FIGURES = ("held", "auctions", "bids", "wins", "late_bills", "repeated_bills", "over_bid_bills")
_RACING = 10  # times as fast as the real clock, a simulation's would leave the reporting thread behind
_RACING_WAITS, _RACING_SECONDS = 10, 0.05  # so it waits for one reply this often, and for so long each time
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


def warn_if_other(stored: Agent, config: AgentConfig | None) -> None:
    if config is not None and config != (kept := stored.config):
        differing = [name for name, setting in config if setting != getattr(kept, name)]
        emit("warning", "stored_settings_kept", campaign=config.campaign, differing=differing)


def blank_agent(syncer: Syncer) -> "SharedAgent":
    agent = SharedAgent.__new__(SharedAgent)
    agent._syncer = syncer
    return agent


def _known(outcome: Settlement | None, hold_id: int) -> Settlement:
    if outcome is None:
        raise UnknownHoldError(f"No worker of this campaign gave out the hold {hold_id}.")
    return outcome


def book_directly(syncer: Syncer, campaign: str, notice: Notice, known: Books | None = None) -> Settlement:
    with syncer.store() as store:
        return _known(admin.book_directly(store, campaign, notice, known), notice.hold_id)


class SharedAgent(StoredElsewhere, WorkerAgent):
    """A worker's agent for a campaign whose budget is kept in the store at `url`. It has the calls of `Agent`.

    `config`, or its settings as keywords, makes the campaign if the store does not have it.
    A thread reports to the store every `sync_seconds`; with `background=False`, call `sync` yourself.
    With `lease_seconds`, every bill waits for the store, and this worker's lease comes back by itself if it dies.
    """

    _session: Session
    _racing_waits = 0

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
        syncer = Syncer(url, sync_seconds, timeout_seconds, background, lease_seconds, blank_agent)
        try:
            self._join(syncer, campaign, config)
            syncer.sync([campaign])
        except BaseException:
            syncer.abandon()
            raise

    @classmethod
    def from_config(cls, config: AgentConfig) -> NoReturn:
        raise UsageError("A shared agent needs its store. Call SharedAgent(url, campaign, config).")

    def _join(
        self,
        syncer: Syncer,
        campaign: str,
        config: AgentConfig | None,
        books: Books | None = None,
        is_group: bool | None = None,
    ) -> None:
        """With `is_group`, what the store has must be of that kind."""
        if hasattr(self, "_syncer"):
            raise UsageError("This agent is already set up. Make a new SharedAgent instead.")
        with syncer.store() as store:
            if campaign in syncer.sessions:
                kind = "group" if campaign in syncer.linker.groups else "campaign"
                raise UsageError(f"The fleet already has a {kind} {campaign!r}.")
            books = books or admin.find_or_make(store, campaign, config)
            if is_group not in (None, place_in(books).is_group):
                kind, call = ("a campaign", "add") if is_group else ("a group", "add_group")
                raise UsageError(f"The store has {campaign!r} as {kind}. Add it with {call}().")
            self._syncer = syncer
            syncer.add(self, books)
            syncer.linker.link(store)
        warn_if_other(books.planner, config)
        syncer.start()

    def sync(self) -> None:
        """Report to the store now, and wait. Once it returns, every bill settled so far is durable."""
        session = self._session
        last = session.last_notice
        self._syncer.await_report(session.campaign)
        while last is not None and session.has_unsent(last):
            self._syncer.await_report(session.campaign)
        if self._syncer.watcher is None and not self._syncer.background:  # nothing else would report to them
            self._syncer.report(self._syncer.linker.groups_left_by(session))

    def close(self) -> None:
        """Stop bidding, report, and give the lease back. If the store is down it raises, and may be called again."""
        if self._syncer.watcher is not None:
            raise UsageError("This agent belongs to a fleet. Remove it from the fleet, or close the fleet.")
        self._syncer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _forward(self, notice: Notice) -> Settlement | None:
        """None once it is queued. The agent of a campaign that its fleet has removed takes it to the store itself."""
        session = self._session
        if session.forward(notice):
            return None
        if self._syncer.watcher is None:
            raise UsageError("This shared agent is closed. Give the notice to a worker that is still open.")
        return book_directly(self._syncer, session.campaign, notice, session.books)

    def _settle_elsewhere(
        self, hold_id: int, spend: float, value: float, min_to_win: float, durable: bool | None
    ) -> Settlement:
        session, notice = self._session, Notice(hold_id, spend, value, min_to_win)
        if (booked := self._forward(notice)) is not None:
            return booked
        # Until the store has it, this bill is known only here, while its owner may let the hold expire.
        if durable or (durable is None and not session.offline):
            try:
                while notice.outcome is Settlement.PENDING:
                    self._syncer.await_report(session.campaign)
                if self._syncer.outbox.has(
                    session.campaign
                ):  # an earlier trip took it, but not on to its groups
                    self._syncer.await_report(session.campaign)
            except StoreError:
                if durable:
                    raise
                if notice.outcome is not None and self._syncer.outbox.has(session.campaign):
                    return Settlement.PENDING
        if notice.outcome is Settlement.PENDING:
            self._syncer.wake(session.campaign)
        return _known(notice.outcome, hold_id)

    async def _settle_awaited(self, hold_id: int, spend: float, min_to_win: float) -> Settlement | None:
        """A durable `settle` for an event loop. None, with nothing booked, where it would need a thread of its own."""
        syncer, session = self._syncer, self._session
        if not syncer.background:
            return None
        if (settled := self._settle_own(hold_id, spend, min_to_win)) is not None:
            await waiting.report_async(syncer, session.campaign)
            return settled
        if not session.forward(notice := Notice(hold_id, spend, -1.0, min_to_win)):
            return None
        while notice.outcome is Settlement.PENDING:
            await waiting.report_async(syncer, session.campaign)
        if syncer.outbox.has(session.campaign):
            await waiting.report_async(syncer, session.campaign)
        return _known(notice.outcome, hold_id)

    def _release_elsewhere(self, hold_id: int, min_to_win: float) -> None:
        self._forward(Notice(hold_id, -1.0, -1.0, min_to_win))
        self._syncer.start()

    def _wait(self, value: float, now: float | None, floor: float, seconds: float) -> None:
        waiting.wait(self._syncer, self._session, value, now, floor, seconds)

    def _wait_async(self, value: float, now: float | None, floor: float, seconds: float) -> Awaitable[None]:
        return waiting.wait_async(self._syncer, self._session, value, now, floor, seconds)

    def _outrun(self, told_seconds: float) -> None:
        """A simulation's clock can run days while the thread gets one turn, so it gives the thread a moment."""
        session = self._session
        racing = time.monotonic() - session.replied_at < told_seconds / _RACING
        if racing and self._syncer.background and not (session.offline or session.closed):
            if self._racing_waits < _RACING_WAITS:
                self._racing_waits += 1
                with suppress(PacerError, TimeoutError):
                    self._syncer.ticket(session.campaign).result(_RACING_SECONDS)
                    self._racing_waits = 0
        else:
            self._racing_waits = 0

    def _refresh(self, session: Session) -> None:
        """After a change of its own. One that has never had an auction here needs no number to hear of it."""
        with self._syncer.store() as store:
            if not session.worker:
                looking = Operation(partial(open_books, known=session.books), FIELDS)
                session.look(transact(store, session.campaign, looking))
            self._syncer.sync([session.campaign])

    def _change(self, changes: dict[str, Any], paused: bool | None, now: float | None) -> bool:
        session = self._session
        with self._syncer.store() as store:
            changed = admin.amend(store, session.campaign, changes, paused, now, known=session.books)
            self._refresh(session)
        return changed

    def _correct(self, correction: Correction, now: float | None) -> None:
        session = self._session
        with self._syncer.store() as store:
            self._syncer.sync([session.campaign])  # so that the books have the spend and the values
            groups = admin.correct(store, session.campaign, correction, now, session.books)
            with suppress(StoreError):  # it has been made, and must not be taken for one to make again
                for refreshed in filter(None, [session, *map(self._syncer.sessions.get, groups)]):
                    self._refresh(refreshed)

    def status(self, now: float | None = None) -> Status:
        """The campaign's money as of the last report, with this worker's spend since; and this worker's counts."""
        return super().status(now)

    def _own_status(self, now: float | None) -> Status:
        own, session = super()._own_status(now), self._session
        whole, unreported = session.books.planner.status(now), session.unreported
        return whole._replace(
            state="halted" if session.books.halted else "offline" if session.offline else whole.state,
            spent=whole.spent + unreported,
            period_spent=whole.period_spent + unreported,
            remaining=max(whole.remaining - unreported - own.held, 0.0),
            leased=own.held + own.remaining,
            **{name: getattr(own, name) for name in _OWN_FIGURES},
        )

    @property
    def steady_multiplier(self) -> float:
        """The campaign's, as of the last report."""
        return self._session.books.planner.steady_multiplier

    @property
    def spent(self) -> float:
        """The campaign's spend as of the last report, with this worker's since."""
        return self._session.books.planner.spent + self._session.unreported

    @property
    def remaining(self) -> float:
        """The campaign's budget, or today's, less that spend and this worker's holds. At most its group's."""
        own = max(self._session.books.planner.remaining - self._session.unreported - self.held, 0.0)
        return min([own, *(group.agent.remaining for group in groups_of(self._session)[:1])])

    def daily_spend(self) -> dict[date, float]:
        """As of the last report."""
        return self._session.books.planner.daily_spend()
