"""The questions that an analyst asks of a replay."""

import json
import random
import re
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import replay
from pacer import Recorder, SharedFleet
from tests.support.markets import START, T0

VALUE, PRICE = np.random.default_rng(0).lognormal(0, 0.5, (2, 4000))
LOG = pl.DataFrame({"value": VALUE, "market_price": PRICE, "click": VALUE > 1}).with_row_index("auction")
LOG = LOG.with_columns(campaign=pl.lit("c"), time=T0 + 20.0 * pl.col("auction"))
WITH_BIDS = LOG.with_columns(bid="value")


@pytest.mark.parametrize(
    ("log", "options", "trouble", "reason"),
    [
        (LOG, {"algorithm": "adaptive"}, None, None),
        (LOG, {"budget": 1e5}, None, "supply"),
        (LOG, {"budget": 4000, "initial_multiplier": 50, "step_scale": 0.01}, "under", "too_low"),
        (LOG.with_columns(pl.col("market_price") * 5), {}, None, "outbid"),
        (LOG, {"min_return_on_spend": 5}, "under", "limit"),
        (LOG, {"initial_multiplier": 50, "step_scale": 0.01}, "under", "too_low"),
        (LOG, {"bill_delay": 10, "hold_seconds": 86_400}, "under", "holds"),
        (LOG, {"step_scale": 0.001}, "early", "too_high"),
        (LOG, {"max_multiplier": 0.1}, "early", "max_multiplier"),
        (WITH_BIDS, {"algorithm": "logged"}, "early", "own_bids"),
        (LOG, {"bill_delay": 20_000, "max_multiplier": 0}, "over", "late_bills"),
        (
            LOG.with_columns(pl.col("value") * (pl.col("auction") > 1000)),
            {"algorithm": "adaptive"},
            "uneven",
            "market",
        ),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_each_trouble_gets_its_reason(log, options, trouble, reason):
    assert replay.run(log, **{"budget": 300} | options).campaigns["trouble", "reason"].row(0) == (
        trouble,
        reason,
    )


@pytest.fixture
def three(tmp_path):
    """One campaign is paced well, one runs out early, and one has far too much money."""
    names = ["good", "hasty", "[bold]rich\x1b"]
    rows = [
        LOG.with_columns(pl.col("auction") + len(LOG) * at, campaign=pl.lit(name))
        for at, name in enumerate(names)
    ]
    pl.concat(rows).drop("time").write_csv(log := tmp_path / "log.csv")
    table = {"campaign": names, "budget": [300, 300, 100_000], "algorithm": ["adaptive", "sgd", "sgd"]}
    pl.DataFrame(table | {"max_multiplier": [None, 0.1, None]}).write_csv(
        campaigns := tmp_path / "campaigns.csv"
    )
    return log, campaigns


def test_a_budget_too_large_to_use_is_set_apart(three):
    result = replay.run(*three)
    assert result.troubled["campaign"].to_list() == ["hasty"]
    assert result.overfunded["campaign", "reason", "trouble", "trouble_from"].rows() == [
        ("[bold]rich\x1b", "supply", None, None)
    ]
    assert result.spent_share == pytest.approx(result.campaigns["spend"][:2].sum() / 600)
    assert result.tables()["market"]["spent_share"].item() == result.to_dict()["spent_share"] > 0.99
    assert result.to_dict()["overfunded"] == ["[bold]rich\x1b"]
    assert "Badly paced: 1 of 3. More budget than they can use: 1." in result._repr_html_()


def test_the_terminal_sets_it_apart(three, pacer_command):
    out = pacer_command("replay", three[0], "--campaigns", three[1])[1]
    badly_paced, _, rest = out.partition("More budget than they can use: 1 of 3")
    assert ("Badly paced: 1 ran out early\n" in badly_paced, "rich" in badly_paced) == (True, False)
    assert r"supply ([bold]rich\x1b)" in rest
    assert re.search(r"spent +(99|100)\.\d% +of the budgets that can be used", rest)


def test_a_comparison_sets_it_apart():
    result = replay.compare(LOG, budget=1e5, algorithm=["sgd"], auction=["second-price"], repeats=2)
    (example,) = result.examples.values()
    assert result.runs["plan_distance"].to_list() == [0, 0]
    assert (len(example.troubled), len(example.overfunded), example.spent_share) == (0, 1, None)


def test_when_is_a_time_on_the_clock():
    log = LOG.with_columns(pl.col("value") * (pl.col("auction") < 2000))
    result = replay.run(log, budget=300, clock=True, timezone="Asia/Tokyo")
    began = result.troubled["trouble_time"][0]
    assert abs(began - START - timedelta(seconds=0.55 * 80_000)) < timedelta(hours=1)
    assert result.trace["time"][-1].timestamp() == LOG["time"][-1]
    assert result.to_pandas("trace")["time"].iloc[-1] == result.trace["time"][-1]
    assert json.loads(json.dumps(result.to_dict()))["campaigns"][0]["trouble_time"].endswith("+09:00")


def test_the_underspenders_of_adwords_are_named_before_the_spenders(data, pacer_command):
    inputs = data / "adwords" / "log.csv", data / "adwords" / "campaigns.csv"
    starved = replay.run(*inputs).campaigns.filter(pl.col("spend") < pl.col("budget") / 2)["campaign"]
    out = pacer_command("replay", inputs[0], "--campaigns", inputs[1], "--top", 0)[1]
    named = re.findall(r"^(?:supply|outbid) \((.*)\):", out.partition("of best")[0], re.MULTILINE)
    assert set() < set(starved) <= set(", ".join(named).split(", "))


def test_the_gain_on_the_logged_bids():
    ours, theirs = (replay.run(WITH_BIDS, budget=300, algorithm=rule) for rule in ("adaptive", "logged"))
    (value, spend, clicks), (old_value, old_spend, old_clicks) = (
        result.campaigns["value", "spend", "clicks"].row(0) for result in (ours, theirs)
    )
    gains = ours.against_logged
    assert (gains["value"], gains["clicks"]) == pytest.approx(
        (value / old_value - 1, clicks / old_clicks - 1)
    )
    assert gains["cost_per_click"] == pytest.approx(spend / clicks / (old_spend / old_clicks) - 1)
    assert (gains["value"] > 0.2, theirs.against_logged) == (True, None)


def test_compare_judges_by_value_and_calls_a_tie_a_tie(pacer_command, tmp_path):
    WITH_BIDS.write_csv(log := tmp_path / "log.csv")
    command = "compare", log, "--auction", "second-price", "--repeats", 3, "--budget", 300, "--clock"
    out = pacer_command(*command, "--algorithm", "logged,sgd,adaptive", "--bill-delay", 30)[1]
    assert "Most value: a tie: sgd, adaptive." in out  # on a flight they are one rule
    gains = replay.compare(WITH_BIDS, budget=300, algorithm=["logged", "adaptive"], repeats=2).against_logged
    assert gains.filter(algorithm="logged")["value"].to_list() == [0, 0]
    assert gains.filter(algorithm="adaptive")["value"].min() > 0.1


@pytest.mark.parametrize("auction", ["second-price", "first-price", "gsp"])
def test_the_curve_is_what_other_budgets_would_buy(auction):
    result = replay.run(LOG, budget=200, auction=auction)
    for budget, value in result.curves["budget", "value"].rows():
        assert value == pytest.approx(
            replay.run(LOG, budget=budget, auction=auction).campaigns["best_value"][0], rel=0.02
        )
    if auction == "second-price":
        row = result.campaigns.row(0, named=True)
        assert row["marginal_return"] == pytest.approx(1 + row["best_multiplier"], rel=0.03)


def test_ties_are_explained(pacer_command, tmp_path):
    LOG.with_columns(value=2.0, market_price=1.0).write_csv(log := tmp_path / "log.csv")
    assert "Many auctions tie" in pacer_command("replay", log, "--budget", 300)[1]
    assert replay.run(log, budget=300).curves.filter(scale=1.2)["value"][0] == pytest.approx(720)


def test_the_papers_start_is_in_proportion_to_one_over_the_target():
    log = {"auction": [1, 2, 3], "campaign": list("abc"), "value": [0] * 3}
    table = {"campaign": list("abc"), "budget": [1, 2, 4]}
    found = replay.run(log, table, paper_start=3, step_size=1e-12).campaigns["multiplier"]
    assert found.to_list() == pytest.approx([6, 3, 1.5])


def test_a_notebook_gets_a_short_table_in_which_names_stay_text():
    html = replay.run(LOG.with_columns(campaign=pl.lit("<b>x")), budget=300, step_scale=0.001)._repr_html_()
    assert ("Badly paced: 1 of 1" in html, "&lt;b&gt;x" in html, "<b>x" in html) == (True, True, False)


@pytest.mark.parametrize(
    "command", ["replay", "compare --repeats 2", "tune --algorithm ogd", "study --passes 1,2 --repeats 2"]
)
def test_tables_fit_eighty_columns_with_no_figure_folded(pacer_command, tmp_path, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "80"), monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    frame = replay.synthetic_market(1500, 6, 3).log.to_frame().with_columns(pl.col("value") * 1e4)
    frame.with_columns(bid="value").write_csv(log := tmp_path / "log.csv")
    code, out, _ = pacer_command(*command.split(), log, "--budget", 1e6, "--min-auctions", 0)
    tables = [block.partition("──\n") for block in out.split("\n\n") if "──" in block]
    assert (code, max(len(head.splitlines()[-1]) + 2 for head, *_ in tables) <= 80) == (0, True)
    assert not [line for *_, body in tables for line in body.splitlines() if line.startswith(" ")]


def test_simulate_takes_a_config(pacer_command, tmp_path):
    LOG.write_csv(log := tmp_path / "log.csv")
    (config := tmp_path / "tuned.toml").write_text(
        'version = 1\n[auctions.second-price]\nbest = "throttle"\n[auctions.second-price.rules.throttle]\n'
    )
    tuned, named = (
        pacer_command("simulate", log, "--budget", 300, *option)
        for option in (("--config", config), ("--algorithm", "throttle"))
    )
    assert tuned == named != pacer_command("simulate", log, "--budget", 300)


@pytest.mark.filterwarnings("ignore::replay.ReplayWarning")
def test_serve_record_replay_tune_apply_and_serve_better(tmp_path, pacer_command, monkeypatch):
    # A worker's number is drawn by the system, and decides which auctions `throttle` enters.
    monkeypatch.setattr("os.urandom", random.Random(0).randbytes)
    url, names = f"sqlite:///{tmp_path}/budgets.db", ["=shoes", "hats"]
    # The commands go by the system clock, and a store's days never go back. So the service runs in the future.
    start = START.replace(year=datetime.now().year + 1)
    table = {
        "campaign": names,
        "daily_budget": [60, 30],
        "start": [str(start.date())] * 2,
        "algorithm": ["throttle"] * 2,
    }
    replay.apply(url, table)

    def serve(day):
        draw, won = random.Random(day), 0.0
        with SharedFleet(url, follow=True, background=False) as fleet, Recorder(fleet, tmp_path / str(day)):
            for turn in range(3000):
                now, price = start.timestamp() + 86_400 * (day + turn / 3000), draw.random()
                values = [draw.random() for _ in names]
                best = fleet.prices(fleet.handles(names), values, now=now).argmax()
                if (
                    hold := fleet.reserve(fleet.handles(names)[best], values[best], now=now)
                ) and hold.price >= price:
                    fleet[names[best]].settle(hold.id, price, now=now + 10)
                    won += values[best]
                if turn % 10 == 0:
                    fleet.sync()
            return won, sum(agent.daily_spend()[start.date() + timedelta(day)] for agent in fleet.values())

    before, spent = serve(0)
    pl.DataFrame(table).drop("algorithm").write_csv(tmp_path / "budgets.csv")
    inputs = (
        tmp_path / "0",
        "--campaigns",
        tmp_path / "budgets.csv",
        "--bill-delay",
        10,
        "--auction",
        "second-price",
    )
    replayed = json.loads(pacer_command("replay", *inputs, "--json")[1])
    assert sum(row["logged_spend"] for row in replayed["campaigns"]) == pytest.approx(spent, rel=0.01)
    settings = tmp_path / "settings.csv"
    assert pacer_command("tune", *inputs, "--algorithm", "throttle,sgd", "--settings", settings)[0] == 0
    assert "Changed 2 campaigns" in pacer_command("apply", url, settings)[1]
    after, spent = serve(1)
    assert (after / before > 1.2, spent <= 90) == (True, True)
    assert after / before == pytest.approx(1 + replayed["against_logged"]["value"], rel=0.1)
