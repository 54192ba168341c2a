"""Groups under seeded faults. Every record is on a shard of its own, which can be down or lose writes alone.

It holds each campaign and each group to the invariants of docs/protocol.md, against an exchange that knows the truth.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from pacer import (
    Agent,
    AgentConfig,
    AmountError,
    Settlement,
    SharedAgent,
    SharedFleet,
    StoreError,
    UsageError,
)
from pacer.shared import admin, applying
from tests.support.markets import T0, flight_of
from tests.support.network import Connection
from tests.support.stage import (
    DAY,
    HOLD_SECONDS,
    LEASE_SECONDS,
    OUTCOMES,
    ROUNDING,
    OverError,
    Process,
    Stage,
    Win,
)

GROUPS, CAMPAIGNS = ("top", "left", "right"), ("a", "b", "c")
GROUP_TERMS = [
    {"budget": 1.0},
    {"budget": 1.0, "flight": flight_of(48), "max_multiplier": 1},
    {"budget": 1.5, "daily_budget": 1.0, "flight": flight_of(48), "max_multiplier": 0},
    {"weekly_budget": 1.0, "flight": flight_of(48), "max_multiplier": 0},
]
CAMPAIGN_TERMS = [{}, {"budget": 4.0}, {"budget": 4.0, "horizon": 60, "max_multiplier": 1}]


@dataclass(kw_only=True)
class GroupWin(Win):
    campaign: str
    levels: list


class Worker(Process):
    def open(self, kind, **options):
        if kind < 0.15:
            self.owner = SharedAgent("", "a", **options)
            self.agents = {"a": self.owner}
        else:
            self.agents = self.owner = SharedFleet("", follow=kind < 0.6, **options)
            for name in CAMPAIGNS if kind >= 0.6 else ():
                self.owner.add(name)


class GroupWorld(Stage):
    switch_chance = 0.06

    def __init__(self, seed):
        super().__init__(seed)
        draw = self.draw
        self.lease_seconds = draw.choice([None, None, LEASE_SECONDS])
        self.wins, self.losses, self.books, self.refunded = [], [], {}, Counter()
        self.configs = {}
        for name, size, group in zip(
            GROUPS, (7, 4, 4), (None, "top", draw.choice(["top", None])), strict=True
        ):
            terms = {
                key: size * own if "budget" in key else own for key, own in draw.choice(GROUP_TERMS).items()
            }
            self.configs[name] = AgentConfig(is_group=True, group=group, **terms)
        for name, group in zip(CAMPAIGNS, ("left", draw.choice(GROUPS), None), strict=True):
            terms = (
                draw.choice(CAMPAIGN_TERMS)
                if group
                else {"budget": 6.0, "flight": flight_of(48), "pace": "inf"}
            )
            self.configs[name] = AgentConfig(group=group, hold_seconds=HOLD_SECONDS, **terms)

    # The invariants

    def on_write(self, write):
        if (name := write.campaign) in self.configs:
            before, books = self.books.get(name), self.books_of(name, self.books.get(name))
            self.books[name] = books
            assert books.leased == sum(worker.lease for worker in books.workers()), (
                "1: the leases do not add up"
            )
            if before is not None and books.corrections > before.corrections:
                self.refunded[name] += max(before.planner.spent - books.planner.spent, 0)
            elif before is not None:
                assert books.planner.spent >= before.planner.spent - ROUNDING, f"4: the spend of {name} fell"

    def at_stake_in(self, name, day=None):
        wins = [win for win in self.wins if name in win.levels and day in (None, (win.time - T0) // DAY)]
        return self.at_stake(wins) - self.refunded[name]

    def check(self, everything=False):
        for name, books in self.books.items():
            config, free = books.planner.config, 0.0
            for worker in self.workers + self.frozen:
                session = worker.owner._syncer.sessions.get(name)
                if session and self.now <= session.lease_end:
                    free += Agent._own_status(session.agent, self.now).remaining
            most = config.budget or config.weekly_budget
            assert most is None or self.at_stake_in(name) + free <= most + ROUNDING, (
                f"2: {name} can be passed"
            )
            for day in (0, 1) if config.daily_budget else ():
                assert self.at_stake_in(name, day) <= config.daily_budget + ROUNDING, (
                    f"2: a day of {name} was passed"
                )
            wins, booked = (
                [win for win in self.wins if name in win.levels],
                books.planner.spent + self.refunded[name],
            )
            least = sum(win.spend for win in wins if win.durable or everything)
            assert least - ROUNDING <= booked, f"3: {name} lost a durable bill"
            assert booked <= sum(win.spend for win in wins) + ROUNDING, f"3: {name} booked a bill twice"

    # What workers do

    def start(self):
        self.workers.append(worker := self.surely(Worker, self))
        for name in worker.agents:
            self.bid(worker, name)
        self.sync(worker)

    def bid(self, worker, name=None):
        draw, value = self.draw, self.draw.uniform(0.2, 1.5)
        names = [name] if name else draw.sample(list(worker.agents), min(len(worker.agents), 2))
        if worker.patient and not worker.busy:
            hold, name = (
                self.call(worker, worker.agents[names[0]].reserve, value, self.now, wait_seconds=0.2),
                names[0],
            )
        elif isinstance(worker.owner, SharedFleet):
            chosen = worker.owner.choose(worker.owner.handles(names), [value] * len(names), self.now)
            hold, name = (chosen[1], names[chosen[0]]) if chosen else (None, None)
        else:
            hold, name = worker.owner.reserve(value, self.now), "a"
        if hold is None:
            return
        agent = worker.agents[name]
        groups = [
            group.config.campaign for group in (agent._membership.groups() if agent._membership else ())
        ]
        assert groups[:1] == [agent.config.group][: len(groups) or agent.config.group is not None]
        if draw.random() < 0.2:
            self.losses.append((name, hold.id))
            return
        spend = self.spend_for(hold)
        win = GroupWin(hold.id, hold.price, spend, self.now, agent, campaign=name, levels=[name, *groups])
        self.wins.append(win)
        if draw.random() < 0.9:
            self.notify(draw.choice([worker, draw.choice(self.workers)]), win)

    def notify(self, worker, win=None):
        """Any bill may come again, to any worker."""
        if (
            not (win := win or (self.wins and self.draw.choice(self.wins)))
            or win.campaign not in worker.agents
        ):
            return
        agent, settled = worker.agents[win.campaign], None
        if (worker.busy and (self.lease_seconds or worker.leaving)) or (
            worker.leaving and agent._session.closed
        ):
            return
        durable = self.durability_for(worker)
        with suppress(StoreError):
            settled = self.call(worker, agent.settle, win.id, win.spend, self.now, durable=durable)
        own = agent is win.owner and not worker.leaving
        taken = settled not in (None, Settlement.PENDING)
        win.durable |= taken and bool(durable or self.lease_seconds or not (own or durable is False))
        win.in_time |= taken and self.now <= win.time + HOLD_SECONDS
        OUTCOMES["orphaned"] += taken and not any(
            win.owner is other.agents.get(win.campaign) for other in self.workers
        )

    def lose(self, worker):
        name, hold_id = self.draw.choice(self.losses or [(None, 0)])
        if name in worker.agents and not worker.leaving:
            worker.agents[name].release(hold_id, self.now)

    def sync(self, worker):
        """Now and then only one record's report goes, as when a worker dies between two."""
        syncer = worker.owner._syncer
        with suppress(StoreError):
            if syncer.sessions and self.draw.random() < 0.3 and not self.calm:
                self.call(worker, syncer.report, [self.draw.choice(list(syncer.sessions))])
            else:
                self.call(worker, worker.owner.sync)

    # What happens to workers, and what people do

    def kill(self, worker):
        self.workers.remove(worker)
        self.start()

    def leave(self, worker):
        calm, self.calm, worker.leaving = self.calm, True, True
        with suppress(StoreError):
            self.call(worker, worker.owner.close)
            self.kill(worker)
        self.calm = calm

    def move(self, _):
        name = self.draw.choice([*CAMPAIGNS, "left", "right"])
        group = self.draw.choice([*GROUPS, *[None] * (name in ("c", "left", "right"))])
        self.network.late = []  # or a late move could close a circle
        with suppress(StoreError, UsageError):
            OUTCOMES["moved"] += admin.amend(self.operator, name, {"group": group}, None, self.now)

    def top_up(self, worker):
        if (group := getattr(worker.owner, "groups", {}).get("top")) and not worker.leaving:
            with suppress(StoreError, UsageError):
                self.call(worker, group.top_up, 1.0, self.now)

    def refund(self, worker):
        if not worker.leaving:
            with suppress(StoreError, AmountError):
                self.call(worker, worker.agents[self.draw.choice(list(worker.agents))].refund, 0.3, self.now)

    # What happens to the store

    def cut_shard(self, _):
        self.network.cut = set(self.draw.sample(list(self.configs), self.draw.choice([0, 0, 1, 2])))

    def lose_writes(self, _):
        """One shard fails over. If living workers made all that it loses, they put it back."""
        self.thaw(None)
        if len(self.workers) < len(self.everyone) or any(worker.leaving for worker in self.workers):
            return
        self.surely(self.everyone_reports)
        self.network.late, name, written = [], self.draw.choice(list(self.configs)), len(self.network.history)
        for _ in range(4):
            self.surely(self.bid, worker := self.draw.choice(self.workers))
            self.surely(self.sync, worker)
        if count := sum(write.campaign == name for write in self.network.history[written:]):
            known = self.books[name]
            self.network.roll_back_shard(name, self.draw.randint(1, count))
            self.books[name] = self.books_of(name, self.books.get(name))
            if self.books[name].workers_made < known.workers_made:
                raise OverError
            sessions = filter(None, (worker.owner._syncer.sessions.get(name) for worker in self.workers))
            for session in sessions:  # until one that has lost something reports, the store cannot know
                if (
                    session.worker
                    and self.books[name].worker(session.worker).sequence < session.acknowledged.sequence
                ):
                    self.surely(session.agent._syncer.report, [name])
            for _ in range(3):
                self.surely(self.everyone_reports)
            assert not self.books[name].halted, (
                f"5: living workers could account for {name}, but it stays halted"
            )
            OUTCOMES["recovered"] += 1

    # A schedule

    def run(self):
        wanted = {name: applying.Wanted(lambda _, own=own: own, None) for name, own in self.configs.items()}
        applying.apply(self.operator, wanted, False)
        for _ in range(self.draw.choice([2, 3])):
            self.start()
        self.calm, self.network.loss = False, self.draw.choice([0.0, 0.02, 0.06])
        actions = {self.bid: 45, self.sync: 22, self.notify: 7, self.lose: 3, self.wait: 8, self.deliver: 3}
        actions |= {self.kill: 2, self.leave: 1, self.freeze: 2, self.thaw: 2, self.cut_shard: 3}
        actions |= {self.move: 3, self.top_up: 0.5, self.refund: 0.7, self.lose_writes: 1}
        self.play(actions, 30)
        self.thaw(None)
        self.surely(self.finish)

    def finish(self):
        """Once every bill that was not acknowledged has been sent again, every level's books are the exchange's."""
        self.connecting = Connection(self.network)
        with SharedFleet("", background=False) as fleet:
            for win in self.wins:
                if not win.durable:
                    fleet.settle(win.campaign, win.id, win.spend)
        self.check(everything=True)
        self.everyone_reports()
        self.check(everything=True)
        assert not any(books.halted for books in self.books.values()), "6: it halted with no write lost"
        OUTCOMES["pressed"] += any(
            (books := self.books[name]).planner.remaining - books.leased / books.planner.ticks_per_unit < 0.4
            for name in GROUPS
        )
