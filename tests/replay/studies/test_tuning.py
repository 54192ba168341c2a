"""The grid search, and the config that it writes."""

import pytest

import replay
from pacer import AgentConfig, PacerError
from pacer.tuned import read_settings
from replay.studies import scoring, tuning
from replay.studies.testbed import RULES
from tests.replay.studies.test_studies import MARKET, in_memory, replayed
from tests.support.paths import FIXTURES

FIXTURE = FIXTURES / "tuned-v1.toml"


@pytest.fixture(scope="module")
def tuned():
    return replay.tune(*MARKET, auction="first-price", seed=4)


def test_it_picks_on_one_half_and_scores_on_the_other(tuned):
    def score(frame, **settings):
        campaigns = replayed(frame, auction="first-price", **settings).campaigns
        return campaigns["value"].sum() / campaigns["best_value"].sum()

    first = in_memory(MARKET.log, (4, 0, 0), 0.5)
    second = MARKET.log.to_frame().join(first, on="auction", how="anti", maintain_order="left")
    scores = {scale: score(first, step_scale=scale) for scale in tuning.GRID["step_scale"]}
    best = tuned.best.filter(algorithm="sgd").row(0, named=True)
    assert best["step_scale"] == max(scores, key=scores.get)
    assert best["tuning_score"] == pytest.approx(max(scores.values()))
    assert best["held_out_score"] == pytest.approx(score(second, step_scale=best["step_scale"]))
    assert best["default_score"] == pytest.approx(score(second))


def test_every_rule_with_a_step_gets_the_same_steps(tuned):
    for rule in set(RULES) - {"adaptive"}:
        assert set(tuned.grid.filter(algorithm=rule)["step_scale"]) == set(tuning.GRID["step_scale"])
    assert len(tuned.grid.filter(algorithm="adaptive")) == 1


def test_a_live_agent_takes_what_is_written(tuned, tmp_path):
    tuned.write(path := tmp_path / "tuned.toml")
    for rule, settings in tuned.scope.settings["first-price"].items():
        assert read_settings(path, "first-price", rule) == {"algorithm": rule, **settings}
    config = AgentConfig(budget=1, horizon=10, **read_settings(path, "first-price"))
    assert (
        config.algorithm
        == tuned.advice["algorithm"].item()
        == tuned.best.filter("chosen")["algorithm"].item()
    )


def test_a_best_at_the_edge_is_flagged(monkeypatch):
    monkeypatch.setitem(tuning.GRID, "step_scale", (1.0, 100.0, 1000.0))
    assert replay.tune(*MARKET, algorithm="sgd").best["edge"].to_list() == ["step_scale"] * 2


def test_a_tie_goes_to_the_defaults():
    best = replay.tune(MARKET.log, budget=1e9, algorithm="ogd", auction="second-price").best
    assert best["step_scale", "optimism", "edge"].row(0) == (1.0, 0.5, None)


def test_a_given_setting_is_held_and_a_warm_start_is_searched():
    grid = replay.tune(*MARKET, algorithm="sgd", step_scale=0.3, warm_start=True, max_multiplier=2).grid
    assert set(grid["step_scale"]) == {0.3}
    assert set(grid["initial_multiplier"]) == {0, 0.5, 1}


def test_version_1_still_loads():
    assert read_settings(FIXTURE) == {"algorithm": "ogd", "step_scale": 0.25, "optimism": 0.25}
    assert read_settings(FIXTURE, algorithm="adaptive") == {"algorithm": "adaptive"}
    assert read_settings(FIXTURE, "first-price")["derivative_gain"] == 0.3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "Upgrade"),
        ("version = 1", "", "version = 1"),
        ("version = 1", "version = ", "not a TOML"),
        ("optimism", "optimsm", "optimsm.*no such key"),
        ("optimism = 0.25", "optimism = 0.75", "less than or equal"),
        ("step_scale = 0.5", "step_scale = nan", "finite|greater"),
        ("step_scale = 0.5", 'step_scale = "1"', "number"),
        ('best = "ogd"', 'best = "mu"', "no settings for 'mu'"),
        ("second-price", "gsp", "no settings for 'second-price'"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, old, new, message):
    (path := tmp_path / "bad.toml").write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message) as raised:
        read_settings(path)
    assert isinstance(raised.value, PacerError)


def test_runs_that_come_to_the_same_are_scored_once(monkeypatch):
    made, values = [], scoring._values

    def record(testbed, auction, half, seed, runs, with_best):
        made.extend(runs * (half == scoring.HELD_OUT))
        return values(testbed, auction, half, seed, runs, with_best)

    monkeypatch.setattr(scoring, "_values", record)
    replay.tune(MARKET.log, budget=1e9, algorithm=["sgd", "ogd", "adaptive"], auction="second-price")
    assert [rule for rule, _ in made] == ["sgd", "ogd", "adaptive"]
