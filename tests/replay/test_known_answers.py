"""Figures that were published, or worked out elsewhere, for the outside data."""

import json

import polars as pl
import pytest

import replay


@pytest.mark.parametrize(
    ("budget", "auction", "best_value"),
    [
        (1_000_000, "second-price", 14_079_392.44),
        (1_000_000, "first-price", 9_972_011.31),
        (250_000, "second-price", 7_947_468.47),
        (250_000, "first-price", 6_438_199.84),
    ],
)
def test_best_fixed_multiplier_on_ipinyou(data, budget, auction, best_value):
    result = replay.run(data / "ipinyou/2997.txt", value_per_click=50_000, budget=budget, auction=auction)
    assert result.campaigns["best_value"][0] == pytest.approx(best_value, abs=0.005)


def test_the_default_agent_wins_96_percent_on_ipinyou(data, pacer_command):
    command = ("replay", data / "ipinyou/2997.txt", "--value-per-click", 50000, "--budget", 1000000)
    code, table, _ = pacer_command(*command)
    assert code == 0
    assert "14,079,392.44" in table
    assert "not promised" in table
    (campaign,) = json.loads(pacer_command(*command, "--json")[1])["campaigns"]
    assert campaign["value"] >= 0.96 * campaign["best_value"]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_currency_does_not_matter_on_ipinyou(data, scale):
    log = replay.read_log(data / "ipinyou/2997.txt", value_per_click=50_000).to_frame()
    scaled = replay.run(log.with_columns(pl.col("value", "market_price") * scale), budget=1e6 * scale)
    plain = replay.run(log, budget=1e6)
    assert scaled.campaigns["value"][0] / scale == pytest.approx(plain.campaigns["value"][0], rel=1e-3)


def test_the_published_linear_bidder(data):
    log = replay.read_log(data / "ipinyou/2997.txt", value_per_click=1).to_frame()
    bid = (10 * pl.col("value") / (1386 / 312437)).floor().clip(upper_bound=300)
    log = log.with_columns(campaign=pl.col("auction") // 1000, bid=bid)
    campaigns = replay.run(log, budget=1969, algorithm="logged").campaigns
    assert campaigns.select(pl.sum("wins", "clicks", "spend")).row(0) == (32_208, 71, 203_610)


def test_optimal_welfare_of_adwords(data):
    bounds = replay.run(data / "adwords/log.csv", data / "adwords/campaigns.csv").market.optimal_welfare
    assert bounds.lower <= 17_843.83 <= bounds.upper <= 1.005 * bounds.lower


@pytest.mark.parametrize(("name", "auctions"), [("2997", 156_063), ("1458", 80_000), ("2259", 80_000)])
def test_ipinyou_files_are_recognised(data, name, auctions):
    log = replay.read_log(data / f"ipinyou/{name}.txt", value_per_click=1)
    assert (log.campaign_ids, log.auctions) == ((name,), auctions)


def test_a_budget_fraction_on_ipinyou_is_of_the_logged_prices(data):
    result = replay.run(data / "ipinyou/2997.txt", value_per_click=50_000, budget_fraction=0.5)
    assert result.campaigns["budget"][0] == 8_617_148 / 2
