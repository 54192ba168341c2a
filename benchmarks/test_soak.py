"""100 million calls, watching the process's memory."""

import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest

from pacer import Agent, Fleet, PacerError
from tests.support.markets import T0, flight_of

STRETCHES, TURNS = 20, 1_000_000


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def soak():
    """Each turn is five calls, 10 ms after the last. A third of the bids are billed, and a third fall silent."""
    fleet, counted, now, sizes = Fleet(), Agent(1e9, 10**9, algorithm="adaptive"), T0, []
    handles = np.array([fleet.add("a", daily_budget=1e6, flight=flight_of(72), memory_seconds=3600)])
    agent, values = fleet["a"], np.ones(1)
    for _ in range(STRETCHES):
        for turn in range(TURNS):
            now += 0.01
            counted.observe(counted.bid(1.0) / 2)
            hold = agent.reserve(1.0, now=now)
            if turn % 3 == 0:
                agent.settle(str(hold.id), 0.01, now=now)
            elif turn % 3 == 1:
                agent.release(hold.id, now=now)
            else:
                with suppress(PacerError):
                    agent.release(0) if turn % 2 else agent.status(now)
            fleet.prices(handles, values, now=now)
        sizes.append(resident_megabytes())
    return sizes


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_soak(note):
    # In a new process, where no memory that other benchmarks have freed can hide a leak.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        sizes = pool.submit(soak).result()
    note(f"resident memory {sizes[0]:.1f} MB after 5 million calls, and {sizes[-1]:.1f} MB after 100 million")
