import io
import logging
import subprocess
import sys

import structlog

from pacer import Agent, SharedAgent, StoreError
from tests.support.redis_server import eventually


def test_without_structlog_events_go_to_the_standard_logger(caplog, capsys):
    with caplog.at_level(logging.INFO, "pacer"):
        Agent(1.0, 10, campaign="100%s\nfake").pause()
    (record,) = caplog.records
    assert (record.name, record.getMessage()) == ("pacer", "paused campaign='100%s\\nfake'")
    assert (record.event, record.fields) == ("paused", {"campaign": "100%s\nfake"})
    assert capsys.readouterr().out == ""


def test_a_program_that_configures_nothing_sees_only_warnings_and_on_standard_error(tmp_path):
    code = """import sys, pacer
for budget in (1, 2):
    pacer.SharedAgent("sqlite:///" + sys.argv[1], "c", budget=budget, horizon=9).pause()"""
    ran = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "db"], capture_output=True, text=True, check=True
    )
    assert (ran.stdout, ran.stderr) == ("", "stored_settings_kept campaign='c' differing=['budget']\n")


def test_a_configured_structlog_gets_the_events(caplog):
    structlog.configure(logger_factory=structlog.PrintLoggerFactory(written := io.StringIO()))
    with caplog.at_level(logging.INFO):
        Agent(1.0, 10).pause()
    assert ("paused" in written.getvalue(), caplog.records) == (True, [])


def test_a_log_that_cannot_be_written_stops_neither_a_call_nor_the_reports(tmp_path, monkeypatch):
    def broken(*_):
        raise BrokenPipeError

    def down(_):
        raise StoreError("down")

    structlog.configure(processors=[broken])
    with SharedAgent(f"sqlite:///{tmp_path}/db", "c", budget=5.0, horizon=9, sync_seconds=0.02) as agent:
        agent.set_budget(6.0)
        with monkeypatch.context() as patch:
            patch.setattr(agent._syncer._store, "read", down)
            eventually(lambda: agent.status().state == "offline")
        eventually(lambda: agent.status().state == "running")
        assert agent.remaining == 6
