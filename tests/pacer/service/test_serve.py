"""`pacer serve`, as a real process on loopback."""

import json
import os
import signal

import pytest

import replay
from tests.support.redis_server import eventually
from tests.support.servers import serving
from tests.support.spending import rows

OFFERS = "tests.support.model:offers"
REQUEST = {"id": "r", "imp": [{"id": "demo"}]}


@pytest.fixture
def url(tmp_path):
    replay.apply(
        url := f"sqlite:///{tmp_path}/db",
        {"campaign": ["demo"], "daily_budget": [1e6], "max_multiplier": [0]},
    )
    return url


def test_it_drains_and_then_gives_its_lease_back(url):
    with serving(
        url, OFFERS, "--drain-seconds", 50, "--seat", "s", "--decode-price", "tests.support.model:decode"
    ) as server:
        (bid,) = server.bids(REQUEST)
        assert [server.send("GET", path).status for path in ("/health", "/ready")] == [200, 200]
        for _ in range(2):
            server.process.terminate()
            eventually(lambda: server.send("GET", "/ready").status == 503)
        assert server.send("POST", "/bid", json.dumps(REQUEST)).status == 204
        assert server.notify(bid["burl"], "a") == 204
        assert server.process.wait(20) == 0
    assert (rows(url)["demo"]["spent"], rows(url)["demo"]["workers"]) == (0.01, [])


def test_a_later_service_takes_the_bills_of_an_earlier_one_even_after_a_move(url, pacer_command):
    with serving(url, OFFERS, "--drain-seconds", 0.2, "--billed-on", "nurl") as server:
        (bid,) = server.bids(REQUEST)
    assert server.process.returncode == 0
    pacer_command("restore", new := f"{url}2", "--move-from", url)
    with serving(new, OFFERS, "--billed-on", "nurl") as server:
        assert [server.notify(bid["nurl"], 2) for _ in range(2)] == [204, 204]
    assert rows(new)["demo"]["spent"] == 0.002


def test_a_killed_worker_is_replaced_and_leaves_the_gauges(url):
    def workers():
        return [worker for worker in rows(url)["demo"]["workers"] if worker["state"] == "live"]

    with serving(url, OFFERS, "--workers", 2, "--drain-seconds", 0) as server:
        eventually(lambda: len(workers()) == 2)
        (bid,) = server.bids(REQUEST)
        eventually(lambda: server.metric("pacer_held") == 0.004)
        (owner,) = [worker for worker in workers() if worker["worker"] == int(bid["id"]) >> 40]
        os.kill(int(owner["process"].split(":")[-2]), signal.SIGKILL)
        eventually(
            lambda: len(found := workers()) == 2 and owner["worker"] not in [each["worker"] for each in found]
        )
        assert (server.metric("pacer_held"), server.notify(bid["burl"], 3)) == (0, 204)
    assert (server.process.returncode, rows(url)["demo"]["spent"], workers()) == (0, 0.003, [])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--offers", "offers"], "a module and a function"),
        (["--offers", "no.such:offers"], "no module 'no.such'"),
        (["--offers", "tests.support.model:typo"], "no function 'typo'"),
        (["--offers", "tests.support.model:awaited"], "is async"),
        (["--offers", OFFERS, "--workers", 0], "--workers"),
        (["--offers", OFFERS, "--base-url", "bidder.example"], "--base-url"),
        (["--offers", OFFERS, "--tls-cert", "absent.pem"], "--tls-cert"),
        (["--offers", OFFERS, "--tls-cert", __file__], "PEM certificate"),
        (["--offers", OFFERS, "--billed-on", "lurl"], "--billed-on"),
    ],
)
def test_a_bad_option_is_named_before_anything_starts(url, pacer_command, options, said):
    code, _, errors = pacer_command("serve", url, *options)
    assert (code, said in errors) == (2, True), errors


def test_a_mistyped_store_is_not_made_and_a_secret_is_not_shown(url, pacer_command, monkeypatch):
    assert "no store" in pacer_command("serve", f"{url}x", "--offers", OFFERS)[2]
    monkeypatch.setenv("PACER_SECRET", "hunter2")
    errors = pacer_command("serve", url, "--offers", OFFERS)[2]
    assert ("PACER_SECRET" in errors, "hunter2" in errors) == (True, False)


def test_workers_end_with_a_parent_that_is_killed(url, tmp_path):
    with serving(url, OFFERS, "--workers", 2, PROMETHEUS_MULTIPROC_DIR=str(tmp_path)) as server:
        eventually(lambda: len(rows(url)["demo"]["workers"]) == 2)
        server.process.kill()
        eventually(lambda: not rows(url)["demo"]["workers"])


def test_it_is_not_ready_once_its_campaigns_have_moved(url, pacer_command):
    with serving(url, OFFERS) as server:
        pacer_command("restore", f"{url}2", "--move-from", url)
        eventually(lambda: server.send("GET", "/ready").status == 503)
