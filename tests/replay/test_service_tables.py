"""A replay takes the table or the store that a service runs on, and a log of any part of its time."""

import numpy as np
import polars as pl
import pytest

import replay
from pacer import Fleet, Flight, Recorder
from tests.support.markets import START, T0
from tests.support.serving import figures_of, serve_fleet

HOUR, DAY = 3600, 86_400
pytestmark = pytest.mark.filterwarnings("ignore:.*(only part of|paused or retired):replay.ReplayWarning")


def log_of(first, last, auctions=6000, together=False):
    """Two campaigns, either of which could spend 15 on it."""
    rng = np.random.default_rng(0)
    numbers = np.arange(auctions).repeat(1 + together)
    return pl.DataFrame(
        {
            "auction": numbers,
            "time": T0 + np.linspace(first, last - 1, auctions)[numbers],
            "campaign": ["a", "b"] * (len(numbers) // 2),
            "value": rng.lognormal(-4, 0.5, len(numbers)),
            "market_price": rng.lognormal(-4.5, 0.5, auctions)[numbers],
        }
    )


@pytest.mark.parametrize(
    ("first", "last", "terms", "budget"),
    [
        (9 * HOUR, 10 * HOUR, {"daily_budget": 48.0}, 2),
        (0, DAY, {"daily_budget": 2.0}, 2),
        (DAY / 2, 2.5 * DAY, {"daily_budget": 1.0}, 2),
        (DAY, 3 * DAY, {"weekly_budget": 7.0}, 2),
        (6 * DAY, 8 * DAY, {"weekly_budget": 7.0}, 2),
        (0, 2 * DAY, {"monthly_budget": 31.0}, 2),
        (9 * HOUR, 10 * HOUR, {"budget": 9.0, "daily_cap": 48.0}, 2),
        (9 * HOUR, 10 * HOUR, {"daily_budget": 28.0, "traffic": [1] * 9 + [2] + [1] * 13 + [4]}, 2),
    ],
)
@pytest.mark.parametrize("fleet", [False, True])
def test_a_part_of_a_period_gets_its_share(first, last, terms, budget, fleet):
    result = replay.run(log_of(first, last), bill_delay=4, hold_seconds=10, fleet=fleet, **terms)
    for row in result.campaigns.to_dicts():
        assert row["budget"] == pytest.approx(budget, rel=0.002)
        assert 0.95 * budget < row["spend"] <= row["budget"]
        assert row["plan_distance"] < 0.1 or "daily_cap" in terms
    assert (result.settings["initial_multiplier"] > 0.5).all()


def test_a_share_is_told_of_and_a_campaign_that_began_then_has_it_all():
    table = {"campaign": ["a", "b"], "daily_budget": [4.0] * 2, "start": [None, "2026-01-05T18:00"]}
    with pytest.warns(replay.ReplayWarning, match='gets its share: "a". For the first that is 25%'):
        result = replay.run(log_of(18 * HOUR, DAY), table, bill_delay=4)
    assert result.campaigns["budget"].to_list() == pytest.approx([1, 4])


def test_a_group_gets_its_share():
    table = {"campaign": ["a", "b", "all"], "daily_budget": [None, None, 48.0], "group": ["all", "all", None]}
    result = replay.run(log_of(9 * HOUR, 10 * HOUR), table, bill_delay=4, hold_seconds=10)
    assert result.groups["budget", "spend"].row(0) == pytest.approx((2, 2), rel=0.03)


@pytest.mark.parametrize("state", ["paused", "Retired"])
@pytest.mark.parametrize("options", [{}, {"clock": True}, {"fleet": True}])
def test_a_campaign_that_is_not_active_does_not_bid(state, options):
    table = {"campaign": ["a", "b"], "budget": [3.0, 3.0], "state": [None, state]}
    with pytest.warns(replay.ReplayWarning, match='do not bid: "b"'):
        result = replay.run(log_of(0, DAY), table, **options)
    assert result.campaigns["spend"].to_list() == pytest.approx([3, 0], rel=0.05)
    assert "b" not in result.settings["campaign"]


@pytest.mark.parametrize(
    "cells", [{"traffic": "0 " * 12 + "1 " * 12}, {"start": "2026-02-01"}, {"end": "2026-01-01"}]
)
def test_a_campaign_that_is_dark_throughout_does_not_stop_the_others(cells):
    table = {"campaign": ["a", "b"], "daily_budget": [48.0] * 2} | {k: [None, v] for k, v in cells.items()}
    with pytest.warns(replay.ReplayWarning, match='no hour to bid in during the log: "b"'):
        result = replay.run(log_of(9 * HOUR, 10 * HOUR), table, bill_delay=4)
    assert result.campaigns["spend"].to_list() == pytest.approx([2, 0], rel=0.05)


@pytest.mark.parametrize("study", [replay.tune, replay.compare])
def test_one_row_that_shades_does_not_stop_a_study(study):
    table = {"campaign": ["a", "b"], "budget": [3.0, 3.0], "bid_shading": ["value", None]}
    settings = study(log_of(0, DAY, 2400), table).scope.settings
    assert list(settings) == ["first-price"]
    assert "adaptive" in settings["first-price"]
    assert "throttle" not in settings["first-price"]


TABLE = """campaign,budget,daily_budget,group,start,end,state,algorithm,hold_fraction
a,,3,all,2026-01-05,,active,pid,auto
b,50,,all,2026-01-05,2026-01-10,paused,,
all,,2,,2026-01-05,,,,
"""


def test_a_store_replays_as_the_table_that_made_it(tmp_path, pacer_command):
    (table := tmp_path / "table.csv").write_text(TABLE)
    url, log = f"sqlite:///{tmp_path}/store.db", log_of(0, DAY)
    assert pacer_command("apply", url, table)[0] == 0
    stored, listed = (replay.run(log, source, bill_delay=4) for source in (url, table))
    assert figures_of(stored) == figures_of(listed)
    assert stored.campaigns["spend"].to_list() == pytest.approx([2, 0], rel=0.05)
    log.write_csv(tmp_path / "log.csv")
    assert pacer_command("replay", tmp_path / "log.csv", "--campaigns", url)[0] == 0


def test_a_store_that_is_not_there_is_named_and_not_made(tmp_path):
    with pytest.raises(replay.LogError, match="Cannot read the campaigns"):
        replay.run(log_of(0, DAY), f"sqlite:///{tmp_path}/typo.db")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", ["second-price", "first-price"])
def test_a_fleets_recording_with_full_prices_replays_as_that_fleet(tmp_path, kind):
    log, fleet = log_of(0, DAY, together=True), Fleet()
    for name in "ab":
        fleet.add(name, daily_budget=3.0, flight=Flight(START, START.replace(day=6)))
    with Recorder(fleet, tmp_path):
        served = serve_fleet(log, fleet, 4, kind)
    recorded = replay.read_log(tmp_path).to_frame()  # the last minute's open bids are too few to warn of
    assert replay.run(tmp_path, daily_budget=3.0, bill_delay=4, auction=kind).market.fleet
    full = recorded.drop("won", strict=False).with_columns(market_price=log["market_price"])
    assert figures_of(replay.run(full, daily_budget=3.0, bill_delay=4, auction=kind)) == served
    rivals = replay.run(full, daily_budget=3.0, bill_delay=4, auction=kind, fleet=False)
    assert figures_of(rivals) != served
