"""Runs a bidder as a real process on loopback, and talks to it."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPMessage
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.support.paths import ROOT

BIDDER = ROOT / "examples" / "bidder.py"
PATIENCE_SECONDS = 60


@dataclass
class Reply:
    status: int
    headers: HTTPMessage
    body: bytes


@dataclass
class Server:
    process: subprocess.Popen
    port: int
    log: Path

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def connect(self):
        return closing(HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_SECONDS))

    def send(self, method, path, body=None, headers=None):
        with self.connect() as connection:
            connection.request(method, path, body, headers or {})
            with connection.getresponse() as response:
                return Reply(response.status, response.headers, response.read())

    def bids(self, request):
        """The bids for a request that must get some."""
        reply = self.send("POST", "/bid", json.dumps(request))
        assert reply.status == 200
        return json.loads(reply.body)["seatbid"][0]["bid"]

    def notify(self, url, price="", method="GET"):
        """Calls a notice URL as an exchange would, though always on this server, and returns the status."""
        path = "/" + url.split("/", 3)[3]
        return self.send(method, path.replace("${AUCTION_PRICE}", str(price))).status

    def metric(self, name):
        families = text_string_to_metric_families(self.send("GET", "/metrics").body.decode())
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        (value,) = [sample.value for sample in samples if sample.labels.get("campaign") == "demo"]
        return value


def bidder_environment(**variables):
    """This process's environment, with only the given bidder settings."""
    inherited = {name: text for name, text in os.environ.items() if not name.startswith("BIDDER_")}
    return inherited | {"PYTHONUNBUFFERED": "1"} | variables


@contextmanager
def running(command, cwd=None, tracebacks=False, **variables):
    """Yields a `Server` that is ready for requests. It fails if that logged a traceback which was not expected."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "bidder.log"
        # The server picks its own port, so nothing else can take it first.
        command = [sys.executable, *map(str, command), "--port", "0"]
        with log.open("wb") as output:
            process = subprocess.Popen(
                command, stdout=output, stderr=subprocess.STDOUT, cwd=cwd, env=bidder_environment(**variables)
            )
        try:
            yield _wait_until_serving(process, log)
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(PATIENCE_SECONDS)
            process.kill()
            process.wait()
        assert tracebacks or "Traceback" not in log.read_text(), log.read_text()


def running_bidder(*args, **variables):
    return running([BIDDER, *args], **variables)


def serving(url, offers, *args, cwd=ROOT, **variables):
    return running(["-m", "pacer", "serve", url, "--offers", offers, *args], cwd, **variables)


def _wait_until_serving(process, log):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        if announced := re.search(r"running on http://127\.0\.0\.1:(\d+) ", log.read_text()):
            server = Server(process, int(announced[1]), log)
            with suppress(ConnectionError):
                server.send("POST", "/health", "{}")
                return server
        time.sleep(0.02)
    raise AssertionError(f"The bidder did not start:\n{log.read_text()}")
