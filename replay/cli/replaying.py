"""`pacer replay` and `pacer generate`."""

import shlex
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pacer.cli.forwarding import Forwarded, Keywords, forwards
from pacer.cli.output import Json
from replay import SettingsError, run, synthetic_market
from replay.cli import options as opt
from replay.cli.destinations import Export, Report, SettingsTable, check_outputs, write_outputs
from replay.cli.output import progress_bar, show
from replay.cli.reading import READING, Logs, files_among, files_of, with_traffic
from replay.logs.storage.writer import write_table
from replay.report.terminal import print_replay


@forwards(
    options=[
        *opt.BUDGETS.values(),
        opt.BUDGET_SCALE,
        *opt.AGENTS.values(),
        *opt.AUCTION.values(),
        opt.UNKNOWN_PRICES,
        opt.FLEET,
        Forwarded("seed", int, "For the estimated prices, and for throttle. By default 0.", panel="Auction"),
        *opt.TIME.values(),
        opt.WELFARE_GAP,
    ],
    reading=READING,
)
def replay(
    log: Logs,
    options: Keywords,
    reading: Keywords,
    top: opt.Top = 20,
    json: Json = False,
    report: Report = None,
    export: Export = None,
    settings: SettingsTable = None,
) -> None:
    """Run a log through pacing agents, and measure spend, regret and welfare."""
    check_outputs(report, export, (*files_of(log), *files_among(options)), settings)
    options, reading = with_traffic(options, reading)
    with progress_bar() as progress:
        result = run(log, progress=progress, **options, **reading)
    show(result, partial(print_replay, top=top), json)
    write_outputs(result, report, export, settings)


@forwards(size=opt.MARKET.values())
def generate(
    log: Annotated[Path, Argument(help="The log to write: a name that ends in .csv or .parquet.")],
    size: Keywords,
    force: Annotated[bool, Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """Write a synthetic market as a native log, with its campaigns table beside it."""
    table = log.parent / f"{log.stem}.campaigns.csv"
    for path in (log, table):
        if path.exists() and not force:
            raise SettingsError(f"{path} exists. Choose another name, or pass --force.")
    with progress_bar() as progress:
        progress("Generating", 0.0)
        market = synthetic_market(**size)
        progress("Writing", 0.5)
        write_table(market.log.to_frame(), log)
        write_table(market.campaigns, table)
    print(f"Wrote {market.log.auctions:,} auctions of {len(market.campaigns):,} campaigns. To replay them:")
    print("  " + shlex.join(["pacer", "replay", str(log), "--campaigns", str(table)]))
