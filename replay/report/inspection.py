"""`pacer inspect` in the terminal."""

from rich.console import Console
from rich.table import Table

from pacer._support.text import printable, some_of
from replay.logs.inspection import Inspection

_FILES_SHOWN = 5


def print_inspection(found: Inspection, console: Console) -> None:
    files = [f"{name}: {kind}" for name, kind in found.files.items()]
    if len(files) > _FILES_SHOWN:
        files[_FILES_SHOWN:] = [f"and {len(files) - _FILES_SHOWN:,} more"]
    columns = [ours if ours == theirs else f"{ours}={theirs}" for ours, theirs in found.columns.items()]
    facts = {
        "Format": [found.format],
        "Files": files,
        "Columns": [", ".join(columns)],
        "Ignored": [some_of(found.ignored_columns, limit=30)],
        "Auctions": [f"{found.auctions:,}"],
        "Rows": [f"{found.rows:,}, and at most {found.most_bidders:,} in an auction"],
        "Campaigns": [f"{found.campaigns:,}"],
        "Times": [" to ".join(found.times or ())],
        "Logged spend": ["" if found.logged_spend is None else _amount(found.logged_spend)],
        "Logged budgets": ["" if found.logged_budgets is None else _amount(found.logged_budgets)],
        "Auction": [found.logged_auction or ""],
    }
    summary = Table.grid(padding=(0, 2))
    summary.add_column(style="bold", no_wrap=True)
    summary.add_column(overflow="fold")
    for label, lines in facts.items():
        if any(lines):
            summary.add_row(label, "\n".join(map(printable, lines)))
    amounts = Table(box=None, pad_edge=False)
    for heading in ("", "least", "mean", "most", "zeros"):
        amounts.add_column(heading, justify="right" if heading else "left", overflow="fold")
    for name, spread in found.amounts.items():
        amounts.add_row(name, *map(_amount, (spread.least, spread.mean, spread.most)), f"{spread.zeros:,}")
    console.print(summary, "", amounts, "", sep="\n")
    console.print("What looks odd" if found.oddities else "Nothing looks odd.", style="bold")
    for oddity in found.oddities:
        console.print(f"- {printable(oddity)}", soft_wrap=True)


def _amount(amount: float) -> str:
    return f"{amount:,.0f}" if 1e5 <= amount < 1e15 else f"{amount:,.6g}"
