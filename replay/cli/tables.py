"""The commands that take a table to a store: apply, and reconcile with a reader for any invoice."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pacer._support.text import counted, printable
from pacer.cli import reconciling
from pacer.cli.forwarding import Forwarded, Keywords, forwards
from pacer.cli.options import DryRun, WrittenUrl, pairs_of
from pacer.cli.output import setting_text
from pacer.shared.invoices import Row
from replay import applying
from replay.cli.reading import READING
from replay.logs.invoices import read_invoice
from replay.logs.options import ReadOptions

_TABLE = {option.name: option._replace(panel="Table") for option in READING}
_SPELLING = [_TABLE[name] for name in ("date_order", "decimal", "encoding", "separator")]


def _unit(help: str) -> Forwarded:
    return _TABLE["unit"]._replace(help=help)


@forwards(
    reading=[
        _TABLE["column"]._replace(
            help="Read their column as ours, as in campaign=Name. With nothing after the =, leave ours out.",
            parse=partial(pairs_of, "--column", "campaign=Name"),
        ),
        Forwarded("ignore_other_columns", bool, "Pass over the columns that are no settings.", panel="Table"),
        _unit("A budget in micros or cents, as in budget=micros; or time=excel."),
        _TABLE["timezone"]._replace(help="For new campaigns that have no zone. By default UTC."),
        *_SPELLING,
    ]
)
def apply(
    url: WrittenUrl,
    table: Annotated[
        Path, Argument(help="A campaigns table, with any of start, end, zone, traffic and state.")
    ],
    reading: Keywords,
    dry_run: DryRun = False,
    skip_empty_cells: Annotated[
        bool, Option("--skip-empty-cells", help="Leave a setting as it is where its cell is empty.")
    ] = False,
) -> None:
    """Make and change a store's campaigns from a table. Running it again changes nothing."""
    changes = applying.apply(url, table, dry_run=dry_run, skip_empty_cells=skip_empty_cells, **reading)
    for change in changes:
        print(printable(f"{change.action} {change.campaign}"))
        for name, (before, after) in change.settings.items():
            was = f"{setting_text(before)} → " * (change.action == "change")
            print(printable(f"    {name}: {was}{setting_text(after)}"))
    count = counted(len(changes), "campaign")
    print(
        "Nothing to change." if not changes else f"Would change {count}." if dry_run else f"Changed {count}."
    )


def _read(path: Path, reading: Keywords, names: Sequence[str]) -> list[Row]:
    return read_invoice(path, ReadOptions(**reading), names)


reconcile = reconciling.command(_read, [_unit("As in spend=micros, or time=excel."), *_SPELLING])
