"""`pacer status`: a summary, and then the campaigns, with those that need a person first."""

import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Any, get_args

from typer import Option

from pacer._support.spelling import did_you_mean
from pacer._support.text import amount, counted, printable, quote
from pacer.cli.options import Url, opened
from pacer.cli.output import Json, print_json, print_table
from pacer.config import BUDGETS
from pacer.errors import UsageError
from pacer.shared import oversight
from pacer.shared.catalogue import campaigns_in
from pacer.status import Reason

Row = dict[str, Any]

_STATES = ("halted", "running", "waiting", "exhausted", "paused", "ended", "retired")
_SCREEN_ROWS = 40
_NAMED = 5
_CAUSES = {
    "late_bills": "late bills",
    "over_bid_bills": "bills above bids",
    "partial_holds": "partial holds",
    "budget_cut": "budget cut",
    "correction": "a correction",
}
# The worst first: what to call it, and what to do.
_NEEDS = {
    "restored": (
        "restored",
        "Give the spend since the backup: pacer reconcile --book --restart, or pacer budget --spent.",
    ),
    "lost_writes": (
        "lost writes",
        "If it does not go on by itself, give its true spend with pacer budget --spent.",
    ),
    "unbilled": ("unbilled", "It bids, and no bill comes. Check the billing URL."),
    "overspent": ("overspent", "The column why has the cause."),
    "no_group": (
        "no group",
        "Its group is missing from the store. Make it, or move the campaign, with pacer apply.",
    ),
    "max_multiplier": ("max_multiplier", "It may not bid low enough. Raise or remove max_multiplier."),
    "holds": ("holds", "Its money is held for bids that will lose. Set hold_fraction to auto."),
    "stranded": (
        "stranded lease",
        "A dead worker has some of its money. Once its bills have come, run pacer reclaim.",
    ),
}


def _is_off_plan(row: Row) -> bool:
    return row["reason"] not in (None, "bills") and row["state"] not in ("ended", "retired")


def _urgency(row: Row) -> tuple[int, float, str]:
    if row["needs_person"]:
        return list(_NEEDS).index(row["needs_person"]), -row["overspend"], row["campaign"]
    if _is_off_plan(row):
        return len(_NEEDS), -abs(row["points_ahead"] or 0), row["campaign"]
    return len(_NEEDS) + 1 + (row["state"] in ("ended", "retired")), 0, row["campaign"]


def _why(row: Row) -> str:
    reason, need = row["reason"], row["needs_person"]
    whys = [_NEEDS[need][0]] if need not in (None, reason) else []
    if reason == "overspent":
        cause = row["overspend_cause"]
        whys.append(f"overspent by {amount(row['overspend'])}" + (f": {_CAUSES[cause]}" if cause else ""))
    elif reason is not None:
        whys.append(f"group {row['held_back_by']}" if reason == "group" else reason)
    if row["overspend"] and reason != "overspent":
        whys.append(f"overspent earlier by {amount(row['overspend'])}")
    return "; ".join(whys)


def _budget(row: Row) -> str:
    units = zip(BUDGETS, ("", " a day", " a week", " a month", " a day at most"), strict=True)
    return ", ".join(amount(row[name]) + unit for name, unit in units if row[name] is not None)


_COLUMNS: dict[str, Callable[[Row], str]] = {
    "campaign": lambda row: row["campaign"],
    "group": lambda row: row["group"] or "",
    "state": lambda row: row["state"] + " group" * row["is_group"],
    "rule": lambda row: row["algorithm"],
    "budget": _budget,
    "end": lambda row: (row["end"] or "")[:16].replace("T", " ").removesuffix(" 00:00"),
    "spent": lambda row: amount(row["spent"]),
    "of plan": lambda row: (
        "" if (ahead := row["points_ahead"]) is None else f"{round(ahead, 1) + 0.0:+,.1f} pt"
    ),
    "why": _why,
    "leased": lambda row: amount(row["leased"]),
    "multiplier": lambda row: f"{row['multiplier']:.3f}",
    "workers": lambda row: str(sum(worker["state"] == "live" for worker in row["workers"])),
}


def show_campaigns(rows: Sequence[Row]) -> None:
    columns = {label: list(map(show, rows)) for label, show in _COLUMNS.items()}
    if not any(columns["group"]):
        del columns["group"]
    print_table(columns, ["multiplier", "leased", "workers", "rule", "end"])


def _state_of(worker: Row) -> str:
    return "dead" if worker["exited"] and worker["state"] == "silent" else str(worker["state"])


def show_workers(row: Row) -> None:
    shown: dict[str, Callable[[Row], str]] = {
        "worker": lambda worker: str(worker["worker"]),
        "process": lambda worker: worker["process"],
        "state": _state_of,
        "spent": lambda worker: amount(worker["spent"]),
        "leased": lambda worker: amount(worker["leased"]),
        "seen": lambda worker: f"{worker['seconds_since_report']:,.0f} s ago",
    }
    if row["workers"]:
        print()
        print_table({label: list(map(show, row["workers"])) for label, show in shown.items()})


def _processes(rows: Sequence[Row]) -> list[Row]:
    """Those that are live, or have money."""
    by_name = defaultdict(list)
    for worker in (worker for row in rows for worker in row["workers"]):
        if worker["state"] == "live" or (worker["state"] != "left" and worker["leased"]):
            by_name[worker["process"]].append(worker)
    return [
        {
            "process": name,
            "state": "live" if "live" in (states := set(map(_state_of, own))) else min(states),
            "leases": len(own),
            "seconds_since_report": min(worker["seconds_since_report"] for worker in own),
        }
        for name, own in sorted(by_name.items())
    ]


def _summary(rows: Sequence[Row]) -> Row:
    campaigns, states = [row for row in rows if not row["is_group"]], Counter(row["state"] for row in rows)
    needs = Counter(row["needs_person"] for row in rows)
    return {
        "campaigns": len(campaigns),
        "groups": len(rows) - len(campaigns),
        "states": {state: states[state] for state in _STATES if states[state]},
        "needs_person": {need: needs[need] for need in _NEEDS if needs[need]},
        "off_plan": sum(_is_off_plan(row) and not row["needs_person"] for row in rows),
        "spent": sum(row["spent"] for row in campaigns),
        "overspend": sum(row["overspend"] for row in campaigns),
        "processes": _processes(rows),
    }


def _show_summary(summary: Row) -> None:
    groups = f" and {counted(summary['groups'], 'group')}" * bool(summary["groups"])
    states = ", ".join(f"{count:,} {state}" for state, count in summary["states"].items())
    over = f", of which {amount(summary['overspend'])} is past a budget" * bool(summary["overspend"])
    print(
        f"{counted(summary['campaigns'], 'campaign')}{groups}: {states}. Spent {amount(summary['spent'])}{over}."
    )
    processes = Counter(process["state"] for process in summary["processes"])
    print(
        "Workers: " + (", ".join(f"{count:,} {state}" for state, count in processes.items()) or "none") + "."
    )
    total = sum(summary["needs_person"].values())
    off_plan = f" {summary['off_plan']:,}{' more' * bool(total)} off plan." * bool(summary["off_plan"])
    print((f"{total:,} need{'s' * (total == 1)} a person." if total else "None needs a person.") + off_plan)
    for need, count in summary["needs_person"].items():
        print(f"  {count:,} {_NEEDS[need][0]}. {_NEEDS[need][1]}")


def _show_silent(processes: Sequence[Row]) -> None:
    if silent := [process for process in processes if process["state"] != "live"]:
        print()
        print_table(
            {
                "process": [process["process"] for process in silent],
                "state": [process["state"] for process in silent],
                "leases": [f"{process['leases']:,}" for process in silent],
                "seen": [f"{process['seconds_since_report']:,.0f} s ago" for process in silent],
            }
        )


def _one_of(option: str, given: list[str] | None, choices: Sequence[str]) -> set[str]:
    names = {name.strip() for text in given or () for name in text.split(",")}
    for name in names - set(choices):
        raise UsageError(
            f"{option} is one of {', '.join(choices)}, not {quote(name)}.{did_you_mean(name, choices)}"
        )
    return names


def _within(rows: Sequence[Row], group: str) -> set[str]:
    """The group, and all that lies in it at any depth."""
    if not any(row["campaign"] == group and row["is_group"] for row in rows):
        raise UsageError(f"The store has no group {quote(group)}.")
    names = {group}
    while more := {row["campaign"] for row in rows if row["group"] in names} - names:
        names |= more
    return names


def status(
    url: Url,
    campaign: Annotated[str | None, Option(help="Show only this campaign, with each of its workers.")] = None,
    match: Annotated[
        str | None, Option(help="Only names that have this text, or fit a pattern such as 'eu-*'.")
    ] = None,
    group: Annotated[str | None, Option(help="Only this group, and all that lies in it.")] = None,
    state: Annotated[list[str] | None, Option(help=f"Only these states: {', '.join(_STATES)}.")] = None,
    why: Annotated[list[str] | None, Option(help="Only these reasons, such as overspent or supply.")] = None,
    trouble: Annotated[
        bool, Option("--trouble", help="Only those that need a person, or are off plan.")
    ] = False,
    top: Annotated[
        int | None,
        Option(
            min=0, help=f"Show so many rows; 0 is all. By default {_SCREEN_ROWS} on a terminal, else all."
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Show what needs a person, and each campaign's spend against its plan."""
    states, reasons = (
        _one_of("--state", state, _STATES),
        _one_of("--why", why, sorted({*get_args(Reason), *_NEEDS})),
    )

    def fits(name: str) -> bool:
        wanted = (match or "").casefold()
        return wanted in name.casefold() or fnmatchcase(name.casefold(), wanted)

    with opened(url, "read") as store:
        if campaign:
            rows, unreadable = oversight.Overview([oversight.summary(store, campaign)], {})
        else:
            rows, unreadable = oversight.overview(
                store, [name for name in campaigns_in(store) if group or fits(name)]
            )
    members = _within(rows, group) if group else None
    rows = [
        row
        for row in rows
        if fits(row["campaign"])
        and (members is None or row["campaign"] in members)
        and (not states or row["state"] in states)
        and (not reasons or reasons & {row["reason"], row["needs_person"]})
        and (not trouble or row["needs_person"] or _is_off_plan(row))
    ]
    summary, most = _summary(rows), _SCREEN_ROWS if top is None and sys.stdout.isatty() and not json else top
    shown = sorted(rows, key=_urgency)[: most or None]
    if json:
        shown.sort(key=lambda row: row["campaign"])
        print_json(
            {
                "summary": summary,
                "campaigns": [row for row in shown if not row["is_group"]],
                "groups": [
                    row for row in shown if row["is_group"]
                ],  # apart, so that a sum counts no money twice
                "unreadable": {name: str(error) for name, error in unreadable.items()},
            }
        )
    elif rows:
        _show_summary(summary)
        print()
        show_campaigns(shown)
        if len(shown) < len(rows):
            print(f"And {len(rows) - len(shown):,} more. Pass --top 0 for all, or filter them.")
        if len(rows) == 1:
            show_workers(rows[0])
        else:
            _show_silent(summary["processes"])
    elif not unreadable:
        print(
            "No campaign fits." if any((match, group, state, why, trouble)) else "The store has no campaigns."
        )
    if unreadable:
        error, others = next(iter(unreadable.values())), list(unreadable)[1:]
        more = f" Nor can {len(others):,} more be read, such as {printable(', '.join(others[:_NAMED]))}."
        raise type(error)(f"{error}{more * bool(others)}")
