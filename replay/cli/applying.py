"""The command that makes a store's campaigns match a table."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pacer import Flight
from pacer._support.text import printable
from pacer.cli.forwarding import Keywords, forwards
from replay import applying
from replay.cli.reading import READING


def _setting(setting: object) -> str:
    if isinstance(setting, Flight):
        traffic = (
            "learned traffic" if setting.traffic == "learn" else "weights" if setting.traffic else "even"
        )
        end = setting.end.isoformat(" ", "minutes") if setting.end else "no end"
        return f"{setting.start.isoformat(' ', 'minutes')} to {end} ({setting.start.tzinfo}, {traffic})"
    return "none" if setting is None else f"{setting:,.15g}" if isinstance(setting, float) else str(setting)


@forwards(
    reading=[option for option in READING if option.name in ("timezone", "date_order", "decimal", "encoding")]
)
def apply(
    url: Annotated[str, Argument(help="sqlite:///file, redis://… or rediss://…")],
    table: Annotated[
        Path, Argument(help="A campaigns table, with any of start, end, zone, traffic and state.")
    ],
    reading: Keywords,
    dry_run: Annotated[bool, Option("--dry-run", help="Show the changes, and make none.")] = False,
) -> None:
    """Make and change a store's campaigns from a table. Running it again changes nothing."""
    changes = applying.apply(url, table, dry_run=dry_run, **reading)
    for change in changes:
        print(printable(f"{change.action} {change.campaign}"))
        for name, (before, after) in change.settings.items():
            print(
                f"    {name}: {_setting(before) + ' → ' if change.action == 'change' else ''}{_setting(after)}"
            )
    count = f"{len(changes):,} campaign{'s' * (len(changes) != 1)}"
    print(
        "Nothing to change." if not changes else f"Would change {count}." if dry_run else f"Changed {count}."
    )
