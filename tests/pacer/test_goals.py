"""The recipes of docs/budgets.md, as they are written there, over a day of auctions."""

import heapq
from types import SimpleNamespace

import numpy as np
import pytest

from pacer import Agent
from tests.support.markets import T0, flight_of
from tests.support.pages import follow
from tests.support.paths import ROOT

DAY, AUCTIONS, FIXED_BID = 86_400, 100_000, 0.012


@pytest.fixture(scope="module")
def page():
    return SimpleNamespace(**follow(ROOT / "docs/budgets.md", commands=False))


@pytest.fixture(params=[0, 1])
def market(request):
    draw = np.random.default_rng(request.param)
    chance = np.minimum(0.02 * draw.lognormal(0, 0.7, AUCTIONS), 1)
    return SimpleNamespace(
        time=T0 + np.sort(draw.random(AUCTIONS)) * DAY,
        chance=chance,
        price=0.01 * draw.lognormal(0, 0.6, AUCTIONS),
        clicked=draw.random(AUCTIONS) < chance,
        delay=draw.uniform(0, 0.9, AUCTIONS),  # of `hold_seconds`
    )


def trade(agent, market, offer, charges):
    """Which auctions it wins. `offer` gives a hold and a bid, and a win is billed its charge if it has one."""
    won, bills, longest = np.zeros(AUCTIONS, bool), [], agent.config.hold_seconds
    for turn, now in enumerate(market.time.tolist()):
        while bills and bills[0][0] <= now:
            due, *bill = heapq.heappop(bills)
            agent.settle(*bill, now=due)
        hold, bid = offer(market.chance[turn], now)
        won[turn] = hold is not None and bid >= market.price[turn]
        if won[turn] and charges[turn]:
            heapq.heappush(bills, (now + longest * market.delay[turn], hold.id, charges[turn]))
    for due, *bill in sorted(bills):
        agent.settle(*bill, now=due)
    return won


def quarters(market, charges):
    return np.histogram(market.time, 4, (T0, T0 + DAY), weights=charges)[0] / charges.sum()


@pytest.mark.parametrize("scored", [True, False])
def test_a_goal_in_impressions_is_met_evenly_and_never_passed(page, market, scored):
    agent = Agent(flight=flight_of(24), algorithm="sgd" if scored else "throttle", **page.impressions)

    def offer(chance, now):
        return page.hold_one(agent, 1000 * chance if scored else 1, now), FIXED_BID

    won = trade(agent, market, offer, np.ones(AUCTIONS))
    assert 19_900 < won.sum() == agent.spent <= 20_000
    assert quarters(market, 1.0 * won) == pytest.approx([0.25] * 4, abs=0.01)
    best = np.sort(market.chance[market.price <= FIXED_BID])[-20_000:].sum()
    assert (market.chance[won].sum() > 0.98 * best) == scored


def test_a_goal_in_clicks_is_met_with_few_impressions(page, market):
    agent = Agent(flight=flight_of(24), **page.clicks)

    def offer(chance, now):
        return page.hold_one(agent, 1000 * chance, now), FIXED_BID

    won = trade(agent, market, offer, 1.0 * market.clicked)
    assert (won & market.clicked).sum() == agent.spent == pytest.approx(600, abs=8)
    assert quarters(market, 1.0 * (won & market.clicked)) == pytest.approx([0.25] * 4, abs=0.04)
    best_first = np.sort(market.chance[market.price <= FIXED_BID])[::-1]
    assert won.sum() < 1.25 * np.searchsorted(best_first.cumsum(), 600)


def test_billing_by_the_click_spends_the_budget_on_the_cheapest_clicks(page, market):
    agent, click_price = Agent(flight=flight_of(24), **page.by_click), market.price / market.chance

    def offer(chance, now):
        return page.bid_for_impression(agent, 1.0, chance, now)

    won = trade(agent, market, offer, click_price * market.clicked)
    assert click_price[won & market.clicked].sum() == pytest.approx(agent.spent)
    assert agent.spent == pytest.approx(150, rel=0.01)
    cheapest_first = np.sort(click_price[market.clicked])
    assert (won & market.clicked).sum() > 0.98 * np.searchsorted(cheapest_first.cumsum(), 150)
    assert agent.status().over_bid_bills == agent.status().late_bills == 0
