"""Calls that wait for the store: a bid that would rather have more lease than be cut or lost, and an awaited bill."""

import time
from collections.abc import Generator
from contextlib import closing, suppress

from pacer.errors import PacerError, StoreError
from pacer.shared._session import Session
from pacer.shared.linking import groups_of
from pacer.shared.syncer import Syncer, Ticket

# Between tries while other workers have the money; they give it back when they next report.
_PAUSE_SYNCS = 0.25


def _steps(
    syncer: Syncer, session: Session, value: float, now: float | None, floor: float, seconds: float
) -> Generator[tuple[bool, float], None, None]:
    """Each is whether to ask the store, or only to pause, and for how long at most."""
    agent, deadline = session.agent, time.monotonic() + seconds
    levels = [session, *groups_of(session)]
    for level in levels:
        level.agent._count_waiter(value, floor, 1)

    def offline() -> bool:
        return any(level.offline for level in levels)

    try:
        while not (offline() and syncer.background) and (left := deadline - time.monotonic()) > 0:
            yield True, left
            if offline() or not agent._lacks(value, now, floor):
                return
            if not any(level.forestalled for level in levels):
                if (pause := _PAUSE_SYNCS * syncer.sync_seconds) >= deadline - time.monotonic():
                    return
                yield False, pause
    finally:
        for level in levels:
            level.agent._count_waiter(value, floor, -1)


def wait(
    syncer: Syncer, session: Session, value: float, now: float | None, floor: float, seconds: float
) -> None:
    """It never raises for the store's sake. The bid is then made from whatever lease there is."""
    with (
        closing(_steps(syncer, session, value, now, floor, seconds)) as steps,
        suppress(PacerError, TimeoutError),
    ):
        for ask, most in steps:
            syncer.ticket(session.campaign).result(most) if ask else time.sleep(most)


async def wait_async(
    syncer: Syncer, session: Session, value: float, now: float | None, floor: float, seconds: float
) -> None:
    import asyncio  # the caller has it already, and others should not pay for it

    async def report() -> None:
        name = session.campaign
        ticket: Ticket = (
            syncer.ticket(name) if syncer.background else await asyncio.to_thread(syncer.ticket, name)
        )
        await asyncio.wrap_future(ticket)

    with (
        closing(_steps(syncer, session, value, now, floor, seconds)) as steps,
        suppress(PacerError, TimeoutError),
    ):
        for ask, most in steps:
            await (asyncio.wait_for(report(), most) if ask else asyncio.sleep(most))


async def report_async(syncer: Syncer, campaign: str) -> None:
    """As `Syncer.await_report`, which must have its thread. It takes no other, so any number can wait at once."""
    import asyncio

    try:
        async with asyncio.timeout(syncer.ticket_seconds):
            error = await asyncio.wrap_future(syncer.ticket(campaign))
    except TimeoutError:
        raise StoreError("The store is not answering.") from None
    if error is not None:
        raise type(error)(*error.args)
