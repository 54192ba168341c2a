"""The commands for a store: status, budget, retire, delete and reclaim."""

from collections.abc import Callable
from contextlib import closing
from typing import Annotated, Any

from pydantic import ValidationError
from typer import Argument, Option

from pacer._core import topped_up
from pacer._support.tables import fitted_table, plain_table
from pacer._support.text import amount, first_problem, printable, share
from pacer.cli.forwarding import Forwarded, Keywords, forwards
from pacer.cli.output import Json, console, print_json
from pacer.config import BUDGETS
from pacer.errors import UsageError
from pacer.shared import admin, oversight
from pacer.shared.stores import open_store
from pacer.shared.stores.protocol import Access, Store

Url = Annotated[str, Argument(envvar="PACER_STORE", help="sqlite:///file, redis://… or rediss://…")]
Campaign = Annotated[str, Option(help="The campaign's name.")]


def _open(url: str, access: Access = "write") -> "closing[Store]":
    return closing(open_store(url, access=access))


def _show(campaigns: list[dict[str, Any]]) -> None:
    def budget(row: dict[str, Any]) -> str:
        units = zip(BUDGETS, ("", " a day", " a week", " a month", " a day at most"), strict=True)
        return ", ".join(amount(row[name]) + unit for name, unit in units if row[name] is not None)

    shown: dict[str, Callable[[dict[str, Any]], str]] = {
        "campaign": lambda row: row["campaign"],
        "group": lambda row: row["group"] or "",
        "state": lambda row: row["state"] + " group" * row["is_group"],
        "rule": lambda row: row["algorithm"],
        "budget": budget,
        "end": lambda row: (row["end"] or "")[:16].replace("T", " ").removesuffix(" 00:00"),
        "spent": lambda row: amount(row["spent"]),
        "of plan": lambda row: share(row["period_spent"], row["planned"]) if row["planned"] else "",
        "why": lambda row: (
            f"group {row['held_back_by']}" if row["reason"] == "group" else row["reason"] or ""
        ),
        "leased": lambda row: amount(row["leased"]),
        "multiplier": lambda row: f"{row['multiplier']:.3f}",
        "workers": lambda row: str(sum(worker["state"] == "live" for worker in row["workers"])),
    }
    columns = {label: list(map(show, campaigns)) for label, show in shown.items()}
    if not any(columns["group"]):
        del columns["group"]
    console().print(
        fitted_table(columns, ["multiplier", "leased", "workers", "rule", "end"], console().width)
    )
    workers = [
        [
            row["campaign"],
            *(str(worker[name]) for name in ("worker", "process", "state")),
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
    json: Json = False,
) -> None:
    """Show each shared campaign's budget, spend, leases and workers."""
    with _open(url, "read") as store:
        campaigns = [oversight.summary(store, campaign)] if campaign else oversight.summaries(store)
    if json:
        # Apart, so that a sum over the campaigns counts no money twice.
        groups = [row for row in campaigns if row["is_group"]]
        print_json({"campaigns": [row for row in campaigns if not row["is_group"]], "groups": groups})
    else:
        _show(campaigns)


@forwards(
    changes=[
        Forwarded("budget", float, "The new total budget. With one that renews, inf removes it."),
        Forwarded("daily_budget", float, "The new daily budget."),
        Forwarded("weekly_budget", float, "The new weekly budget."),
        Forwarded("monthly_budget", float, "The new monthly budget."),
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
    top_up: Annotated[
        float | None, Option(help="Add this to the total budget, as for a prepaid balance.")
    ] = None,
) -> None:
    """Set a shared campaign's or group's budget. Workers follow at their next report."""
    if not changes and pause is None and spent is None and top_up is None:
        raise UsageError(
            "Give --budget, --daily-budget or another budget, or --top-up, --pause, --resume or --spent."
        )
    if top_up is not None and changes:
        raise UsageError("--top-up adds to the budget as it is, so it goes with no other budget.")
    with _open(url) as store:
        for name in changes.keys() - {"budget"}:
            if oversight.summary(store, campaign)[name] is None:
                raise UsageError(
                    f"This campaign has no {name.replace('_', ' ')} to change. Add one with pacer apply."
                )
        try:
            admin.amend(store, campaign, changes if top_up is None else topped_up(top_up), pause, None, spent)
        except ValidationError as error:
            raise UsageError(f"{first_problem(error)}.") from None
        _show([oversight.summary(store, campaign)])


def reclaim(
    url: Url,
    campaign: Annotated[str | None, Option(help="With --worker: the campaign.")] = None,
    worker: Annotated[int | None, Option(help="One dead worker's number, from `pacer status`.")] = None,
    process: Annotated[str | None, Option(help="One dead process's name, from `pacer status`.")] = None,
    spent: Annotated[
        float | None, Option(help="What was spent and never reported: 0 if all settles were durable.")
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Even though that worker or process reported recently.")
    ] = False,
) -> None:
    """Give dead workers' leases back to their campaigns: one worker's, one process's, or those of all that are dead."""
    one = campaign is not None or worker is not None
    if spent is None or (spent and not one):
        raise UsageError(
            "Give --spent 0 if every settle was durable. If not, give each --campaign and --worker its own --spent."
        )
    if one and (campaign is None or worker is None or process is not None):
        raise UsageError("--campaign and --worker go together, and not with --process.")
    if force and not one and process is None:
        raise UsageError(
            "--force needs a --worker or a --process, or it would take living workers' leases too."
        )
    with _open(url) as store:
        if campaign is not None and worker is not None:
            lease = oversight.reclaim(store, campaign, worker, spent, force)
            return print(f"Booked {amount(spent)} and freed {amount(max(lease - spent, 0))}.")
        freed = oversight.reclaim_dead(store, process, force)
    lines = [
        f"{printable(name)}: freed {amount(total)} in {count:,} leases."
        for name, (count, total) in freed.items()
    ]
    return print("\n".join(lines) or "No process has been silent for long enough.")


def retire(url: Url, campaign: Campaign) -> None:
    """Stop a campaign for good. Its late bills are still booked."""
    with _open(url) as store:
        admin.retire(store, campaign)
        _show([oversight.summary(store, campaign)])


def delete(
    url: Url,
    campaign: Campaign,
    force: Annotated[bool, Option("--force", help="Even though it still has leases.")] = False,
) -> None:
    """Remove a retired campaign's books. Any later bill for it is refused."""
    with _open(url) as store:
        spent = oversight.summary(store, campaign)["spent"]
        admin.delete(store, campaign, force)
    print(printable(f"Deleted {campaign}, which had spent {amount(spent)}."))
