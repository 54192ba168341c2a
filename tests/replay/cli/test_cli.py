import io
import json
import subprocess
import sys
import time

import polars as pl
import pytest
from rich.console import Console

import replay
from replay.cli.output import progress_bar
from replay.report.terminal import print_replay

SMALL = ("--auctions", 2000, "--campaigns", 12, "--seed", 3)


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
def test_a_generated_log_replays_like_the_synthetic_market(pacer_command, tmp_path, name):
    code, said, _ = pacer_command("generate", tmp_path / name, *SMALL)
    assert code == 0
    replayed = json.loads(pacer_command(*said.splitlines()[-1].split()[1:], "--json")[1])
    direct = replay.run(*replay.synthetic_market(2000, 12, seed=3)).to_dict()
    assert sorted(replayed["campaigns"], key=lambda row: row["campaign"]) == direct["campaigns"]


def test_generate_keeps_an_existing_file(pacer_command, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("mine")
    assert pacer_command("generate", path, *SMALL)[0] == 2
    assert path.read_text() == "mine"
    assert pacer_command("generate", path, *SMALL, "--force")[0] == 0


def test_json_has_the_promised_keys(pacer_command):
    result = json.loads(pacer_command("demo", *SMALL, "--auction", "gsp", "--slots", "1,0.5", "--json")[1])
    keys = "campaign budget auctions wins clicks spend value multiplier best_multiplier best_value"
    assert {*keys.split(), "value_regret", "utility_regret"} <= result["campaigns"][0].keys()
    assert {"auctions", "bids", "revenue", "liquid_welfare"} <= result["market"].keys()
    assert result["market"]["optimal_welfare"].keys() == {"lower", "upper"}
    assert result["seconds"].keys() == {"read", "replay", "measure"}


def test_bad_input_exits_2_with_no_traceback(tmp_path):
    command = [sys.executable, "-m", "pacer", "replay", tmp_path / "absent.csv", "--budget", "1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == f"error: Cannot read {tmp_path / 'absent.csv'}: No such file or directory.\n"


def test_a_missing_extra_prints_the_install_command():
    code = "import sys; sys.modules['polars'] = None; from pacer.__main__ import main; main()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 2
    assert "budget-pacer[replay]" in done.stderr


def test_ids_stay_text_in_the_terminal_and_warnings_go_to_standard_error(pacer_command, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("auction,campaign,value\n1,[bold]x[/],1\n1,\x1b[2Jy,2\n1,\x1b[2Jy,2\n")
    _, table, errors = pacer_command("replay", path, "--budget", 5)
    assert "[bold]x[/]" in table
    assert "\x1b" not in table + errors
    assert errors.startswith("warning: ")


def test_a_narrow_terminal_drops_columns_and_cuts_no_figure():
    result, screen = replay.run(*replay.synthetic_market(20_000, 12)), io.StringIO()
    print_replay(result, Console(file=screen, width=80), top=0)
    assert all(f"{spend:,.2f}" in screen.getvalue() for spend in result.campaigns["spend"])
    assert "best multiplier" not in screen.getvalue()


def test_long_work_shows_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("replay.cli.output._QUIET_SECONDS", 0)
    with progress_bar() as progress:
        progress("Replaying", 0.5)
        time.sleep(0.3)
    printed = capsys.readouterr()
    assert ("Replaying" in printed.err, printed.out) == (True, "")


def test_bench(pacer_command):
    result = json.loads(pacer_command("bench", "--samples", 300, "--json")[1])
    assert all(0 < row["p50"] <= row["p99"] <= row["p99_9"] for row in result["latency_ns"])
    assert f"vector path {result['vector_path']}" in pacer_command("bench", "--samples", 300)[1]


def test_each_campaign_gets_its_own_rules_tuning(tmp_path):
    config = tmp_path / "tuned.toml"
    rules = "".join(
        f"[auctions.second-price.rules.{rule}]\nstep_scale = {scale}\n"
        for rule, scale in [("sgd", 0.1), ("pid", 4.0)]
    )
    config.write_text(f'version = 1\n[auctions.second-price]\nbest = "sgd"\n{rules}')
    log, table = replay.synthetic_market(2000, 2, 2)
    tuned = replay.run(log, table.with_columns(algorithm=pl.Series([None, "pid"]), budget=50), config=config)
    by_hand = table.with_columns(
        algorithm=pl.Series(["sgd", "pid"]), step_scale=pl.Series([0.1, 4.0]), budget=50
    )
    assert tuned.campaigns.equals(replay.run(log, by_hand).campaigns)


def test_what_would_spoil_a_folder_of_logs_is_refused(pacer_command, tmp_path):
    (folder := tmp_path / "logs").mkdir()
    (folder / "a.csv").write_text("auction,campaign,value\n0,a,1\n")
    assert "part of the log" in pacer_command("convert", folder, folder / "all.parquet")[2]
    assert (
        "part of the log" in pacer_command("replay", folder, "--budget", 1, "--export", folder / "out.csv")[2]
    )
    assert pacer_command("convert", folder, tmp_path / "all.parquet")[0] == 0
    assert "all, or none" in pacer_command("replay", folder, tmp_path / "all.parquet", "--budget", 1)[2]


def test_what_a_replay_sets_aside_is_said(pacer_command, tmp_path):
    (tmp_path / "log.csv").write_text("auction,campaign,pctr,bid,reserve_price\n0,a,0.5,1,7\n")
    errors = pacer_command("replay", tmp_path / "log.csv", "--budget", 1, "--algorithm", "omd")[2]
    assert all(hint in errors for hint in ("--min-auctions 0", "--value-per-click", "reserve_price"))
