"""What every agent must do: alone, in a fleet or shared; on a horizon or a flight; told the time or not."""

import math
from contextlib import ExitStack
from datetime import timedelta
from functools import partial

import numpy as np
import pytest

from pacer import AmountError, Settlement, UnknownHoldError, UsageError
from tests.support.forms import FLIGHT_SECONDS, FORMS, Campaign
from tests.support.reference import RULES

# A bid of 1 is then well within a shared agent's lease, and is the whole value.
UNPACED = {"budget": 1000.0, "max_multiplier": 0}
BRIEF = 0.05


@pytest.fixture(params=FORMS)
def form(request):
    return request.param


@pytest.fixture(params=["horizon", "flight"])
def in_form(form, request, tmp_path):
    with ExitStack() as stack:
        yield partial(Campaign, form, request.param == "flight", url=f"sqlite:///{tmp_path}/db", stack=stack)


@pytest.fixture(params=["now", "system clock"])
def make(in_form, request):
    return partial(in_form, request.param == "now")


def win_all(campaign, value, auctions=40):
    for _ in range(auctions):
        if hold := campaign.reserve(value):
            campaign.settle(hold.id, hold.price)
        campaign.sync()


def test_each_kind_of_bill_and_the_figures_that_follow(make):
    campaign = make(**UNPACED)
    first, second, lost, still_open = (campaign.reserve(1.0) for _ in range(4))
    assert (still_open.price, campaign.agent.held, campaign.agent.remaining) == (1.0, 4.0, 996.0)
    assert campaign.settle(second.id, 1.5) is Settlement.OVER_BID
    assert campaign.settle(str(first.id), 0.5) is Settlement.BOOKED
    assert campaign.settle(first.id, 0.5) is Settlement.REPEATED
    assert [campaign.release(lost.id) for _ in range(2)] == [True, False]
    assert campaign.settle(lost.id, 1.0) is Settlement.LATE
    for _ in ("before a report", "after one"):
        status = campaign.status()
        assert (status.state, status.spent, status.held, status.remaining) == ("running", 3.0, 1.0, 996.0)
        assert (status.auctions, status.bids, status.wins) == (5, 4, 3)
        assert (status.late_bills, status.repeated_bills, status.over_bid_bills) == (1, 1, 1)
        assert (campaign.agent.spent, campaign.agent.remaining) == (3.0, 996.0)
        campaign.sync()


@pytest.mark.parametrize("call", ["reserve", "bid", None])
def test_holds_expire(make, call):
    campaign = make(**UNPACED, hold_seconds=BRIEF)
    hold = campaign.reserve(1.0)
    campaign.wait(2 * BRIEF)
    if call:
        getattr(campaign, call)(0.0)
        campaign.sync()
        assert campaign.agent.held == 0
    elif campaign.shared:  # an idle worker learns the time from a busy one
        make(**UNPACED, hold_seconds=BRIEF, seconds=campaign.seconds)
    campaign.sync()
    assert (campaign.status().held, campaign.settle(hold.id, 1.0)) == (0, Settlement.LATE)


def test_a_price_under_the_floor_holds_nothing(make):
    campaign = make(**UNPACED)
    assert (campaign.reserve(1.0, floor=1.01), campaign.agent.held) == (None, 0.0)
    assert campaign.reserve(1.0, floor=1.0).price == 1.0


@pytest.mark.parametrize(
    ("settings", "price", "held"),
    [
        ({"max_value": 0.5, "max_multiplier": 0}, 0.5, 0.5),
        ({"initial_multiplier": 3.0, "step_size": 1e-300}, 0.25, 0.25),
        ({"min_return_on_spend": 2.0, "max_multiplier": 0}, 0.5, 0.5),
        ({"hold_fraction": 0.25, "max_multiplier": 0}, 1.0, 0.25),
    ],
)
def test_settings_reach_the_bid(make, settings, price, held):
    campaign = make(budget=1000.0, **settings)
    assert (campaign.reserve(1.0).price, campaign.agent.held) == (price, held)


def test_it_spends_the_budget_to_the_last_and_then_stops(make):
    campaign = make(budget=10.0, max_multiplier=0)
    win_all(campaign, 0.75)
    assert (campaign.agent.spent, campaign.reserve(1.0), campaign.bid(1.0)) == (10.0, None, 0.0)
    assert campaign.status().state == "exhausted"


def test_a_budget_of_zero_never_bids(make):
    campaign = make(budget=0.0)
    assert (campaign.reserve(1.0), campaign.bid(1.0)) == (None, 0.0)


def test_a_new_budget_takes_effect(make):
    campaign = make(**UNPACED)
    campaign.settle(campaign.reserve(1.0).id, 1.0)
    campaign.set_budget(1.0)
    assert (campaign.reserve(1.0), campaign.agent.config.budget) == (None, 1.0)
    campaign.set_budget(3.5)
    win_all(campaign, 1.0, auctions=10)
    assert campaign.agent.spent == 3.5


def test_a_pause_stops_bids_but_not_bills(make):
    campaign = make(**UNPACED)
    hold = campaign.reserve(1.0)
    campaign.pause()
    assert (campaign.reserve(1.0), campaign.bid(1.0), campaign.status().state) == (None, 0.0, "paused")
    assert campaign.settle(hold.id, 1.0) is Settlement.BOOKED
    campaign.resume()
    assert (campaign.reserve(1.0).price, campaign.agent.spent) == (1.0, 1.0)


def test_only_a_flight_has_an_end_to_move(make):
    campaign = make(**UNPACED)
    campaign.wait(BRIEF)
    if not campaign.timed:
        with pytest.raises(UsageError, match="no end"):
            campaign.set_end(campaign.start)
        return
    campaign.set_end(campaign.start + timedelta(seconds=BRIEF / 2))
    assert (campaign.reserve(1.0), campaign.status().state) == (None, "ended")
    campaign.set_end(campaign.start + timedelta(hours=1))
    assert campaign.reserve(1.0).price == 1.0


def test_bid_and_observe_go_in_turns(make):
    campaign = make(**UNPACED)
    with pytest.raises(UsageError, match="no bid"):
        campaign.agent.observe(1.0)
    assert campaign.bid(1.0) == 1.0
    for call in (campaign.bid, partial(campaign.agent.reserve, **campaign.now)):
        with pytest.raises(UsageError, match="no outcome yet"):
            call(1.0)
    campaign.sync()
    campaign.agent.observe(0.75)
    campaign.sync()
    assert (campaign.agent.spent, campaign.status().wins, campaign.bid_per_click(1.0)) == (0.75, 1, 1.0)


def test_a_bad_call_changes_nothing(make):
    campaign = make(**UNPACED)
    hold = campaign.reserve(1.0)
    before = campaign.status()._replace(planned=0), campaign.agent.config
    for error, call in [
        (AmountError, lambda: campaign.reserve(math.nan)),
        (AmountError, lambda: campaign.agent.reserve(1.0, floor=-1, **campaign.now)),
        (AmountError, lambda: campaign.agent.reserve(1.0, now=1e13)),
        (AmountError, lambda: campaign.bid(-1.0)),
        (AmountError, lambda: campaign.settle(hold.id, 1e200)),
        (AmountError, lambda: campaign.settle(hold.id, 1.0, value=math.inf)),
        (UnknownHoldError, lambda: campaign.settle(hold.id + 1, 1.0)),
        (UnknownHoldError, lambda: campaign.release("x")),
        (ValueError, lambda: campaign.set_budget(-1.0)),
        (UsageError, lambda: campaign.set_budget(daily_budget=1.0)),
        (UsageError, campaign.agent.daily_spend),
    ]:
        with pytest.raises(error):
            call()
    assert (campaign.status()._replace(planned=0), campaign.agent.config) == before


@pytest.mark.parametrize(
    "rule", sorted(set(RULES) - {"mu"})
)  # which holds back only a campaign that mostly wins
def test_every_rule_makes_the_budget_last(in_form, rule):
    auctions, spent = 6000, []
    campaign = in_form(True, budget=900.0, horizon=auctions, algorithm=rule, hold_seconds=5)
    for turn, (value, price) in enumerate(
        np.random.default_rng(0).lognormal([0.5, -0.2], 0.6, (auctions, 2))
    ):
        campaign.wait(FLIGHT_SECONDS / (auctions + 1))
        if (hold := campaign.reserve(value)) and hold.price >= price:
            campaign.settle(hold.id, price)
        if campaign.shared and turn % 20 == 0:
            campaign.agent.sync()
        spent.append(campaign.agent.spent)
    assert spent[auctions // 2] == pytest.approx(450, rel=0.2)
    assert 0.9 * 900 <= spent[-1] <= 900


def test_auctions_alone_do_not_hurry_a_shared_agents_reports(tmp_path, monkeypatch):
    with ExitStack() as stack:
        campaign = Campaign("shared", False, False, f"sqlite:///{tmp_path}/db", stack, 10**9, budget=1e4)
        woken = []
        monkeypatch.setattr(campaign.agent._syncer, "background", True)
        monkeypatch.setattr(campaign.agent._syncer, "start", lambda: woken.append(True))
        for _ in range(20):
            campaign.bid(0.004)
            campaign.agent.observe(0.0)
        assert woken == []
