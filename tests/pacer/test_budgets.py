"""Weeks and months, pace, and a cap on bids, against plain sums over the bills."""

import math
import random
from collections import Counter, deque
from contextlib import ExitStack
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import replay
from pacer import Agent, AgentConfig, Flight, SharedAgent
from pacer.rules import RULES
from tests.support.forms import FORMS, Campaign
from tests.support.markets import START, T0, flight_of, random_budgets, random_log

DAY = 86_400


def market(days, count=30_000, seed=0):
    """Full bids would cost about `count`."""
    draw = np.random.default_rng(seed)
    value, price = draw.lognormal([[0.9], [-0.1]], 0.6, (2, count))
    return np.sort(draw.random(count)) * days * DAY, value, price


def trade(agent, auctions, start=T0, sync_seconds=math.inf):
    """The time and the price of each win. Bills come ten seconds late."""
    wins, bills, synced = [], deque(), -math.inf
    for seconds, value, price in zip(*(column.tolist() for column in auctions), strict=True):
        now = start + seconds
        while bills and bills[0][0] <= now:
            due, *bill = bills.popleft()
            agent.settle(*bill, now=due)
        if (hold := agent.reserve(value, now=now)) and hold.price >= price:
            wins.append((now, price))
            bills.append((now + 10, hold.id, price))
        if sync_seconds < math.inf and now > synced + sync_seconds:
            agent.sync()
            synced = now
    for due, *bill in bills:
        agent.settle(*bill, now=due)
    return wins


def spend_by(key, wins, zone=UTC):
    totals = Counter()
    for time, price in wins:
        totals[key(datetime.fromtimestamp(time, zone).date())] += price
    return totals


PERIODS = {
    "weekly_budget": lambda day: day - timedelta(day.weekday()),
    "monthly_budget": lambda day: day.replace(day=1),
}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("cap", [None, 90.0])
@pytest.mark.parametrize("renewal", PERIODS)
def test_each_week_or_month_spends_its_budget_and_no_more(renewal, cap, shared, tmp_path):
    """From a Thursday, over a clock change and a leap day."""
    zone = ZoneInfo("America/New_York")
    start = datetime(2028, 2, 10, tzinfo=zone)
    terms = {renewal: 300.0, "daily_cap": cap, "flight": Flight(start, datetime(2028, 4, 17, tzinfo=zone))}
    with ExitStack() as stack:
        agent = Agent(**terms)
        if shared:
            agent = stack.enter_context(
                SharedAgent(f"sqlite:///{tmp_path}/db", "c", background=False, **terms)
            )
        wins = trade(agent, market(66.9), start.timestamp(), 3600 if shared else math.inf)
    totals = spend_by(PERIODS[renewal], wins, zone)
    assert len(totals) == (10 if renewal == "weekly_budget" else 3)
    assert min(totals.values()) > 0.93 * 300
    assert max(totals.values()) <= 300 + 1e-6
    assert max(spend_by(lambda day: day, wins, zone).values()) <= (cap or 100) + 1e-6


@pytest.mark.parametrize("renewal", PERIODS)
def test_the_budget_renews_on_the_calendars_own_dates(renewal):
    draw = random.Random(0)
    for _ in range(300):
        start = datetime(1960, 1, 1, tzinfo=UTC) + timedelta(draw.randrange(60_000))
        agent = Agent(flight=Flight(start, None), **{renewal: 5.0})
        later = start + timedelta(draw.uniform(0, 800))
        assert agent.status(later.timestamp()).day == max(PERIODS[renewal](later.date()), start.date())


def test_a_quiet_days_money_moves_to_the_rest_of_its_week():
    time, value, price = market(7)
    busy = (time > 3 * DAY) | (time < DAY)
    agent = Agent(weekly_budget=700.0, daily_cap=200.0, flight=Flight(START, None))
    days = spend_by(date.weekday, trade(agent, (time[busy], value[busy], price[busy])))
    assert sum(days.values()) > 690
    assert days[0] == pytest.approx(100, rel=0.1)
    assert [days[day] for day in range(3, 7)] == pytest.approx([150] * 4, rel=0.15)


def test_a_weeks_books_follow_late_bills_refunds_and_edits():
    agent = Agent(budget=1000.0, flight=flight_of(24 * 28), max_multiplier=0)
    agent.settle(agent.reserve(4, now=T0).id, 4, now=T0)
    late = agent.reserve(3, now=T0 + DAY - 1)
    agent.update(weekly_budget=10.0, now=T0 + DAY)
    assert agent.remaining == 3  # Monday's spend, and its open hold
    agent.settle(late.id, 2, now=T0 + 2 * DAY)
    agent.refund(1.0, now=T0 + 2 * DAY, day=START.date())
    status = Agent.restore(agent.snapshot()).status(T0 + 3 * DAY)
    assert (status.day, status.budget, status.period_spent, status.remaining) == (START.date(), 10, 5, 5)
    assert agent.status(T0 + 7 * DAY).remaining == 10
    agent.settle(agent.reserve(9, now=T0 + 6 * DAY).id, 7, now=T0 + 7 * DAY)
    assert (agent.reserve(99, now=T0 + 7 * DAY).price, agent.status(T0 + 7 * DAY).overspend) == (10, 2)


def test_a_lifetime_budget_ends_the_weeks():
    agent = Agent(250.0, weekly_budget=100.0, flight=Flight(START, None))
    weeks = spend_by(PERIODS["weekly_budget"], trade(agent, market(28)))
    assert list(weeks.values())[:3] == pytest.approx([100, 100, 50], rel=0.03)
    assert agent.spent <= 250


@pytest.mark.parametrize("algorithm", RULES)
@pytest.mark.parametrize(
    ("terms", "days"), [({"budget": 900.0}, 5), ({"daily_budget": 900.0}, 1), ({"weekly_budget": 900.0}, 7)]
)
def test_ahead_of_pace_the_money_is_gone_early_and_evenly(terms, days, algorithm):
    agent = Agent(flight=flight_of(24 * max(days, 5)), pace=1.25, algorithm=algorithm, **terms)
    time, price = np.array(trade(agent, market(days))).T
    shares = [price[time < T0 + share * days * DAY].sum() / 900 for share in (0.4, 0.8, 1)]
    assert shares == pytest.approx([0.5, 1, 1], abs=0.05)


def test_pace_counts_only_the_hours_that_bid():
    agent = Agent(600.0, flight=flight_of(24, [0] * 8 + [1] * 8 + [0] * 8), pace=2)
    assert agent.status(T0 + 10 * 3600).planned == pytest.approx(300)
    time, price = np.array(trade(agent, market(1))).T
    assert [price[time < T0 + hour * 3600].sum() for hour in (10, 12)] == pytest.approx([300, 600], abs=30)


def test_money_that_misses_its_early_goal_is_still_paced():
    time, value, price = market(1)
    agent, late = Agent(300.0, flight=flight_of(24), pace=2), time > 0.55 * DAY
    time, price = np.array(trade(agent, (time[late], value[late], price[late]))).T
    assert [price[time < T0 + share * DAY].sum() for share in (0.65, 0.76)] == pytest.approx(
        [150, 300], abs=40
    )


@pytest.mark.parametrize("form", FORMS)
def test_as_fast_as_possible_bids_the_whole_value_until_it_is_set_back(form, tmp_path):
    with ExitStack() as stack:
        campaign = Campaign(form, True, True, f"sqlite:///{tmp_path}/db", stack, budget=1e4, pace=math.inf)
        for turn in range(600):
            campaign.wait(0.1)
            hold = campaign.reserve(1.0)
            campaign.settle(hold.id, hold.price)
            campaign.sync() if turn % 5 == 0 else None
            assert hold.price == 1 or turn > 300
            if turn == 300:
                assert campaign.status().reason is None
                assert campaign.agent.config.pace == math.inf
                campaign.update(pace=1)
        assert hold.price < 0.5


@pytest.mark.parametrize("shading", [None, "value"])
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_no_bid_is_above_the_cap(form, timed, shading, tmp_path):
    with ExitStack() as stack:
        terms = {"budget": 1e4, "max_bid": 2.0, "max_multiplier": 0, "bid_shading": shading}
        campaign = Campaign(form, timed, True, f"sqlite:///{tmp_path}/db", stack, **terms)
        assert [campaign.reserve(50.0).price for _ in range(3)] == [2, 2, 2]
        assert campaign.reserve(50.0, floor=2.5) is None
        campaign.update(max_bid=3.0)
        assert campaign.reserve(50.0).price == 3


def test_the_cap_cuts_the_bid_and_not_the_value():
    agent = Agent(1e4, 1000, max_bid=2.0, initial_multiplier=3.0, step_size=1e-12)
    assert agent.bid(40.0) == 2
    agent.observe(0.0)
    assert agent.bid_many([4.0, 40.0]) == pytest.approx([1, 2])
    assert not Agent(10, 100, max_value=1, max_bid=1).config.guarantees().budget_lasts


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("algorithm", ["sgd", "pid"])
def test_a_replay_caps_bids_as_a_live_agent_does(algorithm, dense):
    log = random_log(3, campaigns=9, dense=dense)
    table = random_budgets(3, log, algorithm=algorithm, max_bid=0.3)
    agents = {row.pop("campaign"): Agent(**row) for row in table.to_dicts()}
    for _, rows in log.group_by("auction", maintain_order=True):
        bids = [agents[name].bid(value) for name, value in rows.select("campaign", "value").rows()]
        for place, name in enumerate(rows["campaign"]):
            agents[name].observe(bids[place] * (place == np.argmax(bids)))
    spend = replay.run(log, table, auction="first-price").campaigns["spend"]
    assert spend.to_list() == [agent.spent for agent in agents.values()]


@pytest.mark.parametrize(
    ("terms", "whole"),
    [
        ({"weekly_budget": 200.0, "daily_cap": 40.0}, 200 + 200 + 80),
        ({"monthly_budget": 500.0, "pace": 1.5}, 500),
        ({"budget": 300.0, "pace": "asap", "max_bid": 1.0}, 300),
    ],
)
def test_a_replay_on_the_clock_takes_the_terms_from_a_table(terms, whole):
    time, value, price = market(16)
    log = {"auction": range(len(time)), "campaign": ["c"] * len(time), "time": T0 + time}
    table = {"campaign": ["c"], **{name: [cell] for name, cell in terms.items()}}
    flight = Flight(
        *(datetime.fromtimestamp(at, UTC) for at in ((T0 + time[0]) // 1, (T0 + time[-1]) // 1 + 1))
    )
    # With no dates, part of a week or month would get only a share.
    table |= {"start": [flight.start], "end": [flight.end]}
    result = replay.run(log | {"value": value, "market_price": price}, table, bill_delay=10)
    agent = Agent(flight=flight, **terms | ({"pace": math.inf} if terms.get("pace") == "asap" else {}))
    trade(agent, (time, value, price))
    (row,) = result.campaigns.to_dicts()
    assert (row["budget"], row["spend"], row["trouble"]) == (whole, agent.spent, None)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"weekly_budget": 1, "daily_budget": 1, "flight": flight_of(1)}, "only one of"),
        ({"monthly_budget": 1, "horizon": 5}, "monthly_budget needs a flight"),
        ({"budget": 1, "horizon": 5, "pace": 2}, "pace needs a flight"),
        ({"budget": 1, "flight": flight_of(1), "pace": 0.5}, "greater than or equal to 1"),
        ({"budget": 1, "flight": flight_of(1), "pace": math.nan}, "greater than or equal to 1"),
        ({"budget": 1, "horizon": 5, "max_bid": 0}, "greater than 0"),
    ],
)
def test_terms_that_cannot_be_kept_are_refused(terms, words):
    with pytest.raises(ValueError, match=words):
        AgentConfig(**terms)
