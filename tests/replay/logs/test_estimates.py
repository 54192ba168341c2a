"""Logs that know only some of their prices."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import replay
from replay.logs import limits
from replay.logs.estimates import with_prices

REAL_LOGS = ("2997", "1458", "2259")
OWN = {"auction": [1, 2, 3, 4], "campaign": ["a"] * 4, "value": [4] * 4, "bid": [2] * 4}


def hidden(value, price, bid, auction):
    """The full log, and what the bidder would have kept of it."""
    full = pl.DataFrame({"value": value, "bid": bid, "market_price": price}).with_row_index("auction")
    won = pl.col("bid") >= pl.col("market_price")
    paid = pl.col("market_price" if auction == "second-price" else "bid")
    full = full.with_columns(campaign=pl.lit("c"))
    return full, full.with_columns(won=won, market_price=pl.when(won).then(paid))


def real(data, name, share, auction):
    """The logged bids are those of the fixed multiplier whose wins' prices are this share of all."""
    price, rate = np.loadtxt(data / "ipinyou" / f"{name}.txt", usecols=(1, 2)).T
    value = rate * price.sum() / rate.sum()
    order = np.argsort(price / np.maximum(value, 1e-9))
    last = order[np.searchsorted(price[order].cumsum(), share * price.sum())]
    return hidden(4 * value, price, value / (value[last] / price[last]), auction)


def made_up(auction, count=20_000):
    value, price = np.random.default_rng(0).lognormal(0, 0.7, (2, count))
    return hidden(value, price, value / 2, auction)


@pytest.mark.parametrize("auction", ["second-price", "first-price"])
@pytest.mark.parametrize("name", REAL_LOGS)
def test_a_fifth_more_spend_on_real_logs_is_close_to_the_full_logs(data, name, auction):
    """A first-price log shows no price at all, so it is less close. docs/performance.md has the figures."""
    full, own = real(data, name, 1 / 8, auction)
    options = {"auction": auction, "algorithm": "adaptive", "budget": 1.2 * own["market_price"].sum()}
    truth, found = (replay.run(log, **options).campaigns for log in (full, own))
    assert found["value", "wins"].row(0) == pytest.approx(
        truth["value", "wins"].row(0), rel=0.03 if auction == "second-price" else 0.05
    )


@pytest.mark.parametrize("auction", ["second-price", "first-price"])
def test_the_draws_follow_the_true_prices_and_keep_every_outcome(auction):
    full, own = made_up(auction)
    log, _ = with_prices(replay.read_log(own), auction == "first-price", "estimate", 0)
    assert ((log.bid >= log.market_price) == own["won"].to_numpy()).all()
    for price in (0.3, 0.6, 1.0, 1.5):
        assert (log.market_price <= price).mean() == pytest.approx(stats.lognorm.cdf(price, 0.7), abs=0.03)
    assert np.isinf(log.market_price[log.market_price > full["bid"].max()]).all()


def test_it_agrees_with_scipys_kaplan_meier():
    _, own = made_up("second-price", 5000)
    sample = stats.CensoredData(
        own["market_price"].drop_nulls().to_numpy(), right=own.filter(won=False)["bid"].to_numpy()
    )
    drawn = np.concatenate(
        [with_prices(replay.read_log(own), False, "estimate", seed)[0].market_price for seed in range(9)]
    )
    prices = np.array([0.3, 0.6, 1.0, 1.5])
    assert (drawn[:, None] <= prices).mean(axis=0) == pytest.approx(
        stats.ecdf(sample).cdf.evaluate(prices), abs=0.01
    )


@pytest.mark.parametrize("clock", [False, True])
def test_the_share_that_rests_on_estimates_and_the_cautious_case(clock):
    own = made_up("second-price")[1].with_columns(time=1767571200.0 + pl.col("auction"))
    spend = own["market_price"].sum()
    hopeful, again, other, cautious = (
        replay.run(own, budget_fraction=2, clock=clock, max_multiplier=0, **options, budget_scale=100)
        for options in ({}, {}, {"seed": 1}, {"unknown_prices": "lose"})
    )
    assert hopeful.market.revenue == again.market.revenue != other.market.revenue
    assert hopeful.estimated_share == pytest.approx(1 - spend / hopeful.market.revenue)
    assert (cautious.estimated_share, cautious.market.revenue) == (0, pytest.approx(spend))
    assert cautious.campaigns["budget"][0] == pytest.approx(200 * spend)


def test_a_first_price_log_is_recognised():
    own = made_up("first-price")[1]
    with pytest.warns(replay.ReplayWarning, match="first price"):
        result = replay.run(own, budget=1e6, algorithm="logged")
    assert (result.market.revenue, result.estimated_share) == (pytest.approx(own["market_price"].sum()), 0)


@pytest.mark.parametrize(
    "columns",
    [
        {"market_price": [1.5, None, None, 1], "won": [1, 0, 0, 1]},
        {"market_price": [1.5, 0, 0, 1], "won": ["won", "lost", "lost", "won"]},
        {"market_price": [1.5, 2, 0.5, 1], "won": [True, None, None, True]},
        {"market_price": [2.25, None, None, 0.25], "won": [1, 0, 0, 1], "floor": [0, 0, 3, 1]},
    ],
    ids=["empty", "zeros", "lost at a tie or though higher", "over the bid and under the floor"],
)
def test_logged_bids_win_and_pay_what_they_did(columns):
    assert replay.run(OWN | columns, budget=10, algorithm="logged").campaigns["wins", "spend"].row(0) == (
        2,
        2.5,
    )


def test_a_whole_exchanges_log_with_its_winners_marked_needs_no_estimate():
    log = {"auction": [1, 1], "campaign": ["a", "b"], "bid": [3, 2], "won": [1, 0]}
    assert replay.run(log, budget=10).market.revenue == 2


def test_prices_missing_without_won_and_mixes_that_are_refused():
    with pytest.warns(replay.ReplayWarning, match='2 auctions have no "market_price"'):
        log = replay.read_log(OWN | {"market_price": [1.5, None, None, 1]})
    with pytest.raises(replay.SettingsError, match="needs a log with"):
        replay.run(log, budget=10, unknown_prices="lose")
    with pytest.raises(replay.SettingsError, match="one slot"):
        replay.run(OWN | {"won": [1, 0, 0, 1]}, budget=10, auction="gsp")


def test_on_disk_and_converted_give_the_same(tmp_path, monkeypatch, pacer_command):
    own = made_up("second-price", 3000)[1]
    own.write_csv(tmp_path / "own.csv")
    assert pacer_command("convert", tmp_path / "own.csv", tmp_path / "own.parquet")[0] == 0
    assert pacer_command("inspect", tmp_path / "own.csv", "--json")[0] == 0
    expected = replay.run(own, budget_fraction=1.5).campaigns
    monkeypatch.setattr(limits, "MEMORY_BYTES", 1000), monkeypatch.setattr(limits, "BATCH_ROWS", 700)
    log = replay.read_log(tmp_path / "own.parquet")
    found = replay.run(log, budget_fraction=1.5).campaigns
    assert (
        isinstance(log, replay.LargeLog),
        found["wins", "spend", "value"].equals(expected["wins", "spend", "value"]),
    ) == (True, True)
