"""The whole `pacer` command: those of `pacer.cli`, and the ones for logs and tables."""

from pacer.cli import COMMANDS, LOGS, MANAGING, MENDING, START, STORE, THEORY, TUNING, Command, app_of, run
from replay.cli import benching, demonstrating, inspecting, replaying, simulating, studying, tables, theory
from replay.errors import ReplayWarning

ALL_COMMANDS = [
    Command(START, demonstrating.demo, "--report demo.html"),
    Command(START, replaying.generate, "market.csv"),
    Command(START, benching.bench, ""),
    Command(LOGS, replaying.replay, "market.csv --campaigns market.campaigns.csv"),
    Command(LOGS, inspecting.inspect, "market.csv"),
    Command(LOGS, inspecting.convert, "market.csv market.parquet"),
    Command(TUNING, studying.tune, "market.csv --budget-fraction 0.25"),
    Command(TUNING, studying.compare, "market.csv --budget-fraction 0.25"),
    Command(TUNING, simulating.simulate, "market.csv --budget 100"),
    Command(MANAGING, tables.apply, f"{STORE} campaigns.csv --dry-run"),
    *COMMANDS,
    Command(MENDING, tables.reconcile, f"{STORE} invoice.csv"),
    Command(THEORY, studying.study, ""),
    Command(THEORY, theory.drift, ""),
    Command(THEORY, theory.two_bidders, ""),
]
app = app_of(ALL_COMMANDS, "Start with `pacer demo`.")


def main(args: list[str] | None = None) -> None:
    run(app, args, [ReplayWarning])
