"""The commands that change one campaign: budget, retire, delete and reclaim."""

from typing import Annotated, Any

from pydantic import ValidationError
from typer import Option

from pacer._core import topped_up
from pacer._support.text import amount, first_problem, printable
from pacer.cli.forwarding import Forwarded, Keywords, forwards
from pacer.cli.options import Campaign, Url, opened
from pacer.cli.output import complain
from pacer.cli.status import show_campaigns, show_workers
from pacer.config import BUDGETS
from pacer.errors import UsageError
from pacer.shared import admin, oversight, reclaiming
from pacer.shared.applying import leap_in


def _show(row: dict[str, Any]) -> None:
    show_campaigns([row])
    show_workers(row)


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
    with opened(url) as store:
        before = oversight.summary(store, campaign)
        for name in changes.keys() - {"budget"}:
            if before[name] is None:
                raise UsageError(
                    f"This campaign has no {name.replace('_', ' ')} to change. Add one with pacer apply."
                )
        try:
            admin.amend(store, campaign, changes if top_up is None else topped_up(top_up), pause, None, spent)
        except ValidationError as error:
            raise UsageError(f"{first_problem(error)}.") from None
        after = oversight.summary(store, campaign)
    for name in BUDGETS:
        if leap := leap_in(name, before[name], after[name]):
            complain("warning", f"{leap}.")
    _show(after)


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
    """Give dead workers' leases back to their campaigns."""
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
    with opened(url) as store:
        if campaign is not None and worker is not None:
            lease = reclaiming.reclaim(store, campaign, worker, spent, force)
            return print(f"Booked {amount(spent)} and freed {amount(max(lease - spent, 0))}.")
        freed = reclaiming.reclaim_dead(store, process, force)
    lines = [
        f"{printable(name)}: freed {amount(total)} in {count:,} leases."
        for name, (count, total) in freed.items()
    ]
    return print(
        "\n".join(lines)
        or "No process has been silent for long enough: two minutes or more, so that its last bills can come. "
        "Try again then, or name one with --process and --force."
    )


def retire(url: Url, campaign: Campaign) -> None:
    """Stop a campaign for good. Its late bills are still booked."""
    with opened(url) as store:
        admin.retire(store, campaign)
        _show(oversight.summary(store, campaign))


def delete(
    url: Url,
    campaign: Campaign,
    force: Annotated[bool, Option("--force", help="Even though it still has leases.")] = False,
) -> None:
    """Remove a retired campaign's books. Any later bill for it is refused."""
    with opened(url) as store:
        spent = oversight.summary(store, campaign)["spent"]
        admin.delete(store, campaign, force)
    print(printable(f"Deleted {campaign}, which had spent {amount(spent)}."))
