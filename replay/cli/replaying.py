"""`pacer replay`, `pacer demo` and `pacer generate`."""

import shlex
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Annotated

from typer import Argument, Option

from replay import ReplayResult, SettingsError, run, synthetic_market
from replay.cli import options as opt
from replay.cli.destinations import Export, Report, check_outputs, write_outputs
from replay.cli.output import console, print_json, progress_bar
from replay.cli.reading import Logs, Reading, files_of, reads_log
from replay.logs.options import ReadOptions
from replay.logs.storage.writer import write_table
from replay.logs.traffic import read_traffic
from replay.report.terminal import print_replay


def _show(result: ReplayResult, json: bool, top: int) -> None:
    if json:
        print_json(result.to_dict())
    else:
        print_replay(result, console(), top)


@reads_log
def replay(
    log: Logs,
    campaigns: opt.Campaigns = None,
    budget: opt.Budget = None,
    budget_fraction: opt.BudgetFraction = None,
    config: opt.ReplayConfig = None,
    algorithm: opt.Algorithm = None,
    step_size: opt.StepSize = None,
    step_scale: opt.StepScale = None,
    max_multiplier: opt.MaxMultiplier = None,
    min_return_on_spend: opt.MinReturn = None,
    min_auctions: opt.MinAuctions = 1000,
    auction: opt.LogAuctionKind = None,
    slots: opt.Slots = None,
    *,
    reading: Reading,
    clock: opt.Clock = False,
    daily_budget: opt.DailyBudget = None,
    bill_delay: opt.BillDelay = None,
    hold_seconds: opt.HoldSeconds = None,
    traffic: opt.Traffic = None,
    renew_every: opt.RenewEvery = None,
    welfare_gap: opt.WelfareGap = 0.005,
    top: opt.Top = 20,
    json: opt.Json = False,
    report: Report = None,
    export: Export = None,
) -> None:
    """Run a log through pacing agents, and measure spend, regret and welfare."""
    check_outputs(report, export, inputs=(*files_of(log), campaigns, config, traffic))
    with progress_bar() as progress:
        result = run(
            log,
            campaigns,
            budget=budget,
            budget_fraction=budget_fraction,
            slots=opt.parse_slots(slots),
            min_auctions=min_auctions,
            clock=clock,
            bill_delay=bill_delay,
            traffic=read_traffic(traffic, ReadOptions(**reading)) if traffic else None,
            renew_every=renew_every,
            welfare_gap=welfare_gap,
            progress=progress,
            **reading,
            **opt.given(
                auction=auction,
                config=config,
                daily_budget=daily_budget,
                hold_seconds=hold_seconds,
                algorithm=algorithm,
                step_size=step_size,
                step_scale=step_scale,
                max_multiplier=max_multiplier,
                min_return_on_spend=min_return_on_spend,
            ),
        )
    _show(result, json, top)
    write_outputs(result, report, export)


def demo(
    auctions: opt.Auctions = 200_000,
    campaigns: opt.CampaignCount = 200,
    bidders: opt.Bidders = 8,
    seed: opt.Seed = 0,
    algorithm: opt.Algorithm = None,
    auction: opt.AuctionKind = "second-price",
    slots: opt.Slots = None,
    top: opt.Top = 10,
    json: opt.Json = False,
    report: Report = None,
    export: Export = None,
) -> None:
    """Replay a synthetic market. It needs no files."""
    check_outputs(report, export)
    with progress_bar() as progress:
        progress("Generating", 0.0)
        started = perf_counter()
        market = synthetic_market(auctions, campaigns, bidders, seed)
        generated = perf_counter() - started
        options = opt.given(auction=auction, slots=opt.parse_slots(slots), algorithm=algorithm)
        result = run(market.log, market.campaigns, progress=progress, **options)
    result = replace(result, seconds=replace(result.seconds, read=generated))
    _show(result, json, top)
    write_outputs(result, report, export)


def generate(
    log: Annotated[Path, Argument(help="The log to write: a name that ends in .csv or .parquet.")],
    auctions: opt.Auctions = 200_000,
    campaigns: opt.CampaignCount = 200,
    bidders: opt.Bidders = 8,
    seed: opt.Seed = 0,
    force: Annotated[bool, Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """Write a synthetic market as a native log, with its campaigns table beside it."""
    table = log.parent / f"{log.stem}.campaigns.csv"
    for path in (log, table):
        if path.exists() and not force:
            raise SettingsError(f"{path} exists. Choose another name, or pass --force.")
    with progress_bar() as progress:
        progress("Generating", 0.0)
        market = synthetic_market(auctions, campaigns, bidders, seed)
        progress("Writing", 0.5)
        write_table(market.log.to_frame(), log)
        write_table(market.campaigns, table)
    print(f"Wrote {market.log.auctions:,} auctions of {len(market.campaigns):,} campaigns. To replay them:")
    print("  " + shlex.join(["pacer", "replay", str(log), "--campaigns", str(table)]))
