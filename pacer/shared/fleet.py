"""Many shared campaigns on one connection."""

from collections.abc import Mapping
from typing import Any, Self

from pacer._core import Agent
from pacer.fleet import Fleet
from pacer.shared.agent import SharedAgent, StoredElsewhere, config_for
from pacer.shared.syncer import Syncer


class SharedFleet(StoredElsewhere, Fleet):
    """A `Fleet` of shared agents, with one thread and one connection. A campaign takes no lease, and costs the
    store nothing, until its first auction here, which gets no bid.

    `add` waits for the store, and makes the campaign from its settings if the store does not have it.
    """

    def __init__(
        self, url: str, *, sync_seconds: float = 1.0, timeout_seconds: float = 2.0, background: bool = True
    ) -> None:
        super().__init__()
        self._syncer = Syncer(url, sync_seconds, timeout_seconds, background)

    def _agent_for(self, campaign: str, source: Agent | Mapping[str, Any]) -> Agent:
        agent = SharedAgent.__new__(SharedAgent)
        agent._join(self._syncer, campaign, config_for(campaign, source), in_fleet=True)
        return agent

    def remove(self, campaign: str) -> Agent:
        """Leave a campaign, which stays in the store. Its later bills must go to a worker that still has it."""
        if campaign not in self:
            raise KeyError(campaign)
        self._syncer.remove([campaign])
        return super().remove(campaign)

    def sync(self) -> None:
        """Report for every campaign now, and wait."""
        self._syncer.sync()

    def close(self) -> None:
        self._syncer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
