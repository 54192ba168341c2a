"""An overspend says what caused it, in every form of agent and at every level."""

from contextlib import ExitStack

import pytest

from pacer import Agent, Fleet, SharedFleet
from tests.support.forms import FORMS, Campaign
from tests.support.markets import T0, flight_of


def bill_high(campaign):
    campaign.settle(campaign.reserve(0.01).id, 11.0)


def cut(campaign):
    campaign.settle(campaign.reserve(0.01).id, 0.01), campaign.sync()
    campaign.set_budget(0.005)


def win_all(campaign):
    holds = [campaign.agent.reserve(4.0, wait_seconds=5, **campaign.now) for _ in range(4)]
    for hold in holds:
        campaign.settle(hold.id, hold.price)


def bill_late(campaign):
    first = campaign.agent.reserve(6.0, wait_seconds=5, **campaign.now)
    for _ in range(2):
        campaign.wait(61)
        campaign.reserve(0.0), campaign.sync()
    second = campaign.agent.reserve(6.0, wait_seconds=5, **campaign.now)
    for hold in (second, first):
        campaign.settle(hold.id, hold.price)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    ("upset", "settings", "cause"),
    [
        (bill_late, {}, "late_bills"),
        (bill_high, {}, "over_bid_bills"),
        (bill_high, {"hold_fraction": 0.1}, "over_bid_bills"),
        (cut, {}, "budget_cut"),
        (win_all, {"hold_fraction": 0.1}, "partial_holds"),
    ],
)
def test_the_cause_is_named_until_it_is_mended(form, timed, upset, settings, cause, tmp_path):
    with ExitStack() as stack:
        url = f"sqlite:///{tmp_path}/db"
        campaign = Campaign(form, timed, True, url, stack, budget=10.0, max_multiplier=0, **settings)
        upset(campaign), campaign.sync()
        assert (campaign.status().reason, campaign.status().overspend_cause) == ("overspent", cause)
        campaign.set_budget(100.0)
        assert campaign.status().overspend_cause is None
        campaign.set_budget(0.001)
        assert campaign.status().overspend_cause == "budget_cut"


def test_a_harmless_odd_bill_is_not_blamed_and_the_cause_survives_a_restart():
    agent = Agent(daily_budget=10.0, flight=flight_of(48), max_multiplier=0)
    for _ in range(3):
        agent.settle(agent.reserve(0.1, T0).id, 0.2, T0)
    late = agent.reserve(5.0, T0)
    for hold in (agent.reserve(9.0, T0 + 99), late):
        agent.settle(hold.id, hold.price, T0 + 99)
    assert Agent.restore(agent.snapshot()).status(T0 + 99).overspend_cause == "late_bills"
    assert agent.status(T0 + 86_400).overspend_cause is None


@pytest.mark.parametrize("shared", [False, True])
def test_a_group_knows_of_its_campaigns_odd_bills(shared, tmp_path):
    with ExitStack() as stack:
        fleet = (
            stack.enter_context(SharedFleet(f"sqlite:///{tmp_path}/db", background=False))
            if shared
            else Fleet()
        )
        group = fleet.add_group("all", budget=10.0)
        fleet.add("c", group="all")
        fleet["c"].settle(fleet["c"].reserve(1.0, wait_seconds=5).id, 11.0)
        getattr(fleet, "sync", tuple)()
        assert group.status().overspend_cause == "over_bid_bills"
