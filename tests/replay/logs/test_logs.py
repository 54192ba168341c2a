import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import replay
from replay import LogError, ReplayWarning, SettingsError
from tests.support.files import rows
from tests.support.markets import random_log
from tests.support.paths import FIXTURES


def test_every_kind_of_source_gives_the_same_log(tmp_path):
    frame = random_log(0, outside=True)
    frame.write_csv(tmp_path / "log[1].csv")
    frame.write_parquet(tmp_path / "log.anything")
    arrays = {name: frame[name].to_numpy() for name in frame.columns}
    files = (tmp_path / "log[1].csv", str(tmp_path / "log.anything"))
    for source in (*files, frame, frame.lazy(), arrays, pd.DataFrame(arrays)):
        assert rows(source) == frame.rows()


def test_a_table_with_no_columns_is_explained():
    with pytest.raises(LogError, match="no columns"):
        replay.read_log({}, header=["auction"])


def test_a_matrix_is_auctions_by_campaigns():
    assert rows(np.array([[1, 2], [3, 4]])) == [(0, "0", 1), (0, "1", 2), (1, "0", 3), (1, "1", 4)]


def test_a_log_pickles_after_a_replay():
    log = replay.read_log(random_log(0))
    expected = replay.run(log, budget=5).campaigns
    assert replay.run(pickle.loads(pickle.dumps(log)), budget=5).campaigns.equals(expected)


def test_ids_stay_text(write):
    log = replay.read_log(write("auction,campaign,value\n01,007,1\n1,7,1\n1,12345678901234567890,1\n"))
    assert (log.campaign_ids, log.auctions) == (("007", "7", "12345678901234567890"), 2)


def test_auctions_run_in_order_of_first_appearance(write):
    path = write("auction,campaign,value\nz,a,1\ny,a,2\nz,b,3\n")
    assert rows(path) == [(0, "a", 1), (0, "b", 3), (1, "a", 2)]


@pytest.mark.parametrize(
    ("late", "early"), [("10", "9.5"), ("2026-01-01T10:00:00Z", "2026-01-01 11:00:00+02:00")]
)
def test_auctions_run_in_order_of_time(write, late, early):
    path = write(f"auction,campaign,value,time\nz,a,1,{late}\ny,a,2,{early}\nz,b,3,{late}\n")
    assert rows(path, "auction", "value") == [(0, 2), (1, 1), (1, 3)]


def test_a_value_falls_back_to_pctr_and_then_to_the_bid(write):
    path = write("auction,campaign,value,pctr,bid\n1,a,5,0.5,1\n2,a,,0.5,1\n3,a,,,1\n")
    with pytest.warns(ReplayWarning, match="their bid stands for it"):
        assert rows(path, "value", value_per_click=8) == [(5,), (4,), (1,)]


def test_the_campaigns_table_overrides_the_options(write):
    log = write("auction,campaign,pctr\n1,a,0.5\n2,b,0.5\n")
    table = write("campaign,budget,algorithm,value_per_click\na,10,omd,4\nb,20,,\n", "campaigns.csv")
    campaigns = replay.run(log, table, algorithm="adam", value_per_click=2).campaigns
    assert campaigns.select("budget", "algorithm", "value").rows() == [(10, "omd", 2), (20, "adam", 1)]


def test_a_repeated_campaign_keeps_its_highest_row(write):
    with pytest.warns(ReplayWarning, match="2 rows repeat"):
        found = rows(write("auction,campaign,value\n1,a,1\n1,b,2\n1,a,3\n1,a,3\n2,a,1\n"))
    assert found == [(0, "b", 2), (0, "a", 3), (1, "a", 1)]


def test_rows_that_disagree_on_a_floor_are_reported(write):
    with pytest.warns(ReplayWarning, match='disagree on "floor" in 1 auctions'):
        assert rows(write("auction,campaign,value,floor\n1,a,1,2\n1,b,1,3\n"), "floor") == [(2,), (3,)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("auction,campaign,value\n1,a,1\n\n2,a,abc\n", 'line 4, column "value": "abc" is not a number'),
        ("auction,campaign,value\n1,a,-1\n", 'line 2, column "value": "-1" is not a number from 0'),
        ("auction,campaign,value\n1,a,inf\n", 'line 2, column "value"'),
        ("auction,campaign,value\n1,a,1\n2,a\n", "line 3"),
        ("auction,campaign,value\n1,,1\n", 'column "campaign": the cell is empty'),
        ("auction,campaign,value\n1,a,1\n1,b,1,5\n", "line 3: 4 cells"),
        ("auction,campaign,value,click\n1,a,1,0.5\n", "not a whole number"),
        ("auction,campaign,value,time\n1,a,1,noon\n", 'column "time": "noon"'),
        ("auction,campaign,value,Value\n1,a,1,1\n", "more than one column"),
        ("auction,campaign\n1,a\n", 'no column "value"'),
        ("auction,campaign,value\n", "no rows"),
        ("0 70 0.002\n", "--value-per-click"),
        ("x,y\n1,2\n", "not a log"),
        ("", "empty"),
        (b"\x00\x01\x02\x03\xff" * 9, "text"),
        (b"PAR1 cut off", "Cannot read"),
    ],
)
def test_a_bad_log_is_explained(write, content, message):
    with pytest.raises(LogError, match=message):
        replay.read_log(write(content))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "in one way"),
        ({"budget": 1, "budget_fraction": 1}, "only one way"),
        ({"budget": -1}, "budget cannot be"),
        ({"budget_fraction": 0}, "above 0"),
        ({"budget": 1, "algorithm": "newton"}, "choose from sgd"),
        ({"budget": 1, "stepsize": 1}, "stepsize"),
        ({"budget": 1, "algorithm": "logged"}, '"bid" column'),
        ({"budget": 1, "auction": "dutch"}, "second-price"),
        ({"budget": 1, "slots": [1, 0.5]}, "gsp"),
        ({"budget": 1, "auction": "gsp", "slots": [0.5, 1]}, "best first"),
        ({"campaigns": {"campaign": [0], "budget": [1]}}, 'no budget for these campaigns: "1"'),
        (
            {"campaigns": {"campaign": [0, 1], "budget": [1, 1], "step_size": [1, 0]}},
            'Campaign "1": step_size',
        ),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(SettingsError, match=message):
        replay.run(np.ones((2, 2)), **options)


def test_nothing_in_the_campaigns_table_is_dropped_in_silence():
    with pytest.warns(ReplayWarning, match='no rows in the log: "9"'):
        replay.run(np.ones((1, 1)), {"campaign": [0, 9], "budget": [1, 1]})
    with pytest.warns(ReplayWarning, match='ignoring "step"'):
        replay.run(np.ones((1, 1)), {"campaign": [0], "budget": [1], "step": [1]})
    with pytest.raises(LogError, match="listed twice"):
        replay.run(np.ones((1, 1)), pl.DataFrame({"campaign": [0, 0], "budget": [1, 2]}))


def test_a_column_of_wins_in_words_can_serve_as_the_clicks(write):
    path = write("auction,campaign,value,clicked_or_not\n1,a,1,won\n2,a,1,lost\n3,a,1,Win\n4,a,1,loss\n")
    assert rows(path, "click", columns={"click": "clicked_or_not"}) == [(1,), (0,), (1,), (0,)]


def test_a_version_1_converted_file_opens_whole():
    log = replay.read_log(FIXTURES / "converted-v1.parquet")
    assert log.to_frame()["campaign", "value", "click", "market_price"].rows() == [
        ("shoes", 25, 0, 70),
        ("shoes", 50, 1, 6),
    ]
    assert (log.logged_spend.tolist(), log.from_fleet) == ([76], None)
