"""`pacer status`, `pacer budget` and `pacer reclaim`."""

from contextlib import closing
from typing import Annotated, Any

from pydantic import ValidationError
from typer import Argument, Option

from pacer.shared import admin
from pacer.shared.stores import open_store
from pacer.shared.stores.protocol import Store
from replay.cli import options as opt
from replay.cli.forwarding import Forwarded, Keywords, forwards
from replay.cli.output import console, print_json
from replay.errors import SettingsError
from replay.preparation import first_problem
from replay.report.terminal import amount, plain_table

Url = Annotated[str, Argument(envvar="PACER_STORE", help="sqlite:///file, redis://… or rediss://…")]
Campaign = Annotated[str, Option(help="The campaign's name.")]


def _open(url: str) -> "closing[Store]":
    return closing(open_store(url, create=False))


def _show(campaigns: list[dict[str, Any]]) -> None:
    def budget(row: dict[str, Any]) -> str:
        parts = [(row["budget"], ""), (row["daily_budget"], " a day"), (row["daily_cap"], " a day at most")]
        return ", ".join(amount(size) + unit for size, unit in parts if size is not None)

    rows = [
        [
            row["campaign"],
            row["state"],
            budget(row),
            amount(row["spent"]),
            amount(row["leased"]),
            f"{row['multiplier']:.3f}",
            str(sum(worker["state"] == "live" for worker in row["workers"])),
        ]
        for row in campaigns
    ]
    console().print(
        plain_table(["campaign", "state", "budget", "spent", "leased", "multiplier", "workers"], rows)
    )
    workers = [
        [
            row["campaign"],
            *(str(worker[name]) for name in ("worker", "name", "state")),
            amount(worker["spent"]),
            amount(worker["leased"]),
            f"{worker['seconds_since_report']:,.0f} s ago",
        ]
        for row in campaigns
        for worker in row["workers"]
        if len(campaigns) == 1 or worker["state"] in ("silent", "outdated")
    ]
    if workers:
        console().print(
            "", plain_table(["campaign", "worker", "process", "state", "spent", "leased", "seen"], workers)
        )


def status(
    url: Url,
    campaign: Annotated[str | None, Option(help="Show only this campaign, with each of its workers.")] = None,
    json: opt.Json = False,
) -> None:
    """Show each shared campaign's budget, spend, leases and workers."""
    with _open(url) as store:
        campaigns = [
            admin.summary(store, name) for name in ([campaign] if campaign else sorted(store.campaigns()))
        ]
    if json:
        print_json({"campaigns": campaigns})
    else:
        _show(campaigns)


@forwards(
    changes=[
        Forwarded("budget", float, "The new total budget. With a daily budget, inf removes it."),
        Forwarded("daily_budget", float, "The new daily budget."),
        Forwarded("daily_cap", float, "The new daily cap."),
    ]
)
def budget(
    url: Url,
    campaign: Campaign,
    changes: Keywords,
    pause: Annotated[bool | None, Option("--pause/--resume", help="Stop or restart its bidding.")] = None,
    spent: Annotated[
        float | None, Option(help="The true total spend. It restarts a halted campaign.")
    ] = None,
) -> None:
    """Set a shared campaign's budget. Workers follow at their next report."""
    if not changes and pause is None and spent is None:
        raise SettingsError("Give --budget, --daily-budget, --daily-cap, --pause, --resume or --spent.")
    with _open(url) as store:
        try:
            admin.amend(store, campaign, changes, pause, None, spent)
        except ValidationError as error:
            raise SettingsError(f"{first_problem(error)}.") from None
        _show([admin.summary(store, campaign)])


def reclaim(
    url: Url,
    campaign: Campaign,
    worker: Annotated[int, Option(help="The dead worker's number, from `pacer status`.")],
    spent: Annotated[
        float, Option(help="What it spent and never reported; 0 if all its settles were durable.")
    ],
    force: Annotated[bool, Option("--force", help="Even though it reported recently.")] = False,
) -> None:
    """Account for a dead worker's lease, and give the rest of it back to the campaign."""
    with _open(url) as store:
        lease = admin.reclaim(store, campaign, worker, spent, force)
    print(f"Booked {amount(spent)} and freed {amount(max(lease - spent, 0))}.")
