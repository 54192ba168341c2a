"""What a config claims, and the paper's results as properties of the running code."""

import itertools

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import replay
from pacer import Agent, AgentConfig
from tests.support.markets import agents_of, random_budgets, random_log
from tests.support.reference import FORMATS, RULES, play

PROVEN = RULES[:4]
ALL = {"budget_lasts", "liquid_welfare", "stochastic_regret", "pacing_regret"}


@pytest.mark.parametrize(
    ("settings", "met"),
    [
        ({}, ALL),
        ({"max_value": None}, set()),
        ({"algorithm": "adam"}, set()),
        ({"algorithm": "mu"}, set()),
        ({"initial_multiplier": 1}, set()),
        ({"step_size": 0.5}, ALL),
        ({"step_size": 0.51}, set()),
        ({"max_multiplier": 4}, ALL),
        ({"max_multiplier": 3}, {"budget_lasts", "liquid_welfare"}),
        ({"max_multiplier": 2.9}, set()),
        ({"algorithm": "omd", "max_multiplier": 9}, ALL),
        ({"algorithm": "omd", "max_multiplier": 8.9}, set()),
        ({"algorithm": "ogd", "step_size": 0.01}, ALL - {"liquid_welfare"}),
        ({"algorithm": "oftrl"}, ALL - {"pacing_regret"}),
    ],
)
def test_a_config_says_which_guarantees_it_meets(settings, met):
    guarantees = AgentConfig(**{"budget": 5e5, "horizon": 10**6, "max_value": 2} | settings).guarantees()
    assert {name for name in ALL if getattr(guarantees, name)} == met
    assert str(guarantees).count("not met: ") == len(ALL - met)


def clear_in_engine(bids, kind, slots):
    """Shares and payments from the compiled auction. A value of 1 makes the value won the share."""
    log = {"auction": [0] * len(bids), "campaign": range(len(bids)), "value": [1.0] * len(bids), "bid": bids}
    campaigns = replay.run(log, budget=100, auction=kind, slots=slots).campaigns
    return campaigns["value"].to_list(), campaigns["spend"].to_list()


bid_lists = st.lists(st.integers(0, 12).map(lambda quarters: quarters / 4), min_size=1, max_size=6)


@given(st.sampled_from(FORMATS), bid_lists)
def test_auctions_are_core(auction, bids):
    shares, payments = clear_in_engine(bids, *auction)
    assert all(paid <= bid * share + 1e-9 for bid, share, paid in zip(bids, shares, payments, strict=True))
    for inside in itertools.product([False, True], repeat=len(bids)):
        kept = sum(bids[k] * shares[k] if inside[k] else payments[k] for k in range(len(bids)))
        ranked = sorted(itertools.compress(bids, inside), reverse=True)
        assert kept >= sum(bid * rate for bid, rate in zip(ranked, auction[1] or [1], strict=False)) - 1e-9


@given(st.sampled_from(FORMATS), bid_lists, st.integers(1, 8), st.data())
def test_auctions_have_monotone_bang_per_buck(auction, bids, raise_by, data):
    k = data.draw(st.integers(0, len(bids) - 1))
    shares, payments = clear_in_engine(bids, *auction)
    new_shares, new_payments = clear_in_engine([*bids[:k], bids[k] + raise_by / 4, *bids[k + 1 :]], *auction)
    assert new_shares[k] >= shares[k]
    assert new_payments[k] - payments[k] >= bids[k] * (new_shares[k] - shares[k]) - 1e-9


@given(st.sampled_from(PROVEN), st.floats(0.1, 0.5), st.floats(0.1, 1), st.floats(0.5, 1), st.integers(0, 99))
def test_the_budget_does_not_run_out_early(rule, target, step_size, least_value, seed):
    """An adversary charges the whole bid every time. The agent stops when it cannot afford v̄ = 1."""
    horizon = 4000
    agent = Agent(target * horizon, horizon, algorithm=rule, step_size=step_size, max_value=1)
    assert agent.config.guarantees().budget_lasts
    values = np.random.default_rng(seed).uniform(least_value, 1, horizon)
    while agent.remaining >= 1 and agent.status().auctions < horizon:
        agent.observe(agent.bid(values[agent.status().auctions]))
    assert (
        horizon - agent.status().auctions
        <= agent.config.effective_max_multiplier / (step_size * target) + 1 / target
    )


@pytest.mark.parametrize(("kind", "slots"), FORMATS)
def test_every_epoch_wins_its_target_in_value(kind, slots):
    log = random_log(7, auctions=1500)
    table = random_budgets(7, log, step_size=0.5, max_value=1.0)
    agents = agents_of(table, Agent)
    long_epochs = 0
    for name, history in play(log, agents, kind, slots).items():
        rounds = history.rounds
        for start, stop in itertools.pairwise(t for t, r in enumerate(rounds) if r.multiplier == 0):
            first = rounds[start].share * rounds[start].value - rounds[start].spend
            won = sum(r.share * r.value for r in rounds[start:stop])
            assert won >= first + agents[name].config.target_spend * (stop - start - 1) - 1e-9
            long_epochs += stop - start > 3
    assert long_epochs >= 10


@pytest.mark.parametrize("rule", PROVEN)
@pytest.mark.parametrize(("kind", "slots"), FORMATS)
def test_liquid_welfare_clears_half_the_optimum(rule, kind, slots):
    for seed in range(3):
        market = replay.synthetic_market(10_000, 12, 4, seed)
        result = replay.run(*market, algorithm=rule, auction=kind, slots=slots)
        assert result.market.liquid_welfare >= result.market.optimal_welfare.upper / 2
        assert result.campaigns.filter(pl.col("spend") > pl.col("budget")).is_empty()
