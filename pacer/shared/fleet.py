"""Many shared campaigns on one connection."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pacer._core import Agent
from pacer._events import emit
from pacer.errors import PacerError, StoreError
from pacer.fleet import Fleet
from pacer.shared._worker import checked_amount, checked_id
from pacer.shared.agent import SharedAgent, StoredElsewhere, book_directly, config_for
from pacer.shared.books import FIELDS, Books, NoCampaignError
from pacer.shared.catalogue import campaigns_in, changed_since
from pacer.shared.records import Operation, Record, transact_all
from pacer.shared.stores.protocol import Store
from pacer.shared.syncer import Syncer
from pacer.status import Settlement

_BATCH = 200
_LOOKS = 30  # at a campaign that was announced, in case its writer was slow or died half way


def _is_retired(record: Record) -> bool:
    return Books(record).header.retired


class SharedFleet(StoredElsewhere, Fleet):
    """A `Fleet` of shared agents, with one thread and one connection. A campaign takes no lease, and costs the
    store nothing, until its first auction here, which gets no bid.

    `add` waits for the store, and makes the campaign from its settings if the store does not have it. With `follow`,
    the fleet has the store's campaigns, and keeps up with them. `lease_seconds` is as for `SharedAgent`.
    """

    def __init__(
        self,
        url: str,
        *,
        sync_seconds: float = 1.0,
        timeout_seconds: float = 2.0,
        background: bool = True,
        lease_seconds: float | None = None,
        follow: bool = False,
    ) -> None:
        super().__init__()
        self._syncer = Syncer(url, sync_seconds, timeout_seconds, background, lease_seconds)
        self._changes_seen: int | None = None
        self._looks_left: dict[str, int] = {}
        if follow:
            self._syncer.each_round = self._follow
            try:
                self._follow()
            except BaseException:
                self._syncer.abandon()
                raise
            self._syncer.start()

    def _follow(self) -> None:
        with self._syncer.store() as store:
            count, changed = changed_since(store, self._changes_seen)
            self._looks_left |= dict.fromkeys(changed or (), _LOOKS)
            names = sorted({*campaigns_in(store), *self} if changed is None else self._looks_left)
            for start in range(0, len(names), _BATCH):
                self._look_at(store, names[start : start + _BATCH])
            self._changes_seen = count

    def _look_at(self, store: Store, campaigns: Sequence[str]) -> None:
        kept = []
        for name, found in transact_all(
            store, dict.fromkeys(campaigns, Operation(_is_retired, FIELDS))
        ).items():
            looks = self._looks_left.pop(name, 0)
            if looks > 1 and (looks == _LOOKS or isinstance(found, PacerError)):
                self._looks_left[name] = looks - 1
            try:
                if found is True or isinstance(found, NoCampaignError):
                    if name in self:
                        self.remove(name)
                elif isinstance(found, PacerError):
                    raise found
                elif name in self:
                    kept.append(name)
                else:
                    self.add(name)
            except StoreError as error:
                if looks in (0, _LOOKS):
                    emit("warning", "follow_failed", campaign=name, reason=str(error))
                self._looks_left[name] = _LOOKS - 1
        self._syncer.refresh(kept)

    def _agent_for(self, campaign: str, source: Agent | Mapping[str, Any]) -> Agent:
        agent = SharedAgent.__new__(SharedAgent)
        agent._join(self._syncer, campaign, config_for(campaign, source), in_fleet=True)
        return agent

    def remove(self, campaign: str) -> Agent:
        """Leave a campaign, which stays in the store. Its agent still takes its bills, which wait for the store."""
        if campaign not in self:
            raise KeyError(campaign)
        self._syncer.remove([campaign])
        return super().remove(campaign)

    def settle(
        self,
        campaign: str,
        hold_id: int | str,
        spend: float,
        *,
        value: float | None = None,
        min_to_win: float | None = None,
        durable: bool | None = None,
    ) -> Settlement:
        """Book a bill for any campaign in the store, even one that is retired or that this fleet does not have yet."""
        if isinstance(agent := self.get(campaign), SharedAgent):
            return agent.settle(hold_id, spend, value=value, min_to_win=min_to_win, durable=durable)
        return book_directly(
            self._syncer, campaign, checked_id(hold_id), spend, checked_amount("value", value), -1.0
        )

    def sync(self) -> None:
        """Report for every campaign now, and wait. A follower first catches up with the store."""
        self._syncer.each_round()
        self._syncer.sync()

    def close(self) -> None:
        self._syncer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
