"""Run where only the base install is present: the online API works, and the rest says what to install."""

import re
import subprocess
import sys
from importlib.metadata import requires

from pacer import Agent, Fleet, PacerError, SharedAgent, openrtb
from pacer.metrics import Monitor

base = {re.split(r"[^\w-]", line)[0] for line in requires("budget-pacer") if "extra ==" not in line}
assert base == {"numpy", "pydantic", "structlog", "prometheus-client"}, base

fleet = Fleet()
handle = fleet.add("a", Agent.restore(Agent(5.0, 10).snapshot()))
assert fleet.prices([handle], [1.0]).tolist() == [1.0]
assert b"pacer_spent" in Monitor(fleet).exposition()[0]
assert openrtb.to_cpm(0.002) == 2
with SharedAgent("sqlite:///base.db", "a", budget=500.0, horizon=10) as shared:
    assert shared.reserve(1.0).price == 1.0

try:
    SharedAgent("redis://127.0.0.1", "a")
except PacerError as error:
    said = str(error)
assert "budget-pacer[redis]" in said
command = subprocess.run([sys.executable, "-m", "pacer", "demo"], capture_output=True, text=True)
assert (command.returncode, "budget-pacer[replay]" in command.stderr) == (2, True)
