"""Results do not depend on where the runs happen, on lost workers, or on interruptions."""

import json
import os
import signal
import socket
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import pytest

import replay
from pacer import PacerError, rules
from replay.studies import checkpoint, regret_rate
from replay.studies.checkpoint import Checkpoint
from tests.support.paths import FIXTURES

MARKET = replay.synthetic_market(3000, 10, 4, seed=1)
RULES = {"algorithm": ["sgd", "throttle"]}
STUDY = RULES | {"passes": [1, 2, 5], "repeats": 3}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "pacer" / "studies"


def tables(result):
    return {name: frame.rows() for name, frame in result.tables().items()}


def all_three(**where):
    return [
        tables(replay.tune(*MARKET, **RULES, **where)),
        tables(replay.compare(*MARKET, **RULES, repeats=3, **where)),
        tables(replay.study(*MARKET, **STUDY, checkpoint=False, **where)),
    ]


@pytest.fixture(scope="module")
def alone():
    return all_three(workers=1)


def test_threads_and_processes_agree_with_one_worker(alone):
    assert all_three(workers=5) == alone
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert all_three(executor=pool) == alone


class Counted:
    """A log that counts how often this process sends it."""

    sent = 0

    def __init__(self, log):
        self.log, self.campaign_ids, self.auctions = log, log.campaign_ids, log.auctions
        self.has_bids, self.logged_spend = False, None

    def rows_by_campaign(self):
        return self.log.rows_by_campaign()

    def batches(self):
        return self.log.batches()

    def __reduce__(self):
        Counted.sent += 1
        return replace, (self.log,)


def test_a_dask_cluster_gets_the_log_once_and_survives_a_killed_worker(alone):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        assert all_three(scheduler=cluster.scheduler_address) == alone
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(stage, done):
            if done and victims and any(client.processing().values()):
                os.kill(victims.pop(), signal.SIGKILL)

        longer = RULES | {"passes": [1, 100, 200], "repeats": 10, "checkpoint": False}
        result = replay.study(
            Counted(MARKET.log),
            MARKET.campaigns,
            **longer,
            scheduler=cluster.scheduler_address,
            progress=kill_one,
        )
        assert not victims
        assert Counted.sent == 1
        assert tables(result) == tables(replay.study(*MARKET, **longer))
        assert not [name for name in cluster.scheduler.worker_plugins if name.startswith("pacer")]


def test_an_absent_scheduler_is_a_clear_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("replay.studies.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(PacerError, match="Cannot reach"):
            replay.compare(*MARKET, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def interrupt(**options):
    def press_ctrl_c(stage, done):
        if done > 0.4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        replay.study(*MARKET, **STUDY, progress=press_ctrl_c, **options)


def test_an_interrupted_study_resumes_unasked_and_leaves_nothing(alone, cache, monkeypatch):
    interrupt()
    assert replay.study(*MARKET, **STUDY, seed=1).resumed == 0
    ran, run_tasks = [], regret_rate.run_tasks
    monkeypatch.setattr(
        regret_rate,
        "run_tasks",
        lambda submit, tasks, *rest: (
            ran.extend(name for task in tasks.values() for name in task.arguments[0])
            or run_tasks(submit, tasks, *rest)
        ),
    )
    result = replay.study(*MARKET, **STUDY)
    assert 0 < result.resumed == 18 - len(ran) < 18
    assert tables(result) == alone[2]
    assert not list(cache.iterdir())


def test_results_are_saved_as_they_come(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SAVE_SECONDS", 0)
    Checkpoint(tmp_path / "saved", "a").record("task", [0.1])
    assert Checkpoint(tmp_path / "saved", "a").results == {"task": [0.1]}


def test_a_damaged_automatic_checkpoint_is_set_aside_aloud(alone, cache):
    interrupt()
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.warns(replay.ReplayWarning, match="damaged"):
        result = replay.study(*MARKET, **STUDY)
    assert (result.resumed, tables(result)) == (0, alone[2])


def test_an_unwritable_cache_does_not_stop_a_study(alone, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SAVE_SECONDS", 0)
    (tmp_path / "cache").touch()
    with pytest.warns(replay.ReplayWarning, match="not saved"):
        assert tables(replay.study(*MARKET, **STUDY)) == alone[2]


def test_abandoned_checkpoints_are_cleared(cache):
    interrupt()
    (path,) = cache.iterdir()
    os.utime(path, (0, 0))
    Checkpoint.in_cache("another")
    assert not path.exists()


def test_a_named_checkpoint_serves_only_its_own_study(alone, tmp_path):
    interrupt(checkpoint=(path := tmp_path / "mine"))
    saved, value = path.read_bytes(), MARKET.log.value.copy()
    value[-1] += 1e-9
    for log, change in [
        (replace(MARKET.log, value=value), {}),
        (MARKET.log, {"step_scale": 2}),
        (MARKET.log, {"seed": 1}),
    ]:
        with pytest.raises(replay.SettingsError, match="another log, other settings"):
            replay.study(log, MARKET.campaigns, **STUDY, **change, checkpoint=path)
    assert path.read_bytes() == saved
    assert tables(replay.study(*MARKET, **STUDY, checkpoint=path)) == alone[2]
    assert replay.study(*MARKET, **STUDY, checkpoint=path).resumed == 18


def test_version_1_still_loads_and_a_newer_or_altered_file_does_not(tmp_path):
    stored = (FIXTURES / "study-v1.checkpoint").read_text()
    (path := tmp_path / "copy").write_text(stored)
    with pytest.warns(replay.ReplayWarning, match="another release"):
        saved = Checkpoint(path, "e" * 64, still_hold=bool)
    assert saved.results["second-price sgd 2"]["value_regret"] == [0.25, -1e-9]
    for old, new, message in [('"version": 1', '"version": 99', "version"), ("0.25", "0.26", "damaged")]:
        path.write_text(stored.replace(old, new))
        with pytest.raises(replay.SettingsError, match=message):
            Checkpoint(path, "f" * 64)


def test_ctrl_c_ends_the_command_cleanly(pacer_command, tmp_path, cache, monkeypatch):
    record = Checkpoint.record

    def record_and_signal(*arguments):
        record(*arguments)
        signal.raise_signal(signal.SIGINT)

    MARKET.log.to_frame().write_csv(log := tmp_path / "log.csv")
    monkeypatch.setattr(Checkpoint, "record", record_and_signal)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        ended = pacer_command("study", log, "--budget", 100, "--passes", "1,2")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert ended == (130, "", "Interrupted. Run the same command to resume.\n")
    assert len(list(cache.iterdir())) == 1


def test_runs_that_other_code_saved_are_kept_only_if_they_come_out_the_same(alone, tmp_path, monkeypatch):
    replay.study(*MARKET, **STUDY, checkpoint=(path := tmp_path / "mine"))
    monkeypatch.setattr(checkpoint, "code_fingerprint", lambda: "newer")
    with monkeypatch.context() as patch:
        patch.setitem(
            rules.RULES, STUDY["algorithm"][-1], rules.RULES[STUDY["algorithm"][-1]]._replace(gain=3.0)
        )
        with pytest.raises(replay.SettingsError, match="other results"):
            replay.study(*MARKET, **STUDY, checkpoint=path)
    with pytest.warns(replay.ReplayWarning, match="another release"):
        resumed = replay.study(*MARKET, **STUDY, checkpoint=path)
    assert (resumed.resumed, tables(resumed)) == (18, alone[2])
    assert replay.study(*MARKET, **STUDY, checkpoint=path).resumed == 18  # and now with no warning


@pytest.mark.parametrize(
    "module", ["pacer._agent.setup", "pacer.rules", "replay.engine._lanes", "replay.engine._scalar"]
)
def test_the_fingerprint_covers_the_modules_that_hold_the_rules(module, monkeypatch):
    read, changed = Path.read_bytes, sys.modules[module].__file__
    before = checkpoint.code_fingerprint.__wrapped__()
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"x" * (str(path) == changed))
    assert checkpoint.code_fingerprint.__wrapped__() != before


@pytest.mark.filterwarnings("ignore:.*another release")
def test_version_2_resumes(tmp_path):
    (tmp_path / "copy").write_bytes((FIXTURES / "study-v2.checkpoint").read_bytes())
    stored = json.loads((tmp_path / "copy").read_text().splitlines()[0])
    assert len(Checkpoint(tmp_path / "copy", stored["study"], still_hold=bool).results) == 12


def test_a_checkpoint_serves_only_its_own_feedback(tmp_path):
    """Release f233b7b wrote the same fingerprint for every feedback, and such a file is checked by a sample."""

    def study(name, feedback):
        options = {"algorithm": "sgd+value", "passes": [1, 2], "repeats": 2, "feedback": feedback}
        return replay.study(*MARKET, **options, checkpoint=tmp_path / name)

    study("all", "all"), study("none", "none")
    for name, feedback in [("all", "none"), ("none", "all"), ("none", "wins")]:
        with pytest.raises(replay.SettingsError, match="other settings"):
            study(name, feedback)
    assert study("none", "none").resumed == 4
    header, body = (tmp_path / "none").read_text().splitlines()
    shared = json.loads((tmp_path / "all").read_text().splitlines()[0])["study"]
    (tmp_path / "old").write_text(f"{json.dumps(json.loads(header) | {'study': shared})}\n{body}\n")
    with pytest.warns(replay.ReplayWarning, match="another release"):
        assert study("old", "none").resumed == 4
