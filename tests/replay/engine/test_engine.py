from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import replay
from pacer import Agent, AgentConfig
from replay.auction import Auction
from replay.engine._horizon import Engine
from replay.engine._lanes import vector_paths
from replay.engine.configs import Configs
from tests.support.markets import agents_of, random_budgets, random_log
from tests.support.reference import FORMATS, RULES, PlainAgent, play


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("kind", "slots"), FORMATS)
@pytest.mark.parametrize("dense", [False, True])
def test_every_rule_in_every_auction_matches_the_plain_reference(rule, kind, slots, dense):
    log = random_log(1, campaigns=9, dense=dense, outside=True)
    table = random_budgets(
        1, log, algorithm=rule, step_size=None if rule == "adaptive" else 0.1, max_multiplier=6.0
    )
    agents = agents_of(table, PlainAgent)
    histories = play(log, agents, kind, slots)
    for row in replay.run(log, table, auction=kind, slots=slots, trace_points=3).campaigns.to_dicts():
        history = histories[row["campaign"]]
        assert (row["auctions"], row["wins"]) == (len(history.rounds), history.wins)
        expected = (history.spend, history.value, agents[row["campaign"]].multiplier)
        assert (row["spend"], row["value"], row["multiplier"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("kind", "slots"), [*FORMATS, ("gsp", (0.9, 0.5)), ("gsp", (1, 0.8, 0.8, 0.4, 0.1))])
@pytest.mark.parametrize("campaigns", [3, 8, 13, 70])
@pytest.mark.parametrize("ties", [False, True])
def test_live_and_replayed_agents_give_the_same_bits_on_every_path(kind, slots, campaigns, ties, monkeypatch):
    parts = [
        random_log(seed, 90, campaigns, dense, ties, True) for seed, dense in enumerate([True, False, True])
    ]
    log = pl.concat(part.with_columns(pl.col("auction") + 100 * i) for i, part in enumerate(parts))
    table = random_budgets(2, log).with_columns(algorithm=pl.Series((RULES * 12)[:campaigns]))
    table = table.with_columns(min_return_on_spend=pl.Series(([None, 1.6] * 35)[:campaigns]))
    agents = agents_of(table, Agent)
    histories = play(log, agents, kind, slots)
    live = [(name, agent.spent, agent.multiplier, histories[name].wins) for name, agent in agents.items()]
    results = []
    for path in vector_paths():
        monkeypatch.setenv("PACER_VECTOR_PATH", path)
        results.append(replay.run(log, table, auction=kind, slots=slots, trace_points=2).campaigns)
        assert results[-1].select("campaign", "spend", "multiplier", "wins").rows() == live
        assert_frame_equal(results[-1], results[0], check_exact=True)


def test_only_runs_of_the_same_bidders_take_the_vector_path():
    def vectorised(market):
        log, count = market.log, len(market.campaigns)
        configs = Configs.of([AgentConfig(budget=9, horizon=100)] * count)
        engine = Engine(configs, Auction.parse("second-price"), vector_paths()[-1], [False] * count)
        engine.run(log._columns, 0, 100, np.empty((100, 2)), np.empty((100, 2), np.int32))
        return engine.vectorised_auctions

    assert vectorised(replay.synthetic_market(100, 48, 48)) == 100
    assert vectorised(replay.synthetic_market(100, 48, 8)) == 0


def test_an_unknown_vector_path_is_refused(monkeypatch):
    monkeypatch.setenv("PACER_VECTOR_PATH", "mmx")
    with pytest.raises(replay.SettingsError, match="portable"):
        replay.run(np.ones((2, 2)), budget=1)


@pytest.mark.parametrize(
    ("values", "prices", "spend"),
    [
        ([2, 2], {}, [2, 0]),
        ([0, 0], {}, [0, 0]),
        ([1, 3], {"market_price": 3}, [0, 3]),
        ([1, 3], {"market_price": 3.01}, [0, 0]),
        ([1, 3], {"market_price": 1.5, "floor": 2}, [0, 2]),
        ([2.5, 3], {"floor": 2}, [0, 2.5]),
    ],
)
def test_ties_floors_and_market_prices(values, prices, spend):
    log = pl.DataFrame({"auction": 1, "campaign": ["a", "b"], "value": values, **prices}, strict=False)
    campaigns = replay.run(log, budget=10).campaigns
    assert campaigns["spend"].to_list() == spend
    assert campaigns["wins"].to_list() == [paid > 0 for paid in spend]


@pytest.mark.parametrize("trace_points", [1, 50])
def test_small_campaigns_keep_their_logged_bids(trace_points):
    log = random_log(3, 50, campaigns=9, dense=True).with_columns(bid=pl.col("value") * 2)
    log = log.filter((pl.col("campaign") != "c0") | (pl.col("auction") < 20))
    campaigns = replay.run(log, budget=500, min_auctions=21, trace_points=trace_points).campaigns
    assert campaigns["algorithm"].to_list() == ["logged"] + ["sgd"] * 8
    bids = log.with_columns(pl.when(campaign="c0").then("bid").otherwise("value").alias("value"))
    assert campaigns["spend"].equals(replay.run(bids.drop("bid"), budget=500).campaigns["spend"])
    assert set(replay.run(log, budget=500).campaigns["algorithm"]) == {"logged"}


def test_the_trace_and_the_auction_where_the_budget_ran_out():
    log = pl.DataFrame(
        {"auction": range(100), "campaign": "a", "bid": 2.0, "floor": 1.0, "click": [1, 0] * 50}
    )
    result = replay.run(log, budget=30, trace_points=4)
    assert result.campaigns.select("wins", "clicks", "ran_out_at").row(0) == (30, 15, 30)
    assert result.trace.select("auction", "spend").rows() == [(25, 25), (50, 30), (75, 30), (100, 30)]
    assert result.campaigns["plan_distance"][0] == pytest.approx((25 - 7.5) / 30)
    assert replay.run(log, budget=300).campaigns["ran_out_at"].to_list() == [None]


def test_a_budget_fraction_is_of_the_unpaced_spend():
    log = random_log(4, outside=True)
    table = random_budgets(4, log, algorithm="sgd", step_size=1.0, max_multiplier=0.0).with_columns(
        budget=1e4
    )
    histories = play(log, agents_of(table, PlainAgent), "second-price", None)
    budgets = replay.run(log, budget_fraction=0.25).campaigns["budget"]
    assert budgets.to_list() == pytest.approx([history.spend / 4 for history in histories.values()])


def test_threads_can_replay_one_log_at_once():
    market = replay.synthetic_market(20_000, 16, 16)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: replay.run(*market).campaigns, range(4)))
    assert all(result.equals(results[0]) for result in results)


def test_the_synthetic_market_is_seeded_correlated_and_mixed():
    market = replay.synthetic_market(20_000, 60, 4, seed=5)
    assert market.log.to_frame().equals(replay.synthetic_market(20_000, 60, 4, seed=5).log.to_frame())
    assert not market.campaigns.equals(replay.synthetic_market(20_000, 60, 4, seed=6).campaigns)
    assert np.corrcoef(np.log(market.log.value).reshape(-1, 4).T)[0, 1] > 0.3
    assert not market.log.to_frame().select("auction", "campaign").is_duplicated().any()
    campaigns = replay.run(*market).campaigns
    assert campaigns["auctions"].max() > 20 * campaigns["auctions"].min()
    used = campaigns["spend"] / campaigns["budget"]
    assert min((used > 0.9).sum(), (used < 0.6).sum()) >= 10
