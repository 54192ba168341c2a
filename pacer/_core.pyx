"""The live agent. Its hot calls stay in C, and check everything before they change anything."""

cimport cython
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, NAN, isfinite, isnan

from pacer._agent.corrections cimport change_for
from pacer._agent.setup cimport amend, no_change, open_account
from pacer._agent.state cimport export_state, import_state
from pacer._agent.status cimport next_learner, spend_by_day, status_of
from pacer._kernel.account cimport (
    auction_time, bill, note_late_value, note_win, open_hold, pass_time, plain_offer,
)
from pacer._kernel.campaign cimport (
    CHOKED, UNBILLED, close_account, counted_steady, groups_divisor, held_money, remaining_money, timed_steady,
)
from pacer._kernel.groups cimport finish_in_groups, hold_for_member, offer_with_groups, open_in_groups
from pacer._kernel.holds cimport make_room
from pacer._kernel.ledger cimport can_book, from_ticks
from pacer._kernel.limit cimport divisor_at
from pacer._kernel.planner cimport note_odd_bills
from pacer._kernel.rules cimport OFTRL, OMD, Learner, learn, step
from pacer._kernel.shading cimport MOST_SEGMENTS, learn_result, set_result, tag_for
from pacer._kernel.tape cimport LOST, OPEN, Row, add_row, begin_auction, note_bid, row_at, waiting_row
from pacer._kernel.transition cimport PAUSE, RESUME, UNSWITCHED, Change

import os
from contextlib import nullcontext
from functools import lru_cache, partial
from operator import index
from pathlib import Path
from threading import RLock

from pacer import snapshot as snapshots
from pacer._agent.awaiting import after
from pacer._agent.corrections import Correction, for_own_books, stretch_of
from pacer._agent.restraints import with_groups
from pacer._agent.signatures import AgentSignature
from pacer._support.events import emit, emit_soon
from pacer.config import BUDGETS, AgentConfig, renewal_of
from pacer.errors import (
    AUTO_NEEDS_FLIGHT, GROUPS_NEED_FLEET, VALUES_NEED_LIMIT, AmountError, UnknownHoldError, UsageError, bad_amount,
)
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

cdef double LONGEST_WAIT = 1e6  # seconds: every platform's locks can time that
cdef str NO_DAYS = "Spend is kept by day only for an agent with a daily_budget, a week's or month's, or a daily_cap."
cdef str TOP_UP = "budget +"  # among changes of settings. No keyword can be written so.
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


def changing():
    """The lock under which terms and groups change."""
    return CHANGING


cdef object closed_error():
    return UsageError("This shared agent is closed. Give the bill to a worker that is still open.")


cdef int raise_for_group(object name) except -1:
    """Apart, so that the check before every bid and bill is small enough to inline."""
    raise UsageError(f"{name!r} is a group. Its campaigns make the bids, and take the bills.")


cdef int raise_for_hold(int64_t id) except -1:
    raise UnknownHoldError(f"This agent never gave out the hold {id}.")


cdef double system_time() noexcept:
    return pacer_system_time()


cdef double read_other_clock(object now) except? -1.0:
    if now is None:
        return pacer_system_time()
    cdef double seconds = now
    if not -1e11 < seconds < 1e11:
        raise AmountError(f"now must be epoch seconds (not milliseconds), but is {now!r}.")
    return seconds


cdef double read_amount(str name, double amount) except -1.0:
    if not 0.0 <= amount <= DBL_MAX:
        raise bad_amount(name, amount)
    return amount


cdef int64_t read_other_id(object hold_id) except -1:
    cdef int64_t id = 0
    try:
        if not isinstance(hold_id, str):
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
    refuse_group(agent)
    if id >= agent.account.holds.next_id:
        return raise_for_hold(id)
    return id


cdef object unobserved(Agent agent):
    if not agent.awaiting:
        return UsageError("The last batch has no outcome yet. Call observe_many(spends) before the next bid.")
    return UsageError(
        f"The last bid, {agent.open_bid!r}, has no outcome yet. Call observe(spend) before the next bid; "
        "observe(0.0) is a loss. For many bids at once, use reserve and settle."
    )


cdef int segment_of(Agent agent, object segment) except -1:
    """Its number. Those beyond the limit share the curve of the bids that name none."""
    if agent.account.pacer.shader == NULL:
        raise UsageError("A segment has a curve of learned bids, so it needs bid_shading.")
    name = segment if type(segment) is str else str(segment if isinstance(segment, str) else index(segment))
    if agent.segments is None:
        agent.segments = {}
    if len(agent.segments) < MOST_SEGMENTS:
        return agent.segments.setdefault(name, len(agent.segments) + 1)
    return agent.segments.get(name, 0)


cdef inline bint is_plain(Agent agent) noexcept:
    """Whether the next bid needs no clock, recording or learning first, as on a horizon with nothing added."""
    cdef Account* account = &agent.account
    return not (
        account.timed | account.leased | account.outgrown | account.run.round_open or agent.open_bid > 0.0
        or <size_t>account.pacer.limit | <size_t>account.pacer.shader | <size_t>agent.track | <size_t>account.member
        or account.holds.oldest != account.holds.next_id
    )


cdef inline double await_outcome(Agent agent, double value, double price) noexcept:
    agent.awaiting, agent.open_value, agent.open_bid = True, value, price
    agent.account.counts.bids += price > 0.0
    return price


cdef double place(Agent agent, str name, double value, object now, double floor, object segment) except -1.0:
    cdef Account* account = &agent.account
    cdef double asked = 0.0, time = 0.0
    cdef int number = 0 if segment is None else segment_of(agent, segment)
    cdef Track* track
    cdef Row* row
    # Reading the clock costs more than a bid, so an agent on a horizon does it only while it has holds to expire.
    cdef bint clocked = (
        now is not None or account.timed or account.leased or account.holds.oldest != account.holds.next_id
        or agent.track != NULL or account.member != NULL
    )
    if clocked:
        asked = read_clock(now)
    if not 0.0 <= value <= DBL_MAX:
        raise bad_amount(name, value)
    if not 0.0 <= floor <= DBL_MAX:
        raise bad_amount("floor", floor)
    if agent.open_bid > 0.0:
        raise unobserved(agent)
    refuse_group(agent)
    if clocked:
        catch_up(agent)
        time = auction_time(account, asked)
    cdef double price = offer_with_groups(account, value, asked, time, floor, number)
    price = price if floor == 0.0 or price >= floor else 0.0
    if account.member != NULL and not open_in_groups(account, price, value):
        raise MemoryError()
    await_outcome(agent, value, price)
    if account.pacer.shader != NULL and price > 0.0:
        account.pacer.shader.open = tag_for(account.pacer.shader, value, price, floor, number)
    if (track := agent.track) != NULL:
        track.open_row = add_row(track, value) if begin_auction(track.tape, 1, asked, now is not None) else -1
        if track.open_row >= 0:
            row = row_at(track.tape, track.open_row)
            row.bid, row.floor, row.price = price, floor, OPEN if price > 0.0 else LOST
    if account.leased:
        agent.offered(value, floor, price, now is not None)
    return price


cdef object wait_to_bid(Agent agent, double value, object now, double floor, double seconds, bint awaited):
    read_amount("value", value)
    read_amount("floor", floor)
    read_amount("wait_seconds", seconds)
    return agent.wait_for_lease(value, now, floor, min(seconds, LONGEST_WAIT), awaited)


cdef inline void close_round(Agent agent, const double* prediction) noexcept:
    cdef Account* account = &agent.account
    cdef Learner* learner = &account.pacer.learner
    agent.awaiting, agent.open_bid = False, 0.0
    if account.run.round_open:
        if prediction == NULL:
            learn(account.pacer.rule, learner, account.run.unlearned)
        else:
            step(account.pacer.rule, learner, learner.target_spend - account.run.unlearned, prediction[0])
        account.run.round_open, account.run.unlearned = False, 0.0


cdef int finish_bid(Agent agent, double spend, object prediction, object value, object min_to_win) except -1:
    cdef Account* account = &agent.account
    cdef double predicted = 0.0 if prediction is None else checked_prediction(agent, prediction)
    cdef double won = optional_amount("value", value), least = optional_amount("min_to_win", min_to_win)
    if not can_book(&account.pacer.ledger, spend):
        raise bad_amount("spend", spend)
    if not agent.awaiting:
        raise UsageError("observe() has no bid to go with. Call bid() first, then observe() once.")
    if spend > 0.0 and agent.closed:
        raise closed_error()
    cdef Row* row = NULL if agent.track == NULL else waiting_row(agent.track, agent.track.open_row)
    if row != NULL:
        row.price = spend if spend > 0.0 or won > 0.0 else <double>LOST
    if spend > 0.0 or won > 0.0:
        catch_up(agent)
        bill(account, account.holds.next_id, spend, agent.open_bid, account.run.clock + account.run.setback, 0.0)
        if spend > agent.open_bid:
            note_odd_bills(account, 0, 1)
        note_win(account, agent.open_value, won, spend)
    if account.member != NULL:
        finish_in_groups(account, spend, agent.open_bid)
    if account.pacer.shader != NULL and agent.open_bid > 0.0:
        set_result(&account.pacer.shader.open, spend > 0.0, least)
        learn_result(account.pacer.shader, account.pacer.shader.open)
    close_round(agent, NULL if prediction is None else &predicted)
    return 0


cdef double checked_prediction(Agent agent, double prediction) except? -1.0:
    if agent.account.timed or agent.account.leased or agent.account.pacer.rule not in (OMD, OFTRL):
        raise UsageError("Only omd and oftrl take a prediction, and only in an agent of its own on a horizon.")
    if not isfinite(prediction):
        raise AmountError(f"prediction must be a finite number, but is {prediction!r}.")
    return prediction


cdef Batches batches_of(Agent agent):
    cdef Batches batches = Batches() if agent.batches is None else None  # which may let another thread make one
    if agent.batches is None:
        agent.batches = batches
    return agent.batches


cdef object amended(object config, dict changes):
    if TOP_UP in changes:
        if config.budget is None:
            raise UsageError("There is no total budget to top up. Set the budget that it has instead.")
        changes = {"budget": config.budget + changes[TOP_UP]}
    if changes.get("is_group", config.is_group) != config.is_group:
        raise UsageError("A campaign cannot become a group, nor a group a campaign.")
    if changes.get("budget") == INFINITY and (renewal_of(config) or config.group is not None):
        changes = changes | {"budget": None}
    return AgentConfig(**dict(config) | changes) if changes else config


def topped_up(double amount):
    """The changes that add this to a budget, whatever it is by then."""
    return {TOP_UP: read_amount("amount", amount)}


def fleet_agent(config):
    """One that may be a group, or in one. It does not bid until its fleet has found its groups."""
    cdef Agent agent = Agent.__new__(Agent)
    agent.adopt(config, open_account(&agent.account, config))
    await_groups(agent)
    return agent


def membership_of(Agent agent not None):
    cdef Membership membership = Membership(agent, agent.campaign) if agent._membership is None else None
    if agent._membership is None:  # still, since making one may let another thread run
        catch_up(agent)
        membership.attach(&agent.account, agent.common["is_group"])
        agent._membership = membership
    return agent._membership


def await_groups(Agent agent not None):
    if agent.common["is_group"] or agent.common["group"] is not None:
        membership_of(agent).barred = True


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
        names = header["segments"][:MOST_SEGMENTS]
        agent.segments = {str(name): number + 1 for number, name in enumerate(names)} or None
        if header["batches"] is not None:
            batches_of(agent).restore(header["batches"])
    await_groups(agent)
    if config.group is not None and not config.is_group:
        agent._membership.restored, agent._membership.restored_bid = True, agent.open_bid > 0.0
    return agent


cdef class Agent:
    """Paces one campaign's budget over `horizon` auctions, or over a `flight` of clock time.

    Use `bid` and `observe` for one auction at a time, or `reserve`, `settle` and `release` for many at once.
    The keywords are the fields of `AgentConfig`. `now` is epoch seconds, by default the system clock.
    """

    __signature__ = AgentSignature()

    def __init__(self, budget=None, horizon=None, **settings):
        if settings.get("group") is not None or settings.get("is_group"):
            raise UsageError(GROUPS_NEED_FLEET)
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
        settings = config.__dict__ | {"flight": schedule and schedule.flight, "renewal": renewal_of(config)}
        self.campaign = settings.pop("campaign")
        budget, renewing_budget = settings.pop("budget"), settings.pop(settings["renewal"], NAN)
        self.common = shared_settings(tuple(settings.items()))
        self.budget, self.renewing_budget = NAN if budget is None else budget, renewing_budget
        if self.track != NULL:
            wait_for_bills_of(self)
        return 0

    @classmethod
    def from_config(cls, config):
        """An agent with these settings."""
        if not isinstance(config, AgentConfig):
            raise TypeError(f"config must be an AgentConfig, but is a {type(config).__name__}.")
        return cls(**dict(config))

    def bid(self, double value, now=None, *, double floor=0.0, segment=None):
        """The bid for an auction worth `value`: value/(1+μ), cut to what remains. 0.0 means no bid, as under `floor`.

        With `bid_shading`, each `segment`, such as an exchange's name, learns its own chances.
        """
        if now is None and floor == 0.0 and segment is None and is_plain(self) and 0.0 <= value <= DBL_MAX:
            return await_outcome(self, value, plain_offer(&self.account, value))
        return place(self, "value", value, now, floor, segment)

    def bid_per_click(self, double value_per_click, now=None):
        """The most to pay for a click, where the exchange applies a click rate that you cannot see.

        Follow it with `observe`: the price of the click, or 0.0 if there was none.
        """
        if self.account.pacer.shader != NULL:
            raise UsageError("bid_shading learns from wins, and a bid per click shows only clicks.")
        return place(self, "value_per_click", value_per_click, now, 0.0, None)

    def bid_many(self, values, now=None):
        """An array of bids, one for each of `values`. Follow it with `observe_many`.

        The bids' holds fit what remains, so the last may be cut or 0.0.
        """
        if self.account.leased:
            raise UsageError("A batch would hold more than a lease. On a shared budget, use reserve and settle.")
        if self.account.member != NULL and (self.common["is_group"] or self.common["group"] is not None):
            raise UsageError("A batch cannot hold money in a group. Use reserve and settle.")
        cdef double asked = read_clock(now), horizon = self.common["horizon"] or 0
        cdef tuple arrays = batches_of(self).arrays_to_bid(&self.account, values)
        if self.open_bid > 0.0:
            raise unobserved(self)
        catch_up(self)
        self.open_bid = self.batches.bid(&self.account, self.track, arrays, asked, now is not None, horizon)
        self.awaiting = False
        return arrays[0]

    def observe_many(self, spends, *, values=None, min_to_win=None):
        """Book what each of the last batch's bids cost, 0.0 for a loss, and learn from them.

        `values` and `min_to_win` are arrays of what `observe` takes, with NaN where one is not known.
        """
        cdef tuple arrays = batches_of(self).arrays_to_observe(spends, values, min_to_win)
        if self.batches.bids is None or self.awaiting:
            raise UsageError("observe_many() has no batch to go with. Call bid_many() first, then observe_many() once.")
        catch_up(self)
        self.batches.observe(&self.account, self.track, arrays, self.common["horizon"] or 0)
        self.open_bid = 0.0

    def observe(self, double spend, prediction=None, value=None, *, min_to_win=None):
        """Book what the last bid cost, 0.0 for a loss, and learn from it.

        For `omd` and `oftrl`, `prediction` is your guess at the next round's target_spend − spend.
        Under a limit on return, `value` is what was won, if that is not the value that was bid on.
        For `bid_shading`, `min_to_win` is the least bid that would have won.
        """
        if (
            spend == 0.0 and self.awaiting and prediction is None and value is None and min_to_win is None
            and self.track == NULL and self.account.pacer.shader == NULL and self.account.member == NULL
        ):
            close_round(self, NULL)
        else:
            finish_bid(self, spend, prediction, value, min_to_win)

    def reserve(self, double value, now=None, *, double floor=0.0, segment=None, double wait_seconds=0.0):
        """Price an auction and hold the money for it. None means no bid, as for a price under `floor`.

        On a shared budget, a bid that is larger than this worker's lease waits up to `wait_seconds` for more.
        """
        if wait_seconds != 0.0:
            wait_to_bid(self, value, now, floor, wait_seconds, False)
        cdef int number = 0 if segment is None else segment_of(self, segment)
        cdef double asked = read_clock(now)
        if not 0.0 <= value <= DBL_MAX:
            raise bad_amount("value", value)
        if not 0.0 <= floor <= DBL_MAX:
            raise bad_amount("floor", floor)
        if self.open_bid > 0.0:
            raise unobserved(self)
        if self.account.automatic_holds and not self.account.timed:
            raise UsageError(AUTO_NEEDS_FLIGHT)
        refuse_group(self)
        self.awaiting = False
        catch_up(self)
        cdef double time = auction_time(&self.account, asked)
        cdef double price = offer_with_groups(&self.account, value, asked, time, floor, number)
        cdef Hold hold = self.hold_at(price, value, time, floor, number) if price > 0.0 and price >= floor else None
        if self.track != NULL and begin_auction(self.track.tape, 1, asked, now is not None):
            note_bid(self.track, add_row(self.track, value), price, floor, 0 if hold is None else hold.id)
        if self.account.leased:
            self.offered(value, floor, 0.0 if hold is None else price, now is not None)
        return hold

    def reserve_async(self, double value, now=None, *, double floor=0.0, segment=None, double wait_seconds=0.0):
        """`reserve`, to be awaited. Other tasks run while it waits."""
        return after(
            partial(self._lease_wait, value, now, floor, wait_seconds),
            partial(self.reserve, value, now, floor=floor, segment=segment),
        )

    def _lease_wait(self, double value, now, double floor, double seconds):
        return wait_to_bid(self, value, now, floor, seconds, True) if seconds != 0.0 else None

    cdef object wait_for_lease(self, double value, object now, double floor, double seconds, bint awaited):
        """A leased account's agent waits here or, if `awaited`, returns what to await. Others have all their money."""
        return None

    cdef int offered(self, double value, double floor, double price, bint told_time) except -1:
        """A leased account's agent hears of each auction here, once its state is whole, since it may run Python."""
        return 0

    cdef Hold hold_at(self, double price, double value, double now, double floor, int segment):
        cdef Hold hold = Hold.__new__(Hold)
        cdef Account* group
        cdef int level
        if not make_room(&self.account.holds):
            raise MemoryError()
        if self.account.member == NULL:
            hold.id, hold.price = open_hold(&self.account, price, value, now, floor, segment), price
        else:
            hold.id, hold.price = hold_for_member(&self.account, price, value, now, floor, segment), price
            if hold.id < 0:
                raise MemoryError()
            for level in range(self.account.member.chain.depth):
                group = self.account.member.chain.groups[level]
                if group.run.alerts != group.member.alerted:
                    group.member.alerted = group.run.alerts
                    (<Agent>self._membership.groups()[level]).warn(group.run.alerts)
                    break  # since another thread may have moved it meanwhile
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

    def settle(self, hold_id, double spend, now=None, *, value=None, min_to_win=None):
        """Book a hold's bill, once however often it is sent. Returns which `Settlement` it was.

        `value` and `min_to_win` are as for `observe`.
        """
        cdef double won = optional_amount("value", value), least = optional_amount("min_to_win", min_to_win)
        cdef double asked = read_clock(now)
        cdef int64_t id = issued(self, hold_id)
        if not can_book(&self.account.pacer.ledger, spend):
            raise bad_amount("spend", spend)
        catch_up(self)
        return SETTLEMENTS[<int>settle_hold(self, id, spend, won, least, pass_time(&self.account, asked))]

    def release(self, hold_id, now=None, *, min_to_win=None):
        """Free the money of a bid that is known to have lost. False if the hold was no longer open."""
        cdef double asked = read_clock(now), least = optional_amount("min_to_win", min_to_win)
        cdef int64_t id = issued(self, hold_id)
        catch_up(self)
        pass_time(&self.account, asked)
        return release_hold(self, id, least)

    def record_value(self, double amount, now=None):
        """Under a limit on return: value that has come after its bill, such as a conversion.

        From the first on, the values that were bid on count only as predictions, to be checked against these.
        """
        cdef double asked = read_clock(now)
        if not 0.0 <= amount <= 1e100:
            raise bad_amount("amount", amount)
        if self.account.pacer.limit == NULL:
            raise UsageError(VALUES_NEED_LIMIT)
        if self.closed:
            raise closed_error()
        catch_up(self)
        if self.account.timed:
            pass_time(&self.account, asked)
        note_late_value(&self.account, amount)

    def set_budget(
        self, budget=None, *, daily_budget=None, weekly_budget=None, monthly_budget=None, daily_cap=None, now=None
    ):
        """Change any of the budgets. What is left is spread over the rest, and the same terms again change nothing.

        With one that renews, or in a group, a `budget` of math.inf removes the lifetime cap.
        """
        amounts = zip(BUDGETS, (budget, daily_budget, weekly_budget, monthly_budget, daily_cap), strict=True)
        changes = {name: amount for name, amount in amounts if amount is not None}
        if not changes:
            raise UsageError(f"Give the new budget, or any of {', '.join(BUDGETS[1:])}.")
        for name in changes:
            if name != "budget" and getattr(self.config, name) is None:
                raise UsageError(f"This campaign has no {name.replace('_', ' ')} to change. To add one, call update().")
        if self.change(changes, -1, now):
            emit("info", "budget_changed", campaign=self.campaign, **changes)

    def top_up(self, double amount, now=None):
        """Add to the total budget, as when more is paid into a balance."""
        if self.change(topped_up(amount), -1, now):
            emit("info", "topped_up", campaign=self.campaign, amount=amount)

    def update(self, now=None, **settings):
        """Change any settings, keeping the money, the holds and what was learned. None removes a limit.

        In a fleet, `group` joins, leaves or moves. What has been bid stays with the groups that it was bid in.
        """
        if "campaign" in settings:
            raise UsageError("A campaign keeps its name.")
        if self.change(settings, -1, now):
            emit("info", "settings_changed", campaign=self.campaign, changed=sorted(settings))

    def set_end(self, end, now=None):
        """Move the end of the flight. With a budget that renews, None removes it."""
        if not self.account.timed:
            raise UsageError("This agent has a horizon, not a flight, so it has no end to move.")
        if self.account.flightless:
            raise UsageError("This agent has no flight, so it has no end to move. To give it one, call update().")
        if self.change({"flight": Flight(self.schedule.flight.start, end, self.schedule.flight.traffic)}, -1, now):
            emit("info", "end_changed", campaign=self.campaign, end=end and end.isoformat())

    def refund(self, double amount, now=None, *, day=None):
        """Take back spend that was given back, as for invalid traffic. It can then be spent again.

        With books by day it comes off the date `day`, or else off today's spend and then the latest days'.
        A campaign's refund also goes back to the groups that paid, for the days on which they did.
        """
        read_amount("amount", amount)
        if day is not None and not self.account.daily and (self._membership is None or self.common["is_group"]):
            raise UsageError(NO_DAYS)
        self.correct(Correction(refund=amount, day=day), now)
        emit("info", "refunded", campaign=self.campaign, amount=amount)

    def retract_value(self, double amount, now=None):
        """Under a limit on return: take back value that was reported, as for a sale that was cancelled."""
        if not 0.0 <= amount <= 1e100:
            raise bad_amount("amount", amount)
        self.correct(Correction(retracted=amount), now)

    def disregard(self, start, end, now=None):
        """Learn nothing from this time on a flight, as after an outage of tracking. Its money stays booked.

        The times are datetimes with a zone, or epoch seconds. `end` may be in the future.
        """
        stretch = stretch_of(start, end)
        self.correct(Correction(disregarded=stretch), now)
        emit("info", "disregarded", campaign=self.campaign, start=stretch[0], end=stretch[1])

    cdef int correct(self, object correction, object now) except -1:
        # Only a refund needs the time, and to read the system's would move a simulation's clock.
        cdef double time = read_clock(now) if now is not None or correction.refund is not None else -INFINITY
        with CHANGING:
            config, owed, parts = self.config, {}, []
            own, must_fit = for_own_books(correction, config.flight is not None)
            if correction.refund and self._membership is not None:
                owed, parts = self._membership.split_refund(correction.refund, correction.day, must_fit)
            catch_up(self)
            self.adopt(config, amend(&self.account, config, config, change_for(&self.account, own), time))
            catch_up(self)
            if parts:
                self._membership.take_refund(parts)
            for (group, day), amount in owed.items():
                (<Agent?>group).correct(Correction(refund=amount, group_day=day), now)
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
        cdef Change change = no_change()
        cdef double time = read_clock(now)
        with CHANGING:
            before = self.config
            config = amended(before, changes)
            restarting = paused == 0 and self.account.run.stopped
            if config == before and paused in (-1, self.account.run.paused) and not restarting:
                return False
            change.switched = UNSWITCHED if paused < 0 else PAUSE if paused else RESUME
            with self.moving(before, config):
                catch_up(self)
                schedule = amend(&self.account, before, config, change, time)
                catch_up(self)
                self.adopt(config, schedule)
        return True

    cdef object moving(self, object before, object config):
        """A context for a change of terms, which sees to its groups."""
        if self._directory is not None:
            return self._directory.moving(self, before, config)
        if config.group is not None and config.group != before.group:
            raise UsageError(GROUPS_NEED_FLEET)
        return nullcontext() if self._membership is None else self._membership.leaving(config.group is None)

    def status(self, now=None):
        """Every figure as of `now`, taken at one instant. It changes nothing."""
        status = self._own_status(now)
        return status if self._membership is None else self._with_groups(status, now)

    def _with_groups(self, status, now):
        cdef Learner learner = next_learner(&self.account)
        groups = [(group._membership.name, group._own_status(now)) for group in self._membership.groups()]
        return with_groups(
            status, divisor_at(self.account.pacer.rule, &learner, learner.multiplier), groups,
            self.common["group"] if self._membership.removed or not groups else None,
        )

    def _setting(self, str name):
        """Far quicker than `config`, but not for a budget or the name."""
        return self.common[name]

    def _own_status(self, now):
        cdef double time = read_clock(now), horizon = self.common["horizon"] or 0
        catch_up(self)
        return status_of(&self.account, horizon, time)

    def daily_spend(self):
        """The spend of each local date that had any. A bill counts for the day of its bid."""
        if not self.account.daily:
            raise UsageError(NO_DAYS)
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
            extras = {"segments": list(self.segments or ()), "batches": self.batches and self.batches.stored()}
        open_bid = dict(zip(("awaiting", "price", "value"), open_bid))
        header = {"settings": config.model_dump(mode="json"), "state": state, "open_bid": open_bid, **extras}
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
        cdef double budget = self.budget, renewing_budget = self.renewing_budget
        settings = self.common.copy()
        if renewal := settings.pop("renewal"):
            settings[renewal] = renewing_budget
        return AgentConfig(budget=None if isnan(budget) else budget, campaign=self.campaign, **settings)

    @property
    def multiplier(self):
        """μ. The agent bids value/(1+μ)."""
        return next_learner(&self.account).multiplier

    @property
    def divisor(self):
        """All that a value is divided by: 1+μ, or more if the limit on return or a group asks for it."""
        cdef Learner learner = next_learner(&self.account)
        return max(divisor_at(self.account.pacer.rule, &learner, learner.multiplier), groups_divisor(&self.account))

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
        """The most that may be bid: the budget, or today's, less what is spent and held; never below 0.

        In a group, it is no more than the group's.
        """
        if self._membership is None or not self._membership.groups():
            return remaining_money(&self.account)
        return min(remaining_money(&self.account), <double>self._membership.groups()[0].remaining)

    def __repr__(self):
        return f"<Agent: spent {self.spent:g}, remaining {self.remaining:g}, multiplier {self.multiplier:.4g}>"
