"""Replays on clock time, and with budgets that renew."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import replay
from tests.support.markets import agents_of, random_budgets, random_log
from tests.support.reference import PlainAgent, play
from tests.support.serving import with_times


def timed_log(auctions=600, days=3):
    return with_times(random_log(1, auctions, campaigns=9, outside=True), 86_400 * days)


def test_daily_budgets_from_the_command(pacer_command, tmp_path):
    timed_log(3000).write_csv(tmp_path / "log.csv")
    printed = pacer_command(
        "replay", tmp_path / "log.csv", "--daily-budget", 5, "--bill-delay", 30, "--json"
    )[1]
    for row in json.loads(printed)["campaigns"]:
        assert row["budget"] == 15
        assert 13.5 <= row["spend"] <= 15
        assert row["plan_distance"] < 0.2


@pytest.mark.parametrize("dense", [False, True])
def test_budgets_renew_every_n_auctions(dense):
    log = random_log(2, 250, campaigns=8, dense=dense)
    table = random_budgets(2, log, algorithm="sgd", step_size=0.3).with_columns(budget=3.0)
    agents = agents_of(table.with_columns((pl.col("horizon") * 0.4).round()), PlainAgent)
    spend = dict.fromkeys(agents, 0.0)
    for (number,), period in log.group_by(pl.col("auction") // 100, maintain_order=True):
        for name, history in play(period, agents, "second-price", None).items():
            spend[name] += history.spend
            agents[name].left = 3 if number == 0 else 1.5
    campaigns = replay.run(log, table.drop("horizon"), renew_every=100, trace_points=7).campaigns
    assert campaigns["spend"].to_list() == pytest.approx(list(spend.values()), abs=1e-6)
    assert set(campaigns["budget"]) == {7.5}


def test_the_published_linear_bidder_with_renewals(data):
    log = replay.read_log(data / "ipinyou/2997.txt", value_per_click=1).to_frame()
    bid = (10 * pl.col("value") / (1386 / 312437)).floor().clip(upper_bound=300)
    result = replay.run(log.with_columns(bid=bid), budget=1969, algorithm="logged", renew_every=1000)
    assert result.campaigns["wins", "clicks", "spend"].row(0) == (32_208, 71, 203_610)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clock": True}, '"time" column'),
        ({"clock": True, "renew_every": 5}, "not on clock time"),
        ({"renew_every": 0}, "number of auctions"),
        ({"bill_delay": -1}, "bill delay"),
        ({"timezone": "Mars/Base"}, "Mars/Base"),
    ],
)
def test_bad_timing_is_explained(options, message):
    with pytest.raises(replay.SettingsError, match=message):
        replay.run(np.ones((9, 2)), budget=1, **options)


def test_a_daily_budget_runs_out_only_on_its_last_day():
    log = {
        "auction": range(8),
        "campaign": [0] * 8,
        "bid": [1] * 8,
        "floor": [1] * 8,
        "time": np.arange(8) * 21_600,
    }
    assert replay.run(log, daily_budget=2).campaigns["spend", "ran_out_at"].row(0) == (4, 6)


def test_a_log_that_was_put_out_of_order_is_refused():
    log = replay.read_log(timed_log())
    with pytest.raises(replay.SettingsError, match="in order of time"):
        replay.run(replace(log, time=log.time[::-1].copy()), budget=1, clock=True)
