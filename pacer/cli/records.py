"""The commands that keep a store's past: history, backup and restore."""

import math
import re
import time
from collections import defaultdict
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from pacer._support.text import counted, printable, quote, some_of
from pacer.cli.options import DryRun, Url, WrittenUrl, opened
from pacer.cli.output import Json, print_json, setting_text
from pacer.errors import UsageError
from pacer.shared import backups, restoring
from pacer.shared.catalogue import campaigns_in
from pacer.shared.history import latest
from pacer.shared.stores import open_store

_UNIT_SECONDS = {"m": 60, "h": 3600, "d": 86_400}
_OUTCOMES = {
    "restored": "ready to bid",
    "halted": "halted, since there may be spend that these books lack",
    "kept": "left alone, since the store has its own books",
    "behind": "kept but halted, since the store's own books have been begun anew, or have gone back",
    "deleted": "left out, having been deleted since. Name one with --campaign to bring it back",
    "damaged": "left out, being damaged in the backup",
}


def _moment(text: str) -> float:
    if ago := re.fullmatch(r"(\d{1,9})([mhd])", text):
        return time.time() - int(ago[1]) * _UNIT_SECONDS[ago[2]]
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(
            f"--since takes a time such as 2027-03-01, or 30m, 12h or 7d, not {quote(text)}."
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _when(moment: float) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d %H:%M:%S} UTC"


def history(
    url: Url,
    campaign: Annotated[
        str | None, Option(help="Only this campaign or group, even if it was deleted.")
    ] = None,
    since: Annotated[
        str | None, Option(help="A date or time in UTC, or how long ago, as in 12h or 7d.")
    ] = None,
    top: Annotated[int, Option(min=0, help="Show the latest so many; 0 is all.")] = 50,
    json: Json = False,
) -> None:
    """Show who changed what, and when."""
    start = -math.inf if since is None else _moment(since)
    with opened(url, "read") as store:
        if campaign is not None and not store.fields(campaign, ""):
            raise UsageError(f"The store has never had a campaign {quote(campaign)}.")
        found = latest(store, campaigns_in(store) if campaign is None else [campaign], top and top + 1, start)
    entries: list[dict[str, Any]] = found[: top or None][::-1]
    if json:
        return print_json(
            {
                "history": [
                    entry | {"time": datetime.fromtimestamp(entry["time"], UTC).isoformat()}
                    for entry in entries
                ]
            }
        )
    if len(entries) < len(found):
        print("There are earlier changes. Pass --top 0 for all.")
    for entry in entries:
        maker = f"by {entry['user']}, with {entry['command']}"
        print(printable(f"{_when(entry['time'])}  {entry['action']} {entry['campaign']}  {maker}"))
        for name, (before, after) in entry["changes"].items():
            new = entry["action"] == "make" or (before is None and entry["action"] != "change")
            print(printable(f"    {name}: {f'{setting_text(before)} → ' * (not new)}{setting_text(after)}"))
    return None if entries else print("No changes are recorded.")


def backup(
    url: WrittenUrl,
    file: Annotated[Path, Argument(help="The file to write. An earlier backup there is replaced.")],
) -> None:
    """Copy a store to a file, while its workers go on."""
    if file.exists() and not backups.is_backup(file):  # it could be the store itself
        raise UsageError(f"{file} exists, and is not a backup. Choose another name.")
    with opened(url, "read") as store:
        count = backups.write_backup(store, file)
    print(printable(f"Saved {counted(count, 'campaign')} in {file}."))


def restore(
    url: WrittenUrl,
    file: Annotated[Path | None, Argument(help="A file from pacer backup.")] = None,
    move_from: Annotated[
        str | None,
        Option(
            metavar="URL", help="In place of a file: close this store for good, and take its campaigns over."
        ),
    ] = None,
    campaign: Annotated[list[str] | None, Option(help="Only this one, even if it was deleted since.")] = None,
    nothing_spent_since: Annotated[
        bool,
        Option(
            "--nothing-spent-since", help="No worker has run since the backup, so do not halt the campaigns."
        ),
    ] = False,
    dry_run: DryRun = False,
) -> None:
    """Fill a store from a backup, or move another store into it."""
    if (file is None) == (move_from is None):
        raise UsageError("Give either a backup's file, or --move-from with a store's URL.")
    if move_from is not None and (campaign or nothing_spent_since):
        raise UsageError(
            "A move takes every campaign with all its spend, so it has no --campaign or --nothing-spent-since."
        )
    with closing(open_store(url, access="read" if dry_run else "create", or_empty=True)) as store:
        if file is not None:
            saved = backups.read_backup(file)
            outcomes = restoring.restore(store, saved, campaign or (), nothing_spent_since, dry_run)
            print(f"The backup is from {_when(saved.time)}.")
        else:
            with opened(str(move_from), "read" if dry_run else "write") as source:
                outcomes = restoring.move(source, store, dry_run)
    by_action = defaultdict(list)
    for outcome in outcomes:
        by_action[outcome.action].append(outcome.campaign)
    for action, text in _OUTCOMES.items():
        if names := by_action.get(action):  # type: ignore[call-overload]
            print(f"{counted(len(names), 'campaign')} {'would be ' * dry_run}{text}: {some_of(names)}.")
    if file is not None and by_action.keys() & {"restored", "halted"}:
        print(
            "They have the backup's terms. Apply your table again for any later change, pause or retirement."
        )
    if by_action.keys() & {"halted", "behind"}:
        had_leases = "Workers had leases on those when the backup was made. " * (
            nothing_spent_since and "halted" in by_action
        )
        print(
            f"{had_leases}To let them bid, give their spend: pacer reconcile --book --restart, or pacer budget --spent."
        )
    if move_from is not None and not dry_run:
        print("The old store takes no more bids or bills. Start the workers on the new one.")
