"""The replay loop: against reading its two largest arrays once, against rlbidder, and as the market grows."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np
import pytest

import replay
from pacer.rules import GRID
from replay import synthetic_market
from replay.auction import Auction
from replay.engine._horizon import Engine
from replay.engine._lanes import vector_paths
from replay.engine.simulation import simulate
from replay.engine.timing import Timing
from replay.logs.campaign_reader import read_campaigns
from replay.markets import market_of
from replay.preparation import Funding, prepare
from replay.studies.testbed import open_testbed
from tests.support.markets import T0
from tests.support.paths import ROOT


def setup_of(market, kind="second-price", **settings):
    return prepare(market.log, Auction.parse(kind), read_campaigns(market.campaigns), Funding(), settings, 0)


def two_sums(log):
    return lambda: (np.sum(log.value), np.sum(log.campaign))


@pytest.fixture(scope="module")
def dense():
    return synthetic_market(500_000, 48, 48)


@pytest.mark.parametrize("path", vector_paths())
@pytest.mark.parametrize("kind", ["second-price", "first-price", "gsp"])
def test_48_campaigns(ratio, dense, kind, path, monkeypatch):
    monkeypatch.setenv("PACER_VECTOR_PATH", path)
    setup = setup_of(dense, kind)
    ratio(lambda: simulate(setup, 200), two_sums(dense.log), target=None if path == "portable" else 3)


@pytest.mark.parametrize("rule", ["ogd", "omd", "oftrl", "adam", "mu", "pid", "throttle", "adaptive"])
def test_48_campaigns_by_rule(ratio, dense, rule):
    setup = setup_of(dense, algorithm=rule)
    ratio(lambda: simulate(setup, 200), two_sums(dense.log), rounds=5)


@pytest.fixture(scope="module")
def sparse():
    return synthetic_market(2_400_000, 1000, 8)


def test_8_of_1000_campaigns(ratio, sparse):
    setup = setup_of(sparse)
    ratio(lambda: simulate(setup, 200), two_sums(sparse.log), target=6)


def test_8_of_1000_campaigns_bare(ratio, sparse):
    """Where that time goes: the same, with no trace, and writing to memory that has been touched before."""
    setup, shape = setup_of(sparse), (sparse.log.auctions, 2)
    arguments = (sparse.log._columns, 0, sparse.log.auctions, np.ones(shape), np.ones(shape, np.int32))

    def engine():
        return (Engine(setup.configs, setup.auction, vector_paths()[-1], setup.keeps_bids),)

    ratio(lambda engine: engine.run(*arguments), two_sums(sparse.log), prepare=engine)


@pytest.fixture(scope="module")
def rlbidder(dense, tmp_path_factory):
    if "RLBIDDER_PYTHON" not in os.environ:
        pytest.skip("run `make bench-peer` to compare with rlbidder")
    path = tmp_path_factory.mktemp("peer") / "market.npz"
    np.savez(path, values=dense.log.value.reshape(-1, 48), budgets=dense.campaigns["budget"].to_numpy())
    command = [os.environ["RLBIDDER_PYTHON"], Path(__file__).with_name("rlbidder_driver.py"), path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as peer:

        def run():
            print(file=peer.stdin, flush=True)
            assert float(peer.stdout.readline()) > 0.1, "it must spend, or it has run no auctions"

        assert peer.stdout.readline() == "ready\n"
        yield run
    path.unlink()


@pytest.mark.parametrize(
    ("shape", "kind", "target"),
    [
        ("dense", "gsp", 1 / 50),
        ("dense", "second-price", 1 / 100),
        ("sparse", "second-price", None),
        ("day", "second-price", None),
    ],
)
def test_against_rlbidder(ratio, note, benchmark, request, dense, rlbidder, shape, kind, target):
    """rlbidder has every campaign in every auction, so it always runs the dense log. The rates are in bids."""
    market = request.getfixturevalue("sparse" if shape == "day" else shape)
    setup = setup_of(market, kind)
    if shape == "day":
        setup = on_the_clock(request.getfixturevalue("day"), market.campaigns)
    ratio(lambda: simulate(setup, 200), rlbidder, target=target, rounds=5)
    ours = market.log.rows / benchmark.stats["median"]
    theirs = dense.log.rows * benchmark.extra_info["ratio"] / benchmark.stats["median"]
    note(f"{ours / theirs:.0f} times rlbidder's {theirs / 1e6:.1f} million bids a second")


@pytest.mark.parametrize(
    ("auctions", "campaigns", "bidders"),
    [
        *((8_000_000 // bidders, 1000, bidders) for bidders in (2, 8, 32, 128)),
        *((1_000_000, campaigns, 8) for campaigns in (100, 10_000, 100_000, 1_000_000)),
        *((auctions, 1000, 8) for auctions in (100_000, 10_000_000)),
    ],
)
def test_growth(note, auctions, campaigns, bidders):
    market = synthetic_market(auctions, campaigns, bidders)
    setup = setup_of(market)
    loop = min(simulate(setup, 1).seconds for _ in range(3))
    started = perf_counter()
    two_sums(market.log)()
    sums = perf_counter() - started
    note(f"{loop / sums:6.2f}x  ({loop / market.log.rows * 1e9:.1f} ns a bid)")


def test_setting_up_a_million_campaigns(note):
    if "PACER_RELEASE" not in os.environ:
        pytest.skip("`make bench` builds the release that this compares with")

    def seconds(tree):
        command = [sys.executable, Path(__file__).with_name("setup_driver.py")]
        return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tree)}))

    ours, theirs = np.median(
        [(seconds(ROOT), seconds(os.environ["PACER_RELEASE"])) for _ in range(3)], axis=0
    )
    note(f"{ours / theirs:6.3f}x  ({ours:.1f} against {theirs:.1f} s)  target 0.1")


def test_8_of_1000_with_adaptive(ratio, sparse):
    plain, adaptive = setup_of(sparse), setup_of(sparse, algorithm="adaptive")
    ratio(lambda: simulate(adaptive, 200), lambda: simulate(plain, 200), target=1.5, rounds=7)


@pytest.fixture(scope="module")
def day(sparse):
    """The auctions fill a day."""
    return replace(sparse.log, time=T0 + np.linspace(0, 86_399, sparse.log.auctions))


def on_the_clock(log, campaigns, fleet=False):
    market = market_of(log, "second-price", None, "estimate", 0, fleet=fleet)
    return prepare(*market, read_campaigns(campaigns), Funding(), {}, 0, Timing(clock=True, bill_delay=30))


@pytest.mark.parametrize(("threads", "target"), [(2, 5), (1, None)])
def test_8_of_1000_on_clock_time(ratio, sparse, day, threads, target):
    plain, timed = setup_of(sparse), replace(on_the_clock(day, sparse.campaigns), threads=threads)
    ratio(lambda: simulate(timed, 200), lambda: simulate(plain, 200), target=target)


@pytest.mark.parametrize(("threads", "target"), [(2, 4), (1, None)])
def test_8_of_1000_as_a_fleet(ratio, sparse, day, threads, target):
    """A fleet's campaigns do not set each other's prices, so an outside bid does: the second value, give or take."""
    second = np.sort(day.value.reshape(-1, 8))[:, -2]
    log = replace(day, market_price=second * np.random.default_rng(0).lognormal(0, 0.5, day.auctions))
    plain, fleet = setup_of(sparse), replace(on_the_clock(log, sparse.campaigns, fleet=True), threads=threads)
    ratio(lambda: simulate(fleet, 200), lambda: simulate(plain, 200), target=target)


@pytest.mark.parametrize("warm_start", [False, True])
def test_8_of_1000_a_candidate_in_tune_on_clock_time(ratio, sparse, day, warm_start):
    """All of `tune`, against as many whole replays as it has candidates. Each side has both cores."""
    timed = on_the_clock(day, sparse.campaigns)
    candidates = len(GRID["step_scale"]) * (len(GRID["initial_multiplier"]) if warm_start else 1)
    options = {"algorithm": "sgd", "auction": "second-price", "bill_delay": 30, "warm_start": warm_start}

    def replays():
        for _ in range(candidates):
            simulate(timed, 200)

    ratio(
        lambda: replay.tune(day, sparse.campaigns, **options),
        replays,
        target=0.7,
        rounds=1 if warm_start else 3,
    )


def test_8_of_1000_one_candidate_in_tune(ratio, sparse):
    """All of `tune` on one core, against as many plain loops over the same rows as it has candidates."""
    testbed = open_testbed(sparse.log, read_campaigns(sparse.campaigns), ["second-price"], ["sgd"], 0)
    half = testbed.sample("second-price", (0,), (0.0, 0.5))
    plain = replace(testbed.setup("second-price", "sgd", {}, half), log=HeldLog(half))

    def tune():
        return replay.tune(*sparse, algorithm="sgd", auction="second-price", warm_start=True, workers=1)

    runs = len(GRID["step_scale"]) * len(GRID["initial_multiplier"])
    ratio(tune, lambda: [simulate(plain, 1) for _ in range(runs)], target=2, rounds=2)


class HeldLog:
    """A sample that is drawn once, so that the yardstick is the loop alone."""

    def __init__(self, sample):
        self.auctions, held = sample.auctions, list(sample.batches())
        self.batches = lambda: iter(held)
