"""Many campaigns' agents in one process."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from threading import Lock
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pacer import snapshot as snapshots
from pacer._core import Agent
from pacer._fleet import Roster
from pacer.errors import UsageError


class Fleet(Roster, Mapping[str, Agent]):
    """A mapping from campaign to agent that prices all of a request's candidates in one call.

    Candidates are named by the integer handles that `add` returns. Any thread may add and remove campaigns.
    """

    def __init__(self) -> None:
        self._handles: dict[str, int] = {}
        self._lock = Lock()

    def add(self, campaign: str, agent: Agent | None = None, /, **settings: Any) -> int:
        """Add an agent, or make one from `AgentConfig` settings. Returns the campaign's handle."""
        if not isinstance(campaign, str):
            raise TypeError(f"A campaign's name is text, not a {type(campaign).__name__}.")
        if agent is not None and settings:
            raise UsageError("Give either an agent or settings for a new one.")
        agent = Agent(campaign=campaign, **settings) if agent is None else agent
        with self._lock:
            if campaign in self._handles:
                raise UsageError(f"The fleet already has a campaign {campaign!r}.")
            handle = self._handles[campaign] = self._seat(agent)
        return handle

    def remove(self, campaign: str) -> Agent:
        """Stop pricing a campaign. Its handle prices at 0 from now on; its agent can still take late bills."""
        with self._lock:
            return self._vacate(self._handles.pop(campaign))

    def handles(self, campaigns: Iterable[str]) -> NDArray[np.int64]:
        return np.array([self._handles[campaign] for campaign in campaigns], np.int64)

    def __getitem__(self, campaign: str) -> Agent:
        agent = self._agent_at(self._handles[campaign])
        if agent is None:  # another thread has just removed it
            raise KeyError(campaign)
        return agent

    def __iter__(self) -> Iterator[str]:
        return iter(self._handles.copy())

    def __len__(self) -> int:
        return len(self._handles)

    def snapshot(self) -> bytes:
        """Every agent's snapshot, with the handles. Each agent is taken at one instant, but not all at once."""
        with self._lock:
            members, (generations, vacant) = self._handles.copy(), self._layout()
            agents = [self[campaign] for campaign in members]
        parts = [agent.snapshot() for agent in agents]
        header = {
            "campaigns": list(members),
            "seats": [handle & 0xFFFFFFFF for handle in members.values()],
            "sizes": [len(part) for part in parts],
            "generations": generations,
            "vacant": vacant,
        }
        return snapshots.pack("fleet", header, b"".join(parts))

    @classmethod
    def restore(cls, snapshot: bytes) -> Self:
        fleet, start = cls(), 0
        with snapshots.unpacking("fleet", snapshot) as (header, parts):
            fleet._lay_out(header["generations"], header["vacant"] + header["seats"][::-1])
            for campaign, size in zip(header["campaigns"], header["sizes"], strict=True):
                fleet.add(campaign, Agent.restore(parts[start : start + size]))
                start += size
        return fleet

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a snapshot to a file, atomically."""
        snapshots.save(self.snapshot(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        return cls.restore(Path(path).read_bytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).restore, (self.snapshot(),)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self):,} campaigns>"
