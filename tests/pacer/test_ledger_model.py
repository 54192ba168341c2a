"""Any mix of calls, against a ledger kept as a plain list of bids."""

import pickle
from dataclasses import dataclass
from fractions import Fraction

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from pacer import Agent, Settlement
from tests.support.markets import T0, flight_of

HOLD_SECONDS, DAYS = 60, 30
amounts = st.integers(1, 4000).map(lambda cents: cents / 100)
steps = st.sampled_from([0, 1, 30, 60, 61, -45, 40_000])


def exact(amount):
    return round(Fraction(amount), 9)


@dataclass
class Bid:
    id: int
    price: Fraction
    time: float
    open: bool = True
    bill: Fraction | None = None

    @property
    def day(self):
        return (self.time - T0) // 86_400


class Ledger(RuleBasedStateMachine):
    @initialize(kind=st.sampled_from(["horizon", "flight", "daily"]))
    def start(self, kind):
        self.budget, self.daily = 100.0, 40.0 if kind == "daily" else None
        terms = {"horizon": 50} if kind == "horizon" else {"flight": flight_of(24 * DAYS)}
        self.agent = Agent(self.budget, daily_budget=self.daily, memory_seconds=1e9, **terms)
        self.bids, self.reading, self.now, self.paused = [], T0, T0, False

    def pass_time(self, step):
        self.reading = max(self.reading + step, T0, self.now - 45)
        self.now = max(self.now, self.reading)
        for bid in self.bids:
            bid.open &= self.now <= bid.time + HOLD_SECONDS

    def used(self, day=None):
        bids = [bid for bid in self.bids if day is None or bid.day == day]
        return sum(bid.bill or 0 for bid in bids), sum(bid.price for bid in bids if bid.open)

    def room(self):
        rooms = [exact(self.budget) - sum(self.used())]
        if self.daily:
            rooms.append(exact(self.daily) - sum(self.used((self.now - T0) // 86_400)))
        return max(min(rooms), 0)

    @rule(value=amounts, step=steps)
    def reserve(self, value, step):
        self.pass_time(step)
        hold = self.agent.reserve(value, now=self.reading)
        sliver = 8 * self.room() < self.used()[1]  # which a campaign that its holds choke may wait out
        assert (hold is None) == (self.paused or self.room() == 0) or (hold is None and sliver)
        if hold is not None:
            assert hold.price <= value
            assert exact(hold.price) <= self.room()
            assert hold.id not in [bid.id for bid in self.bids]
            self.bids.append(Bid(hold.id, exact(hold.price), self.now))

    @precondition(lambda self: self.bids)
    @rule(data=st.data(), share=st.sampled_from([0, 0.5, 1, 1.5]), step=steps)
    def settle(self, data, share, step):
        self.pass_time(step)
        bid = data.draw(st.sampled_from(self.bids))
        spend = round(bid.price * Fraction(share), 9)
        if bid.bill is not None:
            expected = Settlement.REPEATED
        else:
            in_time = Settlement.OVER_BID if spend > bid.price else Settlement.BOOKED
            expected, bid.bill, bid.open = in_time if bid.open else Settlement.LATE, spend, False
        assert self.agent.settle(bid.id, float(spend), now=self.reading) is expected

    @precondition(lambda self: self.bids)
    @rule(data=st.data(), step=steps)
    def release(self, data, step):
        self.pass_time(step)
        bid = data.draw(st.sampled_from(self.bids))
        assert self.agent.release(bid.id, now=self.reading) == bid.open
        bid.open = False

    @rule(amount=amounts, daily=st.booleans())
    def set_budget(self, amount, daily):
        if daily and self.daily:
            self.daily = amount
        else:
            self.budget = round(5 * amount, 2)
        self.agent.set_budget(self.budget, daily_budget=self.daily, now=self.reading)

    @rule(paused=st.booleans())
    def pause_or_resume(self, paused):
        self.paused = paused
        (self.agent.pause if paused else self.agent.resume)(now=self.reading)

    @rule(pickled=st.booleans())
    def restart(self, pickled):
        self.agent = (
            pickle.loads(pickle.dumps(self.agent)) if pickled else Agent.restore(self.agent.snapshot())
        )

    @invariant()
    def the_books_agree(self):
        status = self.agent.status(self.now)
        assert (exact(status.spent), exact(status.held), exact(status.remaining)) == (
            *self.used(),
            self.room(),
        )
        assert status.overspend >= status.spent - self.budget - 1e-9
        if self.daily:
            by_day = {
                day.toordinal() - flight_of(1).start.toordinal(): exact(spend)
                for day, spend in self.agent.daily_spend().items()
            }
            assert by_day == {bid.day: self.used(bid.day)[0] for bid in self.bids if bid.bill}


TestLedger = Ledger.TestCase
TestLedger.settings = settings(max_examples=120, stateful_step_count=50)
