"""Reading and replaying as many auctions as the paper's data has, and ten times that."""

import json
import subprocess
import sys
from datetime import UTC, datetime
from statistics import median

import numpy as np
import polars as pl
import pytest

import replay
from pacer import Fleet, Recorder

AUCTIONS, CAMPAIGNS, BIDDERS = 2_400_000, 1000, 8
RECORDINGS, CANDIDATES = 3000, 3

# ru_maxrss would not do: a child starts with its parent's peak.
REPLAY = """
import json, re, sys, time, replay
started = time.perf_counter()
result = replay.run(*sys.argv[1:])
seconds = time.perf_counter() - started
peak = int(re.search(r"VmHWM:\\s*(\\d+) kB", open("/proc/self/status").read())[1]) * 1024
print(json.dumps({"seconds": seconds, "peak": peak, "auctions": result.market.auctions, **vars(result.seconds)}))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reading")
    market = replay.synthetic_market(AUCTIONS, CAMPAIGNS, BIDDERS)
    rows = market.log.to_frame()
    rows.write_csv(folder / "log.csv")
    rows.write_parquet(folder / "log.parquet")
    market.campaigns.write_csv(folder / "campaigns.csv")
    del market, rows
    yield folder
    for path in folder.iterdir():
        path.unlink()


def test_load_csv_against_polars(folder, ratio):
    log = folder / "log.csv"
    ratio(lambda: replay.read_log(log), lambda: pl.read_csv(log), target=2, rounds=7)


def test_whole_replay_of_csv_against_polars(folder, ratio):
    log = folder / "log.csv"
    ratio(lambda: replay.run(log, folder / "campaigns.csv"), lambda: pl.read_csv(log), target=3.5, rounds=5)


@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_ten_times_the_log_from_parquet(folder, note):
    once = pl.scan_parquet(folder / "log.parquet")
    copies = [once.with_columns(pl.col("auction") + copy * AUCTIONS) for copy in range(10)]
    pl.concat(copies).sink_parquet(folder / "ten.parquet")
    pl.read_csv(folder / "campaigns.csv").with_columns(pl.col("budget") * 10).write_csv(folder / "ten.csv")

    def run(*names):
        command = [sys.executable, "-c", REPLAY, *(folder / name for name in names)]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)

    runs = [(run("log.parquet", "campaigns.csv"), run("ten.parquet", "ten.csv")) for _ in range(3)]
    assert {(short["auctions"], long["auctions"]) for short, long in runs} == {(AUCTIONS, 10 * AUCTIONS)}
    for stage in ("seconds", "read", "replay", "measure"):
        short, long = (median(run[stage] for run in same) for same in zip(*runs, strict=True))
        verdict = f"target 12: {'met' if long <= 12 * short else 'MISSED'}" if stage == "seconds" else stage
        note(f"{long / short:6.2f}x  ({long:,.1f} against {short:,.1f} s)  {verdict}")
    peak = max(long["peak"] for _, long in runs) / 1e9
    note(f"{peak:6.2f} GB at the peak  target 2: {'met' if peak < 2 else 'MISSED'}")


def test_load_csv_without_our_splitter(folder, ratio, monkeypatch):
    """What `_split.pyx` earns: without it, every block goes to polars."""

    def without():
        with monkeypatch.context() as patch:
            patch.setattr("replay.logs.files.delimited.split", lambda *_: None)
            replay.read_log(folder / "log.csv")

    ratio(without, lambda: replay.read_log(folder / "log.csv"), rounds=7)


def record(folder, workers, auctions_per_file):
    """Workers that bid at the same time, and each begin a new file at every flush."""
    draw, start = np.random.default_rng(0), 1_767_571_200
    for worker in range(workers):
        fleet = Fleet()
        names = [f"campaign {number}" for number in range(20)]
        handles = np.array([fleet.add(name, budget=1e9, horizon=10**9) for name in names])
        with Recorder(fleet, folder, rotate_bytes=1) as recorder:
            recorder._stopping.set()  # so that its thread begins no files of its own
            for hour in range(RECORDINGS // workers):
                for now in start + 3600 * (hour + np.sort(draw.random(auctions_per_file))).round(6):
                    own = draw.choice(len(names), CANDIDATES, replace=False)
                    index, hold = fleet.choose(
                        handles[own], 0.01 + draw.random(CANDIDATES), now, floors=0.001
                    )
                    if (price := draw.random()) <= hold.price:
                        fleet[names[own[index]]].settle(hold.id, price, now=now)
                    else:
                        fleet[names[own[index]]].release(hold.id, now=now)
                recorder._write(everything=True)
        for number, path in enumerate(sorted(folder.glob(f"*-{recorder._name}-*"), key=file_number)):
            began = datetime.fromtimestamp(start + 3600 * number + worker, UTC)
            path.rename(folder / f"auctions-{began:%Y%m%dT%H%M%S}-{recorder._name}-{number + 1}.csv")


def file_number(path):
    return int(path.stem.rpartition("-")[2])


@pytest.fixture(
    scope="module",
    params=[(1, 1), (1, 30), (4, 30), (1, 100)],
    ids=lambda size: f"{size[0]} x {size[1] * CANDIDATES} rows",
)
def recordings(request, tmp_path_factory):
    """A folder from so many workers, with so many auctions a file; and its rows end to end in one file."""
    folder, one = tmp_path_factory.mktemp("recordings"), tmp_path_factory.mktemp("joined") / "one.csv"
    record(folder, *request.param)
    paths = sorted(folder.iterdir())
    header = paths[0].read_bytes().partition(b"\n")[0] + b"\n"
    one.write_bytes(header + b"".join(path.read_bytes().removeprefix(header) for path in paths))
    assert len(paths) == RECORDINGS
    assert replay.read_log(folder).to_frame().equals(replay.read_log(one).to_frame())
    yield folder, one
    for path in (*paths, one):
        path.unlink()


def test_folder_against_one_file(recordings, ratio):
    folder, one = recordings
    ratio(lambda: replay.read_log(folder), lambda: replay.read_log(one), target=2, rounds=5)


def test_folder_command_against_one_file(recordings, ratio):
    def inspect(path):
        subprocess.run(
            [sys.executable, "-m", "pacer", "inspect", path], check=True, stdout=subprocess.DEVNULL
        )

    folder, one = recordings
    ratio(lambda: inspect(folder), lambda: inspect(one), target=2, rounds=3)
