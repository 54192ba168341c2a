"""`pacer tune`, `pacer compare` and `pacer study`."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

from rich.console import Console
from typer import Exit, Option

import replay
from pacer.tuned import is_config
from replay import CompareResult, SettingsError, StudyResult, TuneResult
from replay.cli import options as opt
from replay.cli.destinations import Export, Report, check_outputs, write_outputs
from replay.cli.output import console, print_json, progress_bar
from replay.cli.reading import OptionalLogs, Reading, files_of, reads_log
from replay.errors import printable, quote
from replay.report.study_tables import print_compare, print_study, print_tune
from replay.studies.regret_rate import PASSES

Result = TypeVar("Result", TuneResult, CompareResult, StudyResult)

_SHARED = (
    *("campaigns", "budget", "budget_fraction", "min_auctions"),
    *("max_multiplier", "seed", "workers", "scheduler"),
)


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    """What the three commands share, from a command's `locals()`: the log, how to read it and where to run."""
    return opt.given(
        log=options["log"] or None,
        **{name: options[name] for name in _SHARED},
        **options["reading"],
        algorithm=opt.parse_names(options["algorithm"]),
        auction=opt.parse_names(options["auction"]),
        slots=opt.parse_slots(options["slots"]),
    )


@contextmanager
def _working(if_interrupted: str = "") -> Iterator[Callable[[str, float], None]]:
    try:
        with progress_bar() as progress:
            progress("Reading", 0.0)
            yield progress
    except KeyboardInterrupt:
        print(f"Interrupted.{if_interrupted}", file=sys.stderr)
        raise Exit(130) from None


def _show(result: Result, show: Callable[[Result, Console], None], json: bool) -> None:
    if json:
        print_json(result.to_dict())
    else:
        show(result, console())


def _check_out(path: Path) -> None:
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise SettingsError(f"Cannot write {path}: {path.parent} is not a folder that can be written to.")
    if path.exists() and not is_config(path):
        raise SettingsError(f"{path} exists, and is not a config from pacer tune. Choose another --out.")


@reads_log
def tune(
    log: OptionalLogs = None,
    campaigns: opt.Campaigns = None,
    budget: opt.Budget = None,
    budget_fraction: opt.BudgetFraction = None,
    algorithm: opt.Algorithms = None,
    max_multiplier: opt.MaxMultiplier = None,
    min_auctions: opt.MinAuctions = 1000,
    auction: opt.AuctionKinds = None,
    slots: opt.Slots = None,
    *,
    reading: Reading,
    seed: opt.SampleSeed = 0,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
    warm_start: Annotated[bool, Option("--warm-start", help="Search the initial multiplier too.")] = False,
    out: Annotated[Path | None, Option(metavar="FILE.toml", help="Write the settings as a config.")] = None,
    export: Export = None,
    json: opt.Json = False,
) -> None:
    """Search each rule's settings on half of the auctions, and score the best on the other half."""
    keywords = _keywords(locals())
    check_outputs(None, export, [*files_of(log), campaigns])
    if out:
        _check_out(out)
    with _working() as progress:
        result = replay.tune(**keywords, warm_start=warm_start, progress=progress)
    if out:
        result.write(out)
    _show(result, print_tune, json)
    write_outputs(result, None, export)
    said = f"Wrote {printable(str(out))}." if out else "To keep these settings, pass --out FILE.toml."
    print(said, file=sys.stderr)


@reads_log
def compare(
    log: OptionalLogs = None,
    campaigns: opt.Campaigns = None,
    budget: opt.Budget = None,
    budget_fraction: opt.BudgetFraction = None,
    algorithm: opt.Algorithms = None,
    config: opt.Config = None,
    max_multiplier: opt.MaxMultiplier = None,
    min_auctions: opt.MinAuctions = 1000,
    auction: opt.AuctionKinds = None,
    slots: opt.Slots = None,
    *,
    reading: Reading,
    repeats: opt.Repeats = 20,
    seed: opt.SampleSeed = 0,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
    welfare_gap: opt.WelfareGap = 0.005,
    report: Report = None,
    export: Export = None,
    json: opt.Json = False,
) -> None:
    """Run the rules side by side on repeated subsamples, and test their differences."""
    keywords = _keywords(locals())
    check_outputs(report, export, [*files_of(log), campaigns, config])
    with _working() as progress:
        result = replay.compare(
            **keywords, config=config, repeats=repeats, welfare_gap=welfare_gap, progress=progress
        )
    _show(result, print_compare, json)
    write_outputs(result, report, export)


@reads_log
def study(
    log: OptionalLogs = None,
    campaigns: opt.Campaigns = None,
    budget: opt.Budget = None,
    budget_fraction: opt.BudgetFraction = None,
    algorithm: opt.Algorithms = None,
    config: opt.Config = None,
    max_multiplier: opt.MaxMultiplier = None,
    min_auctions: opt.MinAuctions = 1000,
    auction: opt.AuctionKinds = None,
    slots: opt.Slots = None,
    *,
    reading: Reading,
    repeats: opt.Repeats = 20,
    seed: opt.SampleSeed = 0,
    workers: opt.Workers = None,
    scheduler: opt.Scheduler = None,
    passes: Annotated[str, Option(help="How many times to lengthen the log: the paper's K.")] = ",".join(
        map(str, PASSES)
    ),
    checkpoint: Annotated[
        Path | None,
        Option(help="Keep finished runs in this file. By default they wait in your cache folder."),
    ] = None,
    welfare_gap: opt.WelfareGap = 0.005,
    report: Report = None,
    export: Export = None,
    json: opt.Json = False,
) -> None:
    """Measure how fast each rule's regret grows, and print the paper's table. Run it again to resume."""
    keywords = _keywords(locals())
    try:
        lengths = [int(length) for length in passes.split(",")]
    except ValueError:
        raise SettingsError(f"--passes takes whole numbers such as 1,2,5,10, not {quote(passes)}.") from None
    check_outputs(report, export, [*files_of(log), campaigns, config])
    with _working(" Run the same command to resume.") as progress:
        result = replay.study(
            **keywords,
            config=config,
            passes=lengths,
            repeats=repeats,
            welfare_gap=welfare_gap,
            checkpoint=checkpoint or True,
            progress=progress,
        )
    _show(result, print_study, json)
    write_outputs(result, report, export)
