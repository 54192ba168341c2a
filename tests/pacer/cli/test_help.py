import os
import re
import shlex
import subprocess
import sys

import pytest
from typer.main import get_command

from pacer import __main__ as launcher
from pacer.cli import COMMANDS, JOBS
from replay.cli import ALL_COMMANDS, app


def test_the_help_groups_the_commands_by_job_with_an_example_each(pacer_command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    printed = pacer_command("--help")[1]
    assert tuple(re.findall(r"╭─ (.*?) ─", printed)[1:]) == JOBS
    assert set(re.findall(r"\$ pacer (\S+)", printed)) == set(get_command(app).commands)


@pytest.mark.parametrize("command", ALL_COMMANDS, ids=lambda command: command.name)
def test_each_example_parses(command):
    parsed = get_command(app).commands[command.name].make_context(command.name, shlex.split(command.example))
    assert parsed.args == []


def test_the_launcher_knows_the_commands_that_need_no_replay():
    assert {*launcher._OWN, "reconcile"} == {command.name for command in COMMANDS}


@pytest.mark.parametrize(
    "arguments", [["--help"], ["status", "--help"], ["reconcile", "--help"], ["serve", "-h"]]
)
def test_they_start_without_polars_or_matplotlib(arguments):
    code = (
        "import sys; sys.modules.update(polars=None, matplotlib=None); import pacer.__main__ as m; m.main()"
    )
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert (done.returncode, "Usage: pacer" in done.stdout) == (0, True), done.stderr


def test_a_change_is_told_whole_in_an_ascii_locale(tmp_path):
    (tmp_path / "t.csv").write_text("campaign,daily_budget\ncafé,5\n", encoding="utf-8")
    command = [sys.executable, "-m", "pacer", "apply", "sqlite:///db", "t.csv"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True
    )
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, rb"make caf\xe9")
