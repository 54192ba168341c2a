"""Run where only the extra `service` is present, after base_install.py: the bidder and a store's commands work."""

import json
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, build_opener

assert (find_spec("polars"), find_spec("matplotlib")) == (None, None)
PACER, STORE = [sys.executable, "-m", "pacer"], f"sqlite:///{Path('base.db').resolve()}"
MODEL = "from pacer.service import Offer\ndef offers(request, impression): return [Offer('a', 0.004)]\n"

with TemporaryDirectory() as folder:
    Path(folder, "model.py").write_text(MODEL)
    Path(folder, "invoice.csv").write_text("campaign,day,spend\na,2026-01-05,1\n")
    command = [*PACER, "serve", STORE, "--offers", "model:offers", "--port", "0"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as server:
        try:
            url = next(
                found[0] for line in server.stderr if (found := re.search(r"http://127\.0\.0\.1:\d+", line))
            )
            call = build_opener(ProxyHandler({})).open
            (bid,) = json.load(call(f"{url}/bid", b'{"id": "r", "imp": [{"id": "1"}]}', 30))["seatbid"][0][
                "bid"
            ]
            assert call(bid["burl"].replace("${AUCTION_PRICE}", "1"), timeout=30).status == 204
        finally:
            server.terminate()
    assert server.returncode == 0
    for arguments in (
        ["status", STORE],
        ["history", STORE],
        ["reconcile", STORE, "invoice.csv"],
        ["backup", STORE, "backup"],
        ["restore", "sqlite:///new.db", "backup"],
        ["monitoring", "monitoring"],
    ):
        subprocess.run([*PACER, *arguments], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    assert len(list(Path(folder, "monitoring").iterdir())) == 2
