"""All that a store must do: keep named fields for each campaign, and change them if nobody else has.

No store does arithmetic. Every rule about money is in `pacer.shared`, once, in whole ticks.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Protocol

from pacer.errors import StoreError

REVISION = "revision"
"""A field that gets a value of its own in every write."""

Access = Literal["read", "write", "create"]
Found = dict[str, bytes]


class Write(NamedTuple):
    campaign: str
    revision: bytes | None
    """As it was read; None for a campaign that was not there."""
    puts: Mapping[str, bytes]
    deletes: Sequence[str]


class Store(Protocol):
    """Every call may raise `StoreError`. Where only some campaigns fail, the error is their result instead.

    A write that fails may or may not have been made. A store never sends one again, since that could not tell.
    """

    failovers: int = 0
    """How often it has found another server in the place of one that it knew. That one may lack the last writes."""

    def read(self, wanted: Mapping[str, Sequence[str]]) -> Mapping[str, Found | StoreError]:
        """For each campaign, those of the named fields that exist, as of one instant."""

    def write(self, writes: Sequence[Write]) -> Sequence[bool | StoreError]:
        """Make each write whole and durable if its campaign's revision is as it was read. Says which were."""

    def campaigns(self) -> list[str]: ...

    def fields(self, campaign: str, prefix: str) -> list[str]: ...

    def close(self) -> None:
        """Drop the connection. The next call makes a new one."""


class NoStoreError(StoreError):
    """There is no such store, and it was not to be created."""


class DamagedError(StoreError):
    """The store answers, but what it has of a campaign makes no sense."""


class OutageError(StoreError):
    """The store, or the shard that has this campaign, is not answering."""


class PartialListError(OutageError):
    """Only some shards listed their campaigns."""

    found: Sequence[str] = ()


class EmptyStore(Store):
    """Stands for one in a dry run."""

    def read(self, wanted: Mapping[str, Sequence[str]]) -> dict[str, Found]:
        return {campaign: {} for campaign in wanted}

    def write(self, writes: Sequence[Write]) -> list[bool]:
        raise NoStoreError("There is no store to write to.")

    def campaigns(self) -> list[str]:
        return []

    def fields(self, campaign: str, prefix: str) -> list[str]:
        return []

    def close(self) -> None:
        return
