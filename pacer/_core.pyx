"""The live agent. Its hot calls stay in C, and check everything before they change anything."""

cimport cython
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, NAN, isfinite, isnan

from pacer._kernel.account cimport auction_time, bill, clear_unbilled, offer, open_hold, pass_time
from pacer._kernel.campaign cimport (
    CHOKED, UNBILLED, close_account, counted_steady, held_money, spendable, timed_steady,
)
from pacer._kernel.holds cimport make_room
from pacer._kernel.ledger cimport can_book, from_ticks, to_ticks
from pacer._kernel.rules cimport OFTRL, OMD, Learner, learn, note_win, step
from pacer._kernel.tape cimport LOST, OPEN, Row, add_row, begin_auction, note_bid, row_at, waiting_row
from pacer._kernel.terms cimport catch_up_days, refund, refundable
from pacer._setup cimport amend, open_account
from pacer._state cimport export_state, import_state
from pacer._status cimport next_multiplier, spend_by_day, status_of

import os
from functools import lru_cache
from operator import index
from pathlib import Path
from threading import RLock

from pacer import snapshot as snapshots
from pacer._events import emit, emit_soon
from pacer._signatures import AgentSignature
from pacer.config import AgentConfig
from pacer.errors import AmountError, UnknownHoldError, UsageError
from pacer.flight import Flight
from pacer.rules import RULES
from pacer.status import Settlement

cdef extern from *:
    """
    #include <time.h>
    static double pacer_system_time(void) {
        struct timespec now;
        timespec_get(&now, TIME_UTC);
        return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
    }
    """
    double pacer_system_time() noexcept

cdef int64_t EPOCH_ORDINAL = 719_163  # of 1 January 1970
cdef tuple SETTLEMENTS = tuple(Settlement)
cdef object shared_settings = lru_cache(256)(dict)
# Changing an agent's terms runs Python, so the GIL alone does not keep two changes apart.
cdef object CHANGING = RLock()


def _after_fork():
    """The thread that held the lock, if any, does not exist in the child."""
    global CHANGING
    CHANGING = RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


cdef object bad_amount(str name, double amount):
    if 0.0 <= amount <= DBL_MAX:
        return AmountError(f"{name}={amount!r} is too far beyond the budget to be booked. Check its unit.")
    return AmountError(f"{name} must be a finite number, 0 or more, but is {amount!r}.")


cdef object closed_error():
    return UsageError("This shared agent is closed. Give the bill to a worker that is still open.")


cdef double read_clock(object now) except? -1.0:
    if now is None:
        return pacer_system_time()
    cdef double seconds = now
    if not -1e11 < seconds < 1e11:
        raise AmountError(f"now must be epoch seconds (not milliseconds), but is {now!r}.")
    return seconds


cdef int64_t read_id(object hold_id) except -1:
    cdef int64_t id = 0
    try:
        if type(hold_id) is int:
            id = hold_id
        elif not isinstance(hold_id, str):
            id = index(hold_id)
        elif len(hold_id) < 20 and hold_id.isascii() and hold_id.isdigit():
            id = int(hold_id)
    except (OverflowError, TypeError):
        pass
    if id < 1:
        raise UnknownHoldError(f"{hold_id!r:.60} is not the id of a hold. Pass hold.id, as a number or as text.")
    return id


@cython.final
@cython.freelist(16)
cdef class Hold:
    """A bid in flight: offer `price`, and give `id` to `settle` or `release`."""

    def __repr__(self):
        return f"Hold(id={self.id}, price={self.price!r})"


cdef inline int64_t issued(Agent agent, object hold_id) except -1:
    cdef int64_t id = read_id(hold_id)
    if id >= agent.account.holds.next_id:
        raise UnknownHoldError(f"This agent never gave out the hold {id}.")
    return id


cdef object unobserved(Agent agent):
    return UsageError(
        f"The last bid, {agent.open_bid!r}, has no outcome yet. Call observe(spend) before the next bid; "
        "observe(0.0) is a loss. For many bids at once, use reserve and settle."
    )


cdef inline double start_bid(Agent agent, double value, double asked, double now) noexcept:
    agent.awaiting, agent.open_value = True, value
    agent.open_bid = offer(&agent.account, value, asked, now)
    agent.account.counts.bids += agent.open_bid > 0.0
    return agent.open_bid


cdef inline void finish_bid(Agent agent, double spend, double won, const double* prediction) noexcept:
    """`won` is the value won, or -1 for that which was bid on."""
    cdef Account* account = &agent.account
    cdef Learner* learner = &account.pacer.learner
    if spend > 0.0 or won >= 0.0:
        account.counts.over_bid_bills += spend > agent.open_bid
        catch_up(agent)
        bill(account, account.holds.next_id, spend, account.run.clock + account.run.setback, 0.0)
        note_win(&account.pacer.limit, account.pacer.rule, learner, agent.open_value if won < 0.0 else won, spend)
    agent.awaiting, agent.open_bid = False, 0.0
    if account.run.round_open:
        if prediction == NULL:
            learn(account.pacer.rule, learner, account.run.unlearned)
        else:
            step(account.pacer.rule, learner, learner.target_spend - account.run.unlearned, prediction[0])
        account.run.round_open, account.run.unlearned = False, 0.0


cdef inline double place(Agent agent, str name, double value, object now) except -1.0:
    cdef Account* account = &agent.account
    if not 0.0 <= value <= DBL_MAX:
        raise bad_amount(name, value)
    if agent.open_bid > 0.0:
        raise unobserved(agent)
    # Reading the clock costs more than a bid, so an agent on a horizon does it only while it has holds to expire.
    if (
        now is not None or account.timed or account.leased or account.holds.oldest != account.holds.next_id
        or agent.track != NULL
    ):
        return place_at(agent, value, now)
    return start_bid(agent, value, 0.0, 0.0)


cdef double place_at(Agent agent, double value, object now) except -1.0:
    cdef double asked = read_clock(now)
    catch_up(agent)
    cdef double price = start_bid(agent, value, asked, auction_time(&agent.account, asked))
    cdef Track* track = agent.track
    if track != NULL:
        track.open_row = add_row(track, value) if begin_auction(track.tape, 1, asked, now is not None) else -1
        if track.open_row >= 0 and price > 0.0:
            row_at(track.tape, track.open_row).bid, row_at(track.tape, track.open_row).price = price, OPEN
    if agent.account.leased:
        agent.offered(value, now is not None)
    return price


cdef double checked_prediction(Agent agent, double prediction) except? -1.0:
    if agent.account.timed or agent.account.leased or agent.account.pacer.rule not in (OMD, OFTRL):
        raise UsageError("Only omd and oftrl take a prediction, and only in an agent of its own on a horizon.")
    if not isfinite(prediction):
        raise AmountError(f"prediction must be a finite number, but is {prediction!r}.")
    return prediction


cdef double checked_value(double value) except -1.0:
    if not 0.0 <= value <= DBL_MAX:
        raise bad_amount("value", value)
    return value


cdef object amended(object config, dict changes):
    if config.daily_budget is not None and changes.get("budget") == INFINITY:
        changes = changes | {"budget": None}
    return AgentConfig(**dict(config) | changes) if changes else config


def restore_agent(snapshot, cls=Agent):
    """Pickles name this function, so it stays here."""
    cdef Agent agent = cls.__new__(cls)
    if agent.common is not None:
        raise UsageError("This agent is already set up.")
    with snapshots.unpacking("agent", snapshot) as (header, arrays):
        if missing := AgentConfig.model_fields.keys() - header["settings"].keys():
            raise ValueError(f"it lacks the settings {sorted(missing)}")
        config, open_bid = AgentConfig.model_validate(header["settings"]), header["open_bid"]
        agent.adopt(config, open_account(&agent.account, config))
        import_state(&agent.account, RULES[config.algorithm].memory, header["state"], arrays)
        agent.awaiting, agent.open_bid, agent.open_value = open_bid["awaiting"], open_bid["price"], open_bid["value"]
        if not (0.0 <= agent.open_bid <= DBL_MAX and 0.0 <= agent.open_value <= DBL_MAX):
            raise ValueError("its open bid cannot be right")
    return agent


cdef class Agent:
    """Paces one campaign's budget over `horizon` auctions, or over a `flight` of clock time.

    Use `bid` and `observe` for one auction at a time, or `reserve`, `settle` and `release` for many at once.
    The keywords are the fields of `AgentConfig`. `now` is epoch seconds, by default the system clock.
    """

    __signature__ = AgentSignature()

    def __init__(self, budget=None, horizon=None, **settings):
        config = AgentConfig(budget=budget, horizon=horizon, **settings)
        with CHANGING:
            if self.common is not None:
                raise UsageError("This agent is already set up. Make a new Agent instead.")
            self.adopt(config, open_account(&self.account, config))

    def __dealloc__(self):
        close_account(&self.account)

    cdef int adopt(self, object config, object schedule) except -1:
        self.schedule = schedule
        # A pydantic model would be larger than all the rest of the agent, so only its values are kept.
        settings = config.__dict__ | {"flight": schedule and schedule.flight}
        self.campaign = settings.pop("campaign")
        self.budget, self.daily_budget = [
            NAN if amount is None else amount for amount in (settings.pop("budget"), settings.pop("daily_budget"))
        ]
        self.common = shared_settings(tuple(settings.items()))
        if self.track != NULL:
            self.track.tape.hold_seconds = max(self.track.tape.hold_seconds, self.account.hold_seconds)
        return 0

    @classmethod
    def from_config(cls, config):
        """An agent with these settings."""
        if not isinstance(config, AgentConfig):
            raise TypeError(f"config must be an AgentConfig, but is a {type(config).__name__}.")
        return cls(**dict(config))

    def bid(self, double value, now=None):
        """The bid for an auction worth `value`: value/(1+μ), cut to what remains. 0.0 means no bid."""
        return place(self, "value", value, now)

    def bid_per_click(self, double value_per_click, now=None):
        """The most to pay for a click, where the exchange applies a click rate that you cannot see.

        Follow it with `observe`: the price of the click, or 0.0 if there was none.
        """
        return place(self, "value_per_click", value_per_click, now)

    def observe(self, double spend, prediction=None, value=None):
        """Book what the last bid cost, 0.0 for a loss, and learn from it.

        For `omd` and `oftrl`, `prediction` is your guess at the next round's target_spend − spend.
        Under a limit on return, `value` is what was won, if that is not the value that was bid on.
        """
        cdef double predicted = 0.0 if prediction is None else checked_prediction(self, prediction)
        cdef double won = -1.0 if value is None else checked_value(value)
        if not can_book(&self.account.pacer.ledger, spend):
            raise bad_amount("spend", spend)
        if not self.awaiting:
            raise UsageError("observe() has no bid to go with. Call bid() first, then observe() once.")
        if spend > 0.0 and self.closed:
            raise closed_error()
        cdef Row* row = NULL if self.track == NULL else waiting_row(self.track, self.track.open_row)
        if row != NULL:
            row.price = spend if spend > 0.0 or won > 0.0 else <double>LOST
        finish_bid(self, spend, won, NULL if prediction is None else &predicted)

    def reserve(self, double value, now=None, *, double floor=0.0):
        """Price an auction and hold the money for it. None means no bid, as for a price under `floor`."""
        cdef double asked = read_clock(now)
        if not 0.0 <= value <= DBL_MAX:
            raise bad_amount("value", value)
        if not 0.0 <= floor <= DBL_MAX:
            raise bad_amount("floor", floor)
        if self.open_bid > 0.0:
            raise unobserved(self)
        self.awaiting = False
        catch_up(self)
        cdef double time = auction_time(&self.account, asked)
        cdef double price = offer(&self.account, value, asked, time)
        cdef Hold hold = self.hold_at(price, value, time) if price > 0.0 and price >= floor else None
        if self.track != NULL and begin_auction(self.track.tape, 1, asked, now is not None):
            note_bid(self.track, add_row(self.track, value), price, floor, 0 if hold is None else hold.id)
        if self.account.leased:
            self.offered(value, now is not None)
        return hold

    cdef int offered(self, double value, bint told_time) except -1:
        """A leased account's agent hears of each auction here, once its state is whole, since it may run Python."""
        return 0

    cdef Hold hold_at(self, double price, double value, double now):
        cdef Hold hold = Hold.__new__(Hold)
        if not make_room(&self.account.holds):
            raise MemoryError()
        hold.id, hold.price = open_hold(&self.account, price, value, now), price
        if self.account.run.alerts != self.alerted:
            self.warn(self.account.run.alerts)
        return hold

    cdef int warn(self, int64_t alerts) except -1:
        """Once for each time that a trouble begins. Another thread writes the log."""
        cdef int64_t new = alerts & ~self.alerted
        self.alerted = alerts
        if new & CHOKED:
            emit_soon("holds_choking", campaign=self.campaign, fix='Set hold_fraction="auto", or shorten hold_seconds.')
        if new & UNBILLED:
            emit_soon("no_bills", campaign=self.campaign, fix="Check the billing URL.")
        return 0

    def settle(self, hold_id, double spend, now=None, *, value=None):
        """Book a hold's bill, once however often it is sent. Returns which `Settlement` it was.

        Under a limit on return, `value` is what was won, if that is not the value that was bid on.
        """
        cdef double won = -1.0 if value is None else checked_value(value)
        cdef double asked = read_clock(now)
        cdef int64_t id = issued(self, hold_id)
        if not can_book(&self.account.pacer.ledger, spend):
            raise bad_amount("spend", spend)
        catch_up(self)
        return SETTLEMENTS[<int>settle_hold(self, id, spend, won, pass_time(&self.account, asked))]

    def release(self, hold_id, now=None):
        """Free the money of a bid that is known to have lost. False if the hold was no longer open."""
        cdef double asked = read_clock(now)
        cdef int64_t id = issued(self, hold_id)
        catch_up(self)
        pass_time(&self.account, asked)
        return release_hold(self, id)

    def set_budget(self, budget=None, *, daily_budget=None, daily_cap=None, now=None):
        """Change any of the budgets. What is left is spread over the rest, and the same terms again change nothing.

        With a daily budget, a `budget` of math.inf removes the lifetime cap.
        """
        changes = {"budget": budget, "daily_budget": daily_budget, "daily_cap": daily_cap}
        changes = {name: amount for name, amount in changes.items() if amount is not None}
        if not changes:
            raise UsageError("Give the new budget, the new daily_budget or daily_cap, or both.")
        for name in ("daily_budget", "daily_cap"):
            if name in changes and getattr(self.config, name) is None:
                raise UsageError(f"This campaign has no {name.replace('_', ' ')} to change. To add one, call update().")
        if self.change(changes, -1, now):
            emit("info", "budget_changed", campaign=self.campaign, **changes)

    def update(self, now=None, **settings):
        """Change any settings, keeping the money, the holds and what was learned. None removes a limit."""
        if "campaign" in settings:
            raise UsageError("A campaign keeps its name.")
        if self.change(settings, -1, now):
            emit("info", "settings_changed", campaign=self.campaign, changed=sorted(settings))

    def set_end(self, end, now=None):
        """Move the end of the flight. With a daily budget, None removes it."""
        if not self.account.timed:
            raise UsageError("This agent has a horizon, not a flight, so it has no end to move.")
        if self.change({"flight": Flight(self.schedule.flight.start, end, self.schedule.flight.traffic)}, -1, now):
            emit("info", "end_changed", campaign=self.campaign, end=end and end.isoformat())

    def refund(self, double amount, now=None, *, day=None):
        """Take back spend that was given back, as for invalid traffic. It can then be spent again.

        With books by day it comes off the date `day`, or else off today's spend and then the latest days'.
        """
        if not 0.0 <= amount <= DBL_MAX:
            raise bad_amount("amount", amount)
        if day is not None and not self.account.daily:
            raise UsageError("Spend is kept by day only for an agent with a daily_budget or a daily_cap.")
        self.give_back(amount, day, now)
        emit("info", "refunded", campaign=self.campaign, amount=amount)

    cdef int give_back(self, double amount, object day, object now) except -1:
        cdef double time = read_clock(now)
        cdef int64_t period = -1, most
        if day is not None:
            period = day.toordinal() - EPOCH_ORDINAL - self.account.table.first_day
            period = period if period >= 0 else 1 << 62
        with CHANGING:
            config, most = self.config, refundable(&self.account, period)
            if not can_book(&self.account.today, amount) or to_ticks(&self.account.today, amount) > most:
                spent = from_ticks(&self.account.today, most)
                raise AmountError(f"A refund of {amount!r} is more than the {spent!r} that was spent.")
            catch_up(self)
            catch_up_days(&self.account, time)
            refund(&self.account, to_ticks(&self.account.today, amount), period)
            self.adopt(config, amend(&self.account, config, config, time))
        return 0

    def pause(self, now=None):
        """Stop bidding. Bills for earlier bids are still booked."""
        if self.change({}, True, now):
            emit("info", "paused", campaign=self.campaign)

    def resume(self, now=None):
        """Bid again, spreading what is left over the rest."""
        if self.change({}, False, now):
            emit("info", "resumed", campaign=self.campaign)

    cdef int change(self, dict changes, int paused, object now) except -1:
        """`paused` is -1 to leave it as it is. Returns whether anything changed."""
        cdef double time = read_clock(now)
        with CHANGING:
            before = self.config
            config = amended(before, changes)
            restarting = paused == 0 and self.account.run.stopped
            if config == before and paused in (-1, self.account.run.paused) and not restarting:
                return False
            catch_up(self)
            schedule = amend(&self.account, before, config, time)
            catch_up(self)
            if paused >= 0:
                self.account.run.paused, self.account.round.blind = paused, True
            if paused == 0:
                clear_unbilled(&self.account)
                self.account.pacer.steady.last_auction = self.account.counts.auctions
            self.adopt(config, schedule)
        return True

    def status(self, now=None):
        """Every figure as of `now`, taken at one instant. It changes nothing."""
        cdef double time = read_clock(now), horizon = self.common["horizon"] or 0
        catch_up(self)
        return status_of(&self.account, horizon, time)

    def daily_spend(self):
        """The spend of each local date that had any. A bill counts for the day of its bid."""
        if not self.account.daily:
            raise UsageError("Spend is kept by day only for an agent with a daily_budget or a daily_cap.")
        return spend_by_day(&self.account)

    def snapshot(self):
        """Everything that `Agent.restore` needs to go on bit for bit, holds included."""
        cdef object open_bid
        with CHANGING:
            config = self.config
            memory = RULES[config.algorithm].memory
            catch_up(self)
            open_bid = self.awaiting, self.open_bid, self.open_value
            state, arrays = export_state(&self.account, memory)
        open_bid = dict(zip(("awaiting", "price", "value"), open_bid))
        header = {"settings": config.model_dump(mode="json"), "state": state, "open_bid": open_bid}
        return snapshots.pack("agent", header, arrays)

    @classmethod
    def restore(cls, snapshot):
        """The agent in a snapshot. Raises `SnapshotError` if it is damaged or too new."""
        return restore_agent(snapshot, cls)

    def save(self, path):
        """Write a snapshot to a file, atomically."""
        snapshots.save(self.snapshot(), path)

    @classmethod
    def load(cls, path):
        """The agent that `save` wrote."""
        return cls.restore(Path(path).read_bytes())

    def __reduce__(self):
        if type(self) is Agent:
            return restore_agent, (self.snapshot(),)
        return restore_agent, (self.snapshot(), type(self)), self.__getstate__()

    @property
    def config(self):
        """The settings now in force."""
        return AgentConfig(
            budget=None if isnan(self.budget) else self.budget,
            daily_budget=None if isnan(self.daily_budget) else self.daily_budget,
            campaign=self.campaign,
            **self.common,
        )

    @property
    def multiplier(self):
        """μ. The agent bids value/(1+μ)."""
        return next_multiplier(&self.account)

    @property
    def steady_multiplier(self):
        """The μ that would have spent the budget evenly: the one to start the next flight or horizon from."""
        cdef double horizon = self.common["horizon"] or 0
        catch_up(self)
        if self.account.timed:
            return timed_steady(&self.account)
        return counted_steady(&self.account.pacer, self.account.counts.auctions, self.budget / horizon)

    @property
    def spent(self):
        """Everything booked so far."""
        return from_ticks(&self.account.pacer.ledger, self.account.pacer.ledger.spent_ticks)

    @property
    def held(self):
        """The money in open holds, as of the last call."""
        return held_money(&self.account)

    @property
    def remaining(self):
        """The most that may be bid: the budget, or today's, less what is spent and held; never below 0."""
        return spendable(&self.account)

    def __repr__(self):
        return f"<Agent: spent {self.spent:g}, remaining {self.remaining:g}, multiplier {self.multiplier:.4g}>"
