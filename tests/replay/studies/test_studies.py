"""Samples, statistics, compare and study, against logs built in memory and against SciPy."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import replay
from replay.studies import samples
from replay.studies.samples import Sample
from replay.studies.statistics import fit_line, holm, p_value, paired_test
from replay.studies.testbed import RULES

MARKET = replay.synthetic_market(3000, 10, 4, seed=1)
KEEP_ALL = (0.0, 1.0)


def in_memory(log, seed, share, passes=1):
    """The same draws as a sample's, made whole with frames."""
    frame, parts = log.to_frame(), []
    for pass_ in range(passes):
        kept = np.flatnonzero(np.random.default_rng([*seed, pass_]).random(log.auctions) < share)
        part = frame.filter(pl.col("auction").is_in(kept.tolist()))
        parts.append(part.with_columns(pl.col("auction") + pass_ * log.auctions))
    return pl.concat(parts)


def replayed(frame, **options):
    before, after = (dict(rows["campaign"].value_counts().rows()) for rows in (MARKET.log.to_frame(), frame))
    budgets = [(name, budget * (after[name] / before[name])) for name, budget in MARKET.campaigns.rows()]
    return replay.run(frame, pl.DataFrame(budgets, ["campaign", "budget"], orient="row"), **options)


def ragged_log():
    rng = np.random.default_rng(0)
    rows = MARKET.log.to_frame().filter(rng.random(MARKET.log.rows) < 0.6)
    return replay.read_log(
        rows.with_columns(
            bid=pl.col("value") / 2,
            click=pl.col("auction") % 2,
            market_price=pl.col("auction") % 7 / 10,
            floor=pl.col("auction") % 3 / 10,
            time=pl.col("auction") * 1.0,
        )
    )


@pytest.mark.parametrize("batch_rows", [1, 500, 2_000_000])
def test_a_sample_is_the_log_built_whole_however_it_is_batched(batch_rows, monkeypatch):
    monkeypatch.setattr(samples, "_BATCH_ROWS", batch_rows)
    log = replay.read_log(ragged_log().to_frame().head(1500))
    sample = Sample(Sample(log, (0,), KEEP_ALL), (5,), (0.0, 0.5), passes=3)
    whole, batches = in_memory(log, (5,), 0.5, passes=3), list(sample.batches())
    drawn = pl.concat(batch.to_frame() for batch in batches)
    assert_frame_equal(drawn.drop("auction", "time"), whole.drop("auction", "time"))
    assert drawn["time"].is_sorted()
    assert sample.auctions == whole["auction"].n_unique() == sum(batch.auctions for batch in batches)
    assert sample.rows_by_campaign().tolist() == [
        (whole["campaign"] == name).sum() for name in log.campaign_ids
    ]
    assert max(batch.rows for batch in batches) <= max(batch_rows, 4)


def test_the_halves_of_a_split_share_nothing_and_miss_nothing():
    log = ragged_log()
    first, second = (next(Sample(log, (1,), half).batches()).time for half in ((0.0, 0.5), (0.5, 1.0)))
    assert sorted([*first, *second]) == log.time.tolist()


@pytest.mark.parametrize("freedom", [1, 2, 5, 19, 99, 999, 100_000])
def test_p_values_match_scipy(freedom):
    for t in (1e-9, 0.01, 0.5, 1.7, 1.75, 2.1, 5, 40, 1e6):
        assert p_value(-t, 1.0, freedom) == pytest.approx(2 * stats.t.sf(t, freedom), rel=1e-7, abs=1e-300)


def test_degenerate_statistics():
    ones = np.ones(5)
    assert paired_test(ones, ones + 1e-15) == (0, 0, 1)
    assert paired_test(ones, 2 * ones) == (-1, 0, 0)
    assert fit_line(ones, np.arange(5.0)) == fit_line(ones[:0], ones[:0]) == (None, None, None)
    assert fit_line(np.arange(2.0), np.array([1.0, 3.0])) == (2, 1, None)
    assert holm([0.01, 0.04, 0.03, 0.005, 0.9]) == pytest.approx([0.04, 0.09, 0.09, 0.025, 0.9])


@pytest.fixture(scope="module")
def compared():
    return replay.compare(*MARKET, repeats=5, seed=7)


def test_a_compared_run_is_a_replay_of_its_subsample(compared):
    assert compared.runs["algorithm"].unique(maintain_order=True).to_list() == list(RULES)
    frame = in_memory(MARKET.log, (7, 1, 3), 0.95)
    for rule in ("sgd", "pid"):
        expected = replayed(frame, algorithm=rule, auction="first-price")
        run = compared.runs.filter(auction="first-price", algorithm=rule, repeat=3).row(0, named=True)
        for name in ("budget", "spend", "value", "value_regret", "utility_regret"):
            assert run[name] == pytest.approx(expected.campaigns[name].sum())
        usable = expected.campaigns.join(expected.overfunded, "campaign", "anti")
        assert 0 < len(usable) < len(expected.campaigns)
        distance = np.average(usable["plan_distance"], weights=usable["budget"])
        assert run["plan_distance"] == pytest.approx(distance)
        assert run["liquid_welfare"] == pytest.approx(expected.market.liquid_welfare)
        assert run["liquid_welfare"] <= run["optimum_lower"] <= expected.market.optimal_welfare.upper
    assert len(compared.examples) == 2 * len(RULES)


def test_differences_are_scipys_paired_tests(compared):
    def figures(rule):
        return compared.runs.filter(auction="second-price", algorithm=rule)["value_regret"].to_numpy()

    pairs = compared.differences.filter(auction="second-price", measure="value_regret")
    for pair in pairs.filter(pl.col("standard_error") > 0).to_dicts():
        expected = stats.ttest_rel(figures(pair["algorithm"]), figures(pair["other"]))
        assert pair["p_value"] == pytest.approx(expected.pvalue)
        assert pair["difference"] / pair["standard_error"] == pytest.approx(expected.statistic)
    assert pairs["adjusted_p_value"].min() == pytest.approx(len(pairs) * pairs["p_value"].min())
    summary = compared.summary.filter(auction="second-price", measure="value_regret").sort("mean")
    assert summary["standard_error"].to_list() == pytest.approx(
        [stats.sem(figures(r)) for r in summary["algorithm"]]
    )
    assert summary["top"][0]
    assert not summary["top"][-1]


def test_the_study_is_a_regression_on_long_logs_built_in_memory():
    result = replay.study(
        *MARKET, algorithm=["sgd", "mu"], passes=[1, 3, 8], repeats=2, seed=2, checkpoint=False
    )
    assert len(result.fits) == 6
    expected = pl.concat(
        replayed(in_memory(MARKET.log, (2, 2, passes), 0.5, passes)).campaigns.sort("campaign")
        for passes in (1, 3, 8)
    )
    columns = ["campaign", "auctions", "budget", "value_regret", "utility_regret"]
    assert_frame_equal(
        result.points.filter(auction="second-price", algorithm="sgd")[columns], expected[columns]
    )
    for fit in result.fits.filter(auction="second-price", algorithm="sgd").to_dicts():
        used = expected.filter(pl.col(name := f"{fit['objective']}_regret") > 0)
        line = stats.linregress(used["auctions"].log(), used[name].log())
        ours = fit["slope"], fit["intercept"], fit["standard_error"]
        assert ours == pytest.approx((line.slope, line.intercept, line.stderr))
        assert (fit["points"], fit["left_out"]) == (len(used), len(expected) - len(used))
    runs = replay.compare(*MARKET, algorithm=["sgd", "mu"], repeats=2, seed=2).runs
    for row in result.welfare.to_dicts():
        own = runs.filter(auction=row["auction"], algorithm=row["algorithm"])
        for name in ("liquid_welfare", "welfare_share", "optimum_upper"):
            assert row[name] == pytest.approx(own[name].mean())


def test_small_campaigns_keep_their_bids_at_every_length():
    log = replace(MARKET.log, bid=MARKET.log.value / 2)
    large = {
        name for name, rows in zip(log.campaign_ids, log.rows_by_campaign(), strict=True) if rows >= 1000
    }
    assert 0 < len(large) < 10
    options = {"algorithm": ["sgd", "logged"], "passes": [1, 20], "repeats": 2, "checkpoint": False}
    for points in replay.study(log, MARKET.campaigns, **options).points.partition_by("passes", "algorithm"):
        assert set(points["campaign"]) == large


def test_a_campaigns_own_rule_and_a_python_bidder_stay_as_rivals():
    class Once:
        spent = 0.0

        def bid(self, value):
            return 0.0 if self.spent else 5.0

        def observe(self, spend):
            self.spent += spend

    table = MARKET.campaigns.with_columns(algorithm=pl.Series(["mu", *[None] * 9]), step_size=0.01)
    result = replay.compare(
        MARKET.log, table, algorithm=["sgd", "adaptive"], bidders={"c1": Once()}, repeats=2
    )
    for (_, rule), example in result.examples.items():
        assert example.campaigns["algorithm"].to_list() == ["mu", "custom", *[rule] * 8]
        assert example.campaigns["wins"][1] == 1
    first = result.examples["second-price", "sgd"].campaigns
    assert result.runs["spend"][0] == pytest.approx(first["spend"][2:].sum())


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    MARKET.log.to_frame().write_csv("log.csv")
    MARKET.campaigns.write_csv("budgets.csv")
    return "log.csv", "--campaigns", "budgets.csv"


def test_tuned_settings_reach_compare_and_study(pacer_command, files, tmp_path):
    some = (
        *files,
        "--algorithm",
        "sgd,adaptive",
        "--auction",
        "gsp",
        "--auction",
        "first-price",
        "--slots",
        "1,0.5",
    )
    code, said, _ = pacer_command("tune", *some, "--out", "tuned.toml", "--export", "tuned.csv")
    assert (code, "nothing to tune" in said) == (0, True)
    scale = pl.read_csv("tuned.csv")["step_scale"][0]
    for command in (["compare", "--repeats", 2], ["study", "--repeats", 2, "--passes", "1,2"]):
        assert "Settings are the defaults" in pacer_command(*command, *some)[1]
        code, said, _ = pacer_command(
            *command, *some, "--config", "tuned.toml", "--report", f"{command[0]}.html"
        )
        assert (code, "tuned, from tuned.toml" in said) == (0, True)
        assert (tmp_path / f"{command[0]}.html").stat().st_size
        printed = json.loads(pacer_command(*command, *some, "--config", "tuned.toml", "--json")[1])
        assert printed["scope"]["settings"]["gsp"] == {"sgd": {"step_scale": scale}, "adaptive": {}}
    by_hand = replay.study(
        "log.csv",
        "budgets.csv",
        algorithm="sgd",
        auction="gsp",
        slots=[1, 0.5],
        step_scale=scale,
        passes=[1, 2],
    )
    assert printed["fits"][0]["slope"] == by_hand.fits["slope"][0]


@pytest.mark.parametrize("budget", [1e-9, 1e9])
@pytest.mark.parametrize(
    "command", [["tune"], ["compare", "--repeats", 2], ["study", "--repeats", 2, "--passes", "1,2"]]
)
def test_a_market_with_no_regret_still_prints(pacer_command, files, command, budget):
    arguments = (*command, "log.csv", "--budget", budget, "--algorithm", "sgd", "--auction", "second-price")
    assert pacer_command(*arguments)[0] == 0
    assert json.loads(pacer_command(*arguments, "--json")[1])["scope"]["campaigns"] == 10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare --repeats 1", "at least 2"),
        ("compare --algorithm sgd,nope", "choose from"),
        ("compare --algorithm logged", '"bid" column'),
        ("compare --auction dutch", "No auction"),
        ("compare --slots 1,0.5", "one slot"),
        ("compare --workers 0", "at least 1"),
        ("compare --workers 2 --scheduler tcp://127.0.0.1:1", "only one way"),
        ("compare --config none.toml", "Cannot read"),
        ("compare --welfare-gap 0", "above 0"),
        ("compare --budget 1", "only one way"),
        ("compare --export log.csv", "is an input"),
        ("study --passes 1,x", "whole numbers"),
        ("study --passes 5,5", "two or more"),
        ("study --passes 0,1", "at least 1"),
        ("study --checkpoint log.csv", "not a checkpoint"),
        ("study --checkpoint no/folder", "Cannot write"),
        ("tune --seed -1", "at least 0"),
        ("tune --algorithm logged", "logged"),
        ("tune --out log.csv", "not a config"),
        ("tune --out no/tuned.toml", "Cannot write"),
    ],
)
def test_bad_input_exits_2(pacer_command, files, arguments, message):
    code, said, errors = pacer_command(*arguments.split(), *files)
    assert (code, said) == (2, "")
    assert message in errors


def test_a_log_that_cannot_be_studied_is_refused():
    with pytest.raises(replay.SettingsError, match="too few auctions"):
        replay.tune(np.ones((1, 2)), budget=1, algorithm="sgd")
    with pytest.raises(replay.SettingsError, match="min-auctions"):
        replay.compare(ragged_log(), budget=1, min_auctions=10**6)


def test_every_rule_runs_on_a_real_log(pacer_command, data):
    log = data / "ipinyou" / "1458.txt"
    options = ("--budget-fraction", 0.125, "--value-per-click", 80_000, "--repeats", 2, "--json")
    runs = pl.DataFrame(json.loads(pacer_command("compare", log, *options)[1])["runs"])
    assert set(runs["algorithm"]) == set(RULES)
    assert ((runs["spend"] > 0) & (runs["spend"] <= runs["budget"] + 1e-6)).all()
