"""`pacer demo`: a day paced against the same day unpaced."""

import io
import json
import math

import numpy as np
import polars as pl
import pytest
from rich.console import Console

import replay
from pacer.rules import RULES
from replay.demo import BILL_DELAY_SECONDS, MIDNIGHT, TRAFFIC, run_demo, synthetic_day
from replay.report.demo_terminal import print_demo

SIZE = {"auctions": 20_000, "campaigns": 20}
FLAGS = ("--auctions", 20_000, "--campaigns", 20)


@pytest.fixture(scope="module")
def demo():
    return run_demo(SIZE, {}, lambda *_: None)


def test_the_day_is_the_synthetic_market_from_midnight_to_midnight():
    day, market = synthetic_day(**SIZE), replay.synthetic_market(**SIZE)
    assert day.log.to_frame().drop("time").equals(market.log.to_frame())
    assert day.campaigns["daily_budget"].to_list() == market.campaigns["budget"].to_list()
    seconds = day.log.time - MIDNIGHT.timestamp()
    assert (seconds[0], seconds[-1]) == (0, 86_399)
    assert np.bincount((seconds // 3600).astype(int)) == pytest.approx(TRAFFIC * 20_000 / 24, abs=2)


@pytest.mark.parametrize("options", [{}, {"algorithm": "throttle"}, {"auction": "first-price"}])
def test_unpaced_is_as_fast_as_possible_whatever_the_paced_rule(options):
    unpaced = run_demo(SIZE, options, lambda *_: None).unpaced
    fast = replay.run(
        *synthetic_day(**SIZE),
        pace=math.inf,
        traffic=TRAFFIC.tolist(),
        bill_delay=BILL_DELAY_SECONDS,
        auction=options.get("auction"),
    )
    assert unpaced.campaigns["budget", "spend", "value"].equals(fast.campaigns["budget", "spend", "value"])


@pytest.mark.parametrize("seed", range(3))
def test_pacing_wins_more_and_lasts_longer(pacer_command, seed):
    result = json.loads(pacer_command("demo", *FLAGS, "--seed", seed, "--json")[1])
    assert {"campaigns", "market", "seconds", "against_logged", "estimated_share"} < result.keys()
    comparison = result["comparison"]
    paced, unpaced = comparison["paced"], comparison["unpaced"]
    assert paced["value"] == pytest.approx(sum(row["value"] for row in result["campaigns"]))
    assert comparison["value_gain"] == pytest.approx(paced["value"] / unpaced["value"] - 1)
    assert comparison["tight_value_gain"] > comparison["value_gain"] > 0.02
    assert paced["ran_out_early"] < unpaced["ran_out_early"]
    assert comparison["hours"][-1]["paced"] > 2 * comparison["hours"][-1]["unpaced"]


def test_the_hours_and_the_time_of_running_out_are_the_runs_own(demo):
    tight = demo.unpaced.campaigns.drop_nulls("ran_out_at")
    assert demo.hours["unpaced"].sum() == pytest.approx(tight["spend"].sum())
    by_noon = demo.unpaced.trace.join(tight, on="campaign", how="semi").filter(pl.col("time").dt.hour() < 12)
    spent = by_noon.group_by("campaign").agg(pl.max("spend"))["spend"].sum()
    assert demo.hours["unpaced"][:12].sum() == pytest.approx(spent, rel=0.03)
    times, half = (
        demo.times[tight["ran_out_at"].to_numpy() - 1],
        demo.sides["unpaced"].half_ran_out_by.timestamp(),
    )
    assert (times < half - 1e-3).mean() < 0.5 <= (times < half + 1e-3).mean()


@pytest.mark.parametrize(("width", "encoding"), [(80, "utf-8"), (60, "utf-8"), (60, "ascii")])
def test_the_terminal_opens_with_the_comparison_and_folds_no_figure(demo, width, encoding):
    screen = io.TextIOWrapper(io.BytesIO(), encoding, "backslashreplace", write_through=True)
    print_demo(demo, Console(file=screen, width=width, highlight=False), top=5)
    out = screen.buffer.getvalue().decode(encoding)
    assert out.startswith(f"Paced against unpaced: {demo.gain('value'):+.1%} value\nThe market is synthetic")
    assert (
        out.index("00:00       06:00       12:00       18:00")
        < out.index("Badly paced")
        < out.index("welfare")
    )
    assert "\\u25" not in out
    figures = [side.value for side in demo.sides.values()] + [demo.paced.market.optimal_welfare.upper]
    assert all(f"{figure:,.2f}" in out for figure in figures)


@pytest.mark.parametrize(
    "flags",
    [
        "--auctions 1 --campaigns 1 --bidders 1",
        "--auctions 2 --campaigns 50 --top 0",
        "--auctions 30 --campaigns 3 --bidders 2 --auction gsp --slots 1,0.5",
        *(f"--auctions 300 --campaigns 8 --auction first-price --algorithm {rule}" for rule in RULES),
    ],
)
def test_any_size_rule_and_auction(pacer_command, tmp_path, flags):
    code, out, errors = pacer_command("demo", *flags.split(), "--export", tmp_path / "out.csv")
    assert (code, out.startswith("Paced against unpaced"), "warning" in errors) == (0, True, False)
    assert ("learn their first-price bids" in out) == ("first-price" in flags and "throttle" not in flags)
    comparison = json.loads(pacer_command("demo", *flags.split(), "--json")[1])["comparison"]
    assert pl.read_csv(tmp_path / "out.comparison.csv")["run", "value"].rows() == [
        (run, comparison[run]["value"]) for run in ("paced", "unpaced")
    ]
