"""`pacer tune`, `pacer compare` and `pacer study`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import replay
from pacer._support.text import printable, quote
from pacer.cli.forwarding import Forwarded, Keywords, forwards
from pacer.cli.output import Json
from pacer.tuned import is_config
from replay import SettingsError
from replay.cli import options as opt
from replay.cli.destinations import (
    Export,
    Report,
    SettingsTable,
    check_outputs,
    check_writable,
    write_outputs,
)
from replay.cli.output import progress_bar, show
from replay.cli.reading import READING, OptionalLogs, files_among, files_of, with_traffic
from replay.report.study_tables import print_compare, print_study, print_tune
from replay.studies.regret_rate import PASSES


def _lengths(passes: str) -> list[int]:
    try:
        return [int(length) for length in passes.split(",")]
    except ValueError:
        raise SettingsError(f"--passes takes whole numbers such as 1,2,5,10, not {quote(passes)}.") from None


_WARM_START = Forwarded("warm_start", bool, "Search the initial multiplier too.")
_PASSES = Forwarded(
    "passes",
    str,
    "How many times to lengthen the log: the paper's K.",
    ",".join(map(str, PASSES)),
    parse=_lengths,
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


def _check_out(path: Path) -> None:
    check_writable(path)
    if path.exists() and not is_config(path):
        raise SettingsError(f"{path} exists, and is not a config from pacer tune. Choose another --out.")


@forwards(options=[*opt.EVERY_STUDY, *opt.ON_THE_CLOCK, _WARM_START], reading=READING)
def tune(
    log: OptionalLogs = None,
    *,
    options: Keywords,
    reading: Keywords,
    out: Annotated[Path | None, Option(metavar="FILE.toml", help="Write the settings as a config.")] = None,
    settings: SettingsTable = None,
    export: Export = None,
    json: Json = False,
) -> None:
    """Search each rule's settings on half of the auctions, and score the best on the other half."""
    check_outputs(None, export, [*files_of(log), *files_among(options)], settings)
    if settings and len(set(options.get("auction", ()))) != 1:
        raise SettingsError("--settings is for one auction format. Name it, as in --auction first-price.")
    if out:
        _check_out(out)
    options, reading = with_traffic(options, reading)
    with _working() as progress:
        result = replay.tune(log or None, **options, **reading, progress=progress)
    if out:
        result.write(out)
    show(result, print_tune, json)
    write_outputs(result, None, export, settings)
    said = f"Wrote {printable(str(out))}." if out else "To keep these settings, pass --out FILE.toml."
    if out or not settings:
        print(said, file=sys.stderr)


@forwards(options=[*opt.REPEATED_STUDY, *opt.ON_THE_CLOCK], reading=READING)
def compare(
    log: OptionalLogs = None,
    *,
    options: Keywords,
    reading: Keywords,
    report: Report = None,
    export: Export = None,
    json: Json = False,
) -> None:
    """Run the rules side by side on repeated subsamples, and test their differences."""
    check_outputs(report, export, [*files_of(log), *files_among(options)])
    options, reading = with_traffic(options, reading)
    with _working() as progress:
        result = replay.compare(log or None, **options, **reading, progress=progress)
    show(result, print_compare, json)
    write_outputs(result, report, export)


@forwards(options=[*opt.REPEATED_STUDY, _PASSES], reading=READING)
def study(
    log: OptionalLogs = None,
    *,
    options: Keywords,
    reading: Keywords,
    checkpoint: Annotated[
        Path | None,
        Option(help="Keep finished runs in this file. By default they wait in your cache folder."),
    ] = None,
    report: Report = None,
    export: Export = None,
    json: Json = False,
) -> None:
    """Measure how fast each rule's regret grows, and print the paper's table. Run it again to resume."""
    check_outputs(report, export, [*files_of(log), *files_among(options)])
    with _working(" Run the same command to resume.") as progress:
        result = replay.study(
            log or None, **options, **reading, checkpoint=checkpoint or True, progress=progress
        )
    show(result, print_study, json)
    write_outputs(result, report, export)
