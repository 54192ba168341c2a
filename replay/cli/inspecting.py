"""`pacer inspect` and `pacer convert`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pacer._support.text import printable
from pacer.cli.forwarding import Keywords, forwards
from pacer.cli.output import Json, console, print_json
from replay import SettingsError, read_log
from replay.cli.destinations import check_outside, check_writable
from replay.cli.output import progress_bar
from replay.cli.reading import READING, Logs, files_of
from replay.logs.inspection import inspect_log
from replay.logs.options import ReadOptions
from replay.logs.storage.conversion import write_parquet
from replay.report.inspection import print_inspection


@forwards(reading=READING)
def inspect(log: Logs, reading: Keywords, json: Json = False) -> None:
    """Say what was recognised in a log, and what looks odd."""
    with progress_bar() as progress:
        progress("Reading", 0.0)
        found = inspect_log(log, ReadOptions(**reading))
    if json:
        print_json(asdict(found))
    else:
        print_inspection(found, console())


@forwards(reading=READING)
def convert(
    log: Logs,
    out: Annotated[Path, Argument(metavar="OUT.parquet", help="The file to write.")],
    reading: Keywords,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write any log as native Parquet: checked, in running order, and quick to read."""
    if out.suffix.lower() != ".parquet":
        raise SettingsError(
            f"The last argument is the file to write, whose name ends in .parquet, not {out}."
        )
    check_writable(out)
    if out.resolve() in {path.resolve() for path in files_of(log)}:
        raise SettingsError(f"{out} is an input, and would be replaced. Give the output another name.")
    for source in log:
        check_outside(Path(source), out)
    if out.exists() and not force:
        raise SettingsError(f"{out} exists. Choose another name, or pass --force.")
    with progress_bar() as progress:
        progress("Reading", 0.0)
        read = read_log(log, **reading)
        progress("Writing", 0.5)
        write_parquet(read, out)
    counts = f"{read.auctions:,} auctions, {read.rows:,} rows and {len(read.campaign_ids):,} campaigns"
    print(printable(f"Wrote {counts} to {out}."))
