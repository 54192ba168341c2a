"""Every form that an agent takes, behind the same few calls."""

import time
from datetime import UTC, datetime, timedelta

from pacer import Agent, Fleet, Flight, SharedAgent, SharedFleet
from tests.support.markets import START

FORMS = ["agent", "fleet", "shared", "shared fleet"]
FLIGHT_SECONDS = 7200


class Campaign:
    """With `told`, every call is given a made-up time; without, it reads the system clock, and waiting is real."""

    def __init__(self, form, timed, told, url, stack, horizon=10_000, seconds=0.0, **settings):
        self.start = START if told else datetime.now(UTC)
        self.told, self.timed, self.seconds = told, timed, seconds
        flight = Flight(self.start, self.start + timedelta(seconds=FLIGHT_SECONDS))
        settings |= {"flight": flight} if timed else {"horizon": horizon}
        self.shared, self.fleet = "shared" in form, None
        if "fleet" in form:
            self.fleet = stack.enter_context(SharedFleet(url, background=False)) if self.shared else Fleet()
            self.handle = self.fleet.add("c", **settings)
            self.agent = self.fleet["c"]
        elif self.shared:
            self.agent = stack.enter_context(SharedAgent(url, "c", background=False, **settings))
        else:
            self.agent = Agent(**settings)
        self.reserve(0.0)  # a shared fleet's campaign asks for its lease at its first auction
        self.sync()

    @property
    def now(self):
        return {"now": self.start.timestamp() + self.seconds} if self.told else {}

    def wait(self, seconds):
        self.seconds += seconds
        if not self.told:
            time.sleep(seconds)

    def sync(self):
        for _ in range(2 * self.shared):
            self.agent.sync()

    def reserve(self, value, **floor):
        if self.fleet is None:
            return self.agent.reserve(value, **self.now, **floor)
        self.fleet.prices([self.handle], [value], **self.now)
        return self.fleet.reserve(self.handle, value, **self.now, **floor)

    def __getattr__(self, name):
        """The agent's own calls that take the time."""
        return lambda *arguments, **keywords: getattr(self.agent, name)(*arguments, **keywords, **self.now)
