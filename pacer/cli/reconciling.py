"""`pacer reconcile`. With the extra `replay`, it is given a reader for invoices of any layout."""

import filecmp
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pacer._support.text import amount, counted, printable, quote, some_of
from pacer._support.zones import zone_named
from pacer.cli.forwarding import Forwarded, Keywords, forwards
from pacer.cli.options import WrittenUrl, opened, pairs_of
from pacer.cli.output import Json, print_json, print_table
from pacer.errors import UsageError
from pacer.shared import invoices, reconciling, restarting
from pacer.shared.catalogue import campaigns_in
from pacer.shared.reconciling import Line
from pacer.shared.restarting import Restarts

Reader = Callable[[Path, Keywords, Sequence[str]], Iterable[invoices.Row]]
"""Takes the reading options, and the names that the store has."""

COLUMN = Forwarded(
    "column",
    list[str],
    "Read their column as campaign, day or spend, as in spend=Cost.",
    metavar="OURS=THEIRS",
    parse=partial(pairs_of, "--column", "spend=Cost"),
    keyword="columns",
)
_HALF_A_CENT = 0.005
_VERDICTS = {
    "differs": "to book with --book",
    "booked": "booked",
    "booked_before": "not booked again, since this figure was booked before",
    "doubtful": "not booked, being under half of the books or over ten times them. "
    "Check for another exchange's invoice or another unit, or pass --force",
    "open": "not booked, since that day's bills may still come",
    "not_invoiced": "in the books, and not in the invoice",
    "too_old": "from before the days that the books keep",
    "outside_flight": "outside the campaign's flight",
    "other_zone": "not compared, since the campaign's days are in another zone",
    "no_days": "not compared, since a campaign on a horizon has no days",
    "no_group": "not compared, since the store lacks the campaign's group",
    "group": "for a group, which takes its campaigns' differences",
    "unknown": "for a campaign that the store does not have",
}


def _show(lines: Sequence[Line], count: int) -> None:
    def difference(line: Line) -> float | None:
        return None if line.invoiced is None or line.spent is None else line.invoiced - line.spent

    def shown(figures: Iterable[float | None]) -> list[str]:
        return ["" if figure is None else amount(figure) for figure in figures]

    print(f"{count - len(lines):,} of {counted(count, 'day')} of campaigns agree.")
    for verdict, number in Counter(line.verdict for line in lines).items():
        net = math.fsum(difference(line) or 0.0 for line in lines if line.verdict == verdict)
        print(f"  {number:,} {_VERDICTS[verdict]}." + f" Net difference: {amount(net)}." * bool(net))
    if lines:
        print()
        print_table(
            {
                "campaign": [line.campaign for line in lines],
                "day": [str(line.day) for line in lines],
                "books": shown(line.spent for line in lines),
                "invoice": shown(line.invoiced for line in lines),
                "difference": shown(map(difference, lines)),
                "verdict": [line.verdict.replace("_", " ") for line in lines],
            }
        )


def _show_restarts(restarts: Restarts) -> None:
    print(f"Restarted {counted(len(restarts.restarted), 'campaign')}.")
    if restarts.not_invoiced:
        print(f"  Not in the invoice, so taken to have spent nothing more: {some_of(restarts.not_invoiced)}.")
    for reason in dict.fromkeys(restarts.still_halted.values()):
        names = [name for name, own in restarts.still_halted.items() if own == reason]
        print(printable(f"Still halted, since {reason}: {some_of(names)}."))
    if restarts.still_halted:
        print("pacer budget --spent restarts one with its true total.")


def _read_plain(path: Path, reading: Keywords, _: Sequence[str]) -> Iterable[invoices.Row]:
    return invoices.plain_rows(path, reading.get("columns", {}))


def command(read: Reader = _read_plain, options: Sequence[Forwarded] = ()) -> Callable[..., None]:
    @forwards(reading=[COLUMN, *options])
    def reconcile(
        url: WrittenUrl,
        files: Annotated[
            list[Path],
            Argument(metavar="INVOICE", help="Tables of campaign, day and spend: one for each exchange."),
        ],
        reading: Keywords,
        book: Annotated[
            bool, Option("--book", help="Make the books match. Running it again changes nothing.")
        ] = False,
        restart: Annotated[
            bool,
            Option(
                "--restart",
                help="With --book: the invoice has all spend since the backup, so end a restore's halt.",
            ),
        ] = False,
        force: Annotated[
            bool, Option("--force", help="Book and restart even where that looks like a mistake.")
        ] = False,
        timezone: Annotated[
            str | None, Option(metavar="ZONE", help="Of the invoice's days. By default each campaign's own.")
        ] = None,
        tolerance: Annotated[float, Option(help="The rounding to allow in each row.")] = _HALF_A_CENT,
        json: Json = False,
    ) -> None:
        """Compare the books with an exchange's invoice, and book the differences."""
        if (restart or force) and not book:
            raise UsageError("--restart and --force go with --book.")
        if not 0 <= tolerance < math.inf:
            raise UsageError(f"--tolerance is an amount, 0 or more, not {tolerance}.")
        for one, other in combinations(filter(Path.is_file, files), 2):
            if filecmp.cmp(one, other, shallow=False):
                raise UsageError(f"{one} and {other} are the same invoice, which would count twice.")
        for ours in reading.get("columns", {}).keys() - set(invoices.COLUMNS):
            raise UsageError(
                f"An invoice's columns are {', '.join(invoices.COLUMNS)}, and not {quote(ours)}."
            )
        try:
            terms = reconciling.Terms(
                book, force, tolerance, None if timezone is None else zone_named(timezone)
            )
        except ValueError as error:
            raise UsageError(str(error)) from None
        with opened(url, "write" if book else "read") as store:
            names = campaigns_in(store)
            invoice = invoices.summed(row for path in files for row in read(path, reading, names))
            lines = reconciling.reconcile(store, invoice, terms)
            restarts = restarting.restart(store, invoice, lines, force) if restart else Restarts([], [], {})
        if json:
            days = [line._asdict() | {"day": str(line.day)} for line in lines]
            return print_json({"days": days, **restarts._asdict()})
        _show([line for line in lines if line.verdict != "agrees"], len(lines))
        if restart:
            _show_restarts(restarts)
        return None

    return reconcile
