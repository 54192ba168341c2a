"""This tree against a real build of each release. `make upgrade` builds those, and runs these."""

import json
import os
import pickle
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
from structlog.testing import capture_logs

import replay
from pacer import Settlement, SharedAgent
from pacer.shared.migrations import VERSION
from tests.pacer.shared.test_shared import summary
from tests.pacer.test_snapshots import assert_goes_on_as
from tests.support import script
from tests.support.markets import T0

RELEASES = os.environ.get("PACER_RELEASES", "").split()
pytestmark = pytest.mark.skipif(not RELEASES, reason="run by `make upgrade`")


@pytest.fixture(params=RELEASES or [""], ids=lambda folder: Path(folder).name)
def released(request):
    return partial(running, request.param)


@contextmanager
def running(release, *arguments):
    """Runs `script.py` on the release, and gives a function that sends it a line, if any, and reads an answer."""
    # Without -S, this tree's editable install would supply any module that the release lacks.
    paths = os.pathsep.join([release, *(path for path in sys.path if path.endswith("site-packages"))])
    command = [sys.executable, "-S", "-P", script.__file__, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, **pipes) as process:

        def ask(*line):
            if line:
                print(json.dumps(line), file=process.stdin, flush=True)
            return json.loads(next(said for said in process.stdout if said.startswith("answer "))[7:])

        try:
            yield ask
        finally:
            process.kill()


def test_replays_give_the_same_bits(released):
    with released("replays") as answer:
        assert json.loads(json.dumps(script.replays())) == answer()


def test_its_pickles_go_on(released, tmp_path):
    with released("write_pickle", tmp_path / "pickle") as answer:
        expected = answer()
    assert_goes_on_as(pickle.loads((tmp_path / "pickle").read_bytes()), expected)


def test_its_checkpoint_resumes(released, tmp_path):
    with released("study", tmp_path / "saved") as answer:
        _, points = answer()
    with pytest.warns(replay.ReplayWarning, match="another release"):
        assert script.study(tmp_path / "saved") == (12, [tuple(point) for point in points])


def test_in_a_rolling_upgrade_the_old_worker_stops_and_nothing_is_spent_twice(released, url, pacer_command):
    def old_spends_all():
        won = []
        while hold := old("reserve", 0.125, T0):
            won.append(hold)
            old("settle", *hold, T0)
        return won

    with released("worker", url) as old:
        open_hold = old("reserve", 0.25, T0)
        reported = old_spends_all()
        assert old("sync") is None
        assert (summary(url)["workers"][0]["state"], old("sync")) == ("live", None)  # a look changes nothing

        with capture_logs() as events, SharedAgent(url, "c", background=False) as new:
            unreported = old_spends_all()
            assert f"format version {VERSION}, and this release reads up to" in old("sync")
            assert (bool(unreported), old_spends_all()) == (True, [])
            assert new.settle(*reported[0], now=T0) is Settlement.REPEATED
            assert new.settle(*open_hold, now=T0) is Settlement.BOOKED
            won = sum(price for _, price in [open_hold, *reported, *unreported])
            for _ in range(100):
                while hold := new.reserve(1.0, now=T0):
                    won += hold.price
                    new.settle(hold.id, hold.price, now=T0)
                new.sync()
    assert "store_upgraded" in [event["event"] for event in events]
    assert 100 - 1e-6 < won <= 100

    (outdated,) = summary(url)["workers"]
    spent = sum(price for _, price in unreported)
    reclaim = ("reclaim", url, "--campaign", "c", "--worker", outdated["worker"], "--spent", spent, "--force")
    assert (outdated["state"], pacer_command(*reclaim)[0]) == ("outdated", 0)
    assert (summary(url)["spent"], summary(url)["leased"]) == (pytest.approx(won, abs=1e-9), 0)


def test_an_old_worker_that_closed_first_leaves_nothing_behind(released, url):
    with released("worker", url) as old:
        old("settle", *old("reserve", 0.5, T0), T0)
        old("close")
    with SharedAgent(url, "c", background=False) as new:
        assert new.remaining == 99.5
    assert (summary(url)["leased"], summary(url)["workers"]) == (0, [])


def test_an_old_workers_bills_for_another_survive_the_upgrade(released, url):
    """They wait in its record, which is brought up to date only when it is next used."""
    with released("worker", url) as owner, released("worker", url) as other:
        billed, lost, still_open = (owner("reserve", 0.25, T0) for _ in range(3))
        owner("sync")
        assert (other("settle", *billed, T0), other("release", lost[0], T0), other("close")) == (
            "BOOKED",
            False,
            None,
        )
        before = summary(url)
        with SharedAgent(url, "c", background=False) as new:
            assert [new.settle(*hold, now=T0) for hold in (billed, still_open)] == [
                Settlement.REPEATED,
                Settlement.BOOKED,
            ]
    assert (summary(url)["spent"], summary(url)["leased"]) == (0.5, before["leased"] - 0.25)
