"""A fleet of 100,000 campaigns: the cost of a candidate, and the memory of an idle campaign."""

import subprocess
import sys

import numpy as np
import pytest

from pacer import Fleet
from tests.support.markets import T0, flight_of

CAMPAIGNS, CANDIDATES, REQUESTS = 100_000, 1000, 500


@pytest.mark.parametrize("candidates", ["same", "random"])
@pytest.mark.parametrize("terms", ["flight", "horizon"])
def test_prices(ratio, empty, terms, candidates):
    """Requests come a millisecond apart, so the cost of each campaign's periodic learning is included."""
    fleet, rng = Fleet(), np.random.default_rng(0)
    settings = {"flight": flight_of(24)} if terms == "flight" else {"horizon": 10**9}
    handles = np.array([fleet.add(str(number), budget=100.0, **settings) for number in range(CAMPAIGNS)])
    fleet.prices(handles, np.ones(CAMPAIGNS), now=T0)
    for handle, moment in zip(handles, T0 + np.linspace(9, 17.64, CAMPAIGNS), strict=True):
        fleet.prices([handle], [1.0], now=moment)  # out of step with each other, as in a running service
    values, clock = rng.uniform(0.5, 1.5, CANDIDATES), [T0 + 17.64]
    same = rng.choice(handles, CANDIDATES, replace=False)

    def requests():
        return ([same if candidates == "same" else rng.choice(handles, CANDIDATES) for _ in range(REQUESTS)],)

    def price(requests):
        for request in requests:
            clock[0] += 0.001
            fleet.prices(request, values, now=clock[0])

    def empty_calls(arguments=values.tolist()):  # noqa: B008
        for _ in range(REQUESTS):
            for value in arguments:
                empty.call(value)

    ratio(price, empty_calls, target=0.25, rounds=31, prepare=requests, per=REQUESTS * CANDIDATES)


IDLE = """
from datetime import UTC, datetime, timedelta
from pathlib import Path
from pacer import Fleet, Flight

def resident():
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

fleet, start = Fleet(), datetime.now(UTC)
before = resident()
for number in range(100_000):
    flight = Flight(start, start + timedelta(days=30), range(1, 169))
    fleet.add(f"campaign-{number}", daily_budget=100.0 + number, flight=flight)
print((resident() - before) / len(fleet))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_idle_campaign(note):
    size = float(subprocess.check_output([sys.executable, "-c", IDLE]))
    note(f"{size / 2048:6.2f}x  ({size:,.0f} resident bytes against 2,048)  target 1")
