"""The shipped alerts and dashboard, on a real Prometheus that scrapes `pacer serve`."""

import json
import math
import os
import re
import shutil
import subprocess
import time
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from urllib.parse import urlencode

import pytest

import replay
from tests.support.redis_server import eventually, free_port
from tests.support.servers import serving
from tests.support.spending import day

CONFIG = """
global: {{scrape_interval: 500ms, scrape_timeout: 500ms, evaluation_interval: 500ms}}
rule_files: [alerts.yml]
scrape_configs: [{{job_name: pacer, static_configs: [{{targets: ["127.0.0.1:{port}"]}}]}}]
"""
TABLE = {
    "campaign": ["all", "over", "late", "unbilled"],
    "group": [None, "all", None, None],
    "budget": [0.01, 0.01, 1e6, 0.01],
    "horizon": [None, 10, 10**9, 1000],
    "hold_seconds": [None, None, 0.05, 0.05],
    "max_multiplier": [None, 0, 0, 0],
}


@contextmanager
def prometheus(folder, target):
    """Yields a function that calls its API."""
    if shutil.which("prometheus") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("prometheus is not installed")
    (folder / "prometheus.yml").write_text(CONFIG.format(port=target))
    port = free_port()

    def ask(path, **query):
        with (
            suppress(OSError, ValueError),
            closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection,
        ):
            connection.request("GET", f"/api/v1/{path}?{urlencode(query)}")
            answer = json.load(connection.getresponse())
            assert answer["status"] == "success", answer
            return answer["data"]

    command = [
        "prometheus",
        "--config.file=prometheus.yml",
        f"--web.listen-address=127.0.0.1:{port}",
        "--storage.tsdb.path=data",
        "--log.level=error",
    ]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield ask
        finally:
            process.kill()


@pytest.mark.parametrize("options", [[], ["--total-metrics"]], ids=["by campaign", "totals"])
def test_every_alert_fires_for_its_trouble_and_every_query_has_data(
    tmp_path, redis_server, pacer_command, options
):
    url = redis_server.url()
    assert pacer_command("monitoring", tmp_path)[0] == 0
    rules = (tmp_path / "alerts.yml").read_text()
    replay.apply(url, {"campaign": ["fine"], "budget": [1e5], "horizon": [10**9], "max_multiplier": [0]})

    def bid(campaign):
        request = json.dumps({"id": "r", "imp": [{"id": campaign}]})
        body = eventually(lambda: server.send("POST", "/bid", request).body)
        return json.loads(body)["seatbid"][0]["bid"][0]

    def alerts():
        """An alert is listed as soon as its rule holds, though it waits some minutes to fire."""
        return {alert["labels"]["alertname"]: alert for alert in ask("alerts")["alerts"]}

    def values(query):
        return [float(row["value"][1]) for row in (ask("query", query=query) or {"result": []})["result"]]

    def trade(until):
        eventually(
            lambda: server.notify(bid("fine")["burl"], 1) == 204 and not time.sleep(0.1) and until(), 60
        )

    with (
        serving(url, "tests.support.model:offers", "--drain-seconds", 0, *options, tracebacks=True) as server,
        prometheus(tmp_path, server.port) as ask,
    ):
        trade(lambda: any(values("sum(rate(pacer_wins_total[1m]))")))
        time.sleep(1)
        assert alerts() == {}

        replay.apply(url, TABLE)
        replay.apply(
            url, {"campaign": ["slow"], "budget": [100], "start": [str(day(10))], "end": [str(day(-10))]}
        )
        server.notify(bid("over")["burl"], 20)
        for _ in range(5):
            burl = bid("late")["burl"]
            bid("unbilled")
            time.sleep(1.2)
            server.notify(burl, 1)
            server.notify(bid("fine")["burl"], "encrypted")
            assert server.send("POST", "/bid", '{"id": "breaks", "imp": [{"id": "fine"}]}').status == 500
        outages = {"PacerStoreDown", "PacerBidderDown"}
        trade(lambda: alerts().keys() == set(re.findall(r"alert: (\w+)", rules)) - outages)
        name = "A campaign" if options else "over"
        assert (
            alerts()["PacerOverspent"]["annotations"]["summary"]
            == f"{name} is past its budget: over_bid_bills."
        )

        for panel in json.loads((tmp_path / "dashboard.json").read_text())["panels"]:
            for target in panel["targets"]:
                query = target["expr"].replace("$campaign", ".*").replace("$__rate_interval", "1m")
                assert any(map(math.isfinite, values(query))), query

        redis_server.kill()
        server.send("POST", "/bid", '{"id": "r", "imp": [{"id": "fine"}]}')
        eventually(lambda: "PacerStoreDown" in alerts())
        server.process.kill()
        eventually(lambda: "PacerBidderDown" in alerts())
        assert {rule["health"] for rule in ask("rules")["groups"][0]["rules"]} == {"ok"}


def test_files_that_were_changed_are_kept(tmp_path, pacer_command):
    assert [pacer_command("monitoring", tmp_path)[0] for _ in range(2)] == [0, 0]
    (tmp_path / "alerts.yml").write_text("mine")
    assert (pacer_command("monitoring", tmp_path)[0], (tmp_path / "alerts.yml").read_text()) == (2, "mine")
