"""`pacer bench`."""

import platform
from typing import Annotated

from typer import Option

from pacer._support.tables import plain_table
from pacer.cli.output import Json, console, print_json
from replay.cli.output import progress_bar
from replay.engine.simulation import vector_path
from replay.studies.speed import measure_latency, measure_replay


def bench(
    samples: Annotated[
        int, Option(min=100, help="How many calls to time, and auctions to replay.")
    ] = 200_000,
    json: Json = False,
) -> None:
    """Measure call latency and replay speed on this machine."""
    path = vector_path()
    latencies = measure_latency(samples)  # before the bar starts, since its thread would show in the tails
    with progress_bar() as progress:
        progress("Replaying", 0.0)
        speeds = measure_replay(samples)
    if json:
        rows = {
            "latency_ns": [row._asdict() for row in latencies],
            "replay": [row._asdict() for row in speeds],
        }
        return print_json({"vector_path": path, **rows})
    calls = [[row.call, *(f"{figure:,.0f}" for figure in row[1:])] for row in latencies]
    markets = [[row.market, f"{row.bids_per_second / 1e6:,.0f}"] for row in speeds]
    screen = console()
    screen.print(
        f"Python {platform.python_version()} on {platform.machine()}; vector path {path}\n", style="bold"
    )
    screen.print(plain_table(["nanoseconds", "p50", "p99", "p99.9"], calls))
    screen.print("Each figure includes the timer's own cost, which is the first row.\n", style="dim")
    return screen.print(plain_table(["replay loop", "million bids a second"], markets))
