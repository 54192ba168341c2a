"""The options that say how to read a log. They are declared here once, for every command that takes one."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument

from pacer.cli.forwarding import Forwarded, Keywords, panel
from pacer.cli.options import pairs_of
from replay.errors import SettingsError
from replay.logs.files import list_files
from replay.logs.formats import FORMATS
from replay.logs.options import ReadOptions
from replay.logs.traffic import WEIGHT, read_traffic

Logs = Annotated[
    list[str], Argument(metavar="LOG", help="Files or folders that make one log, or - for standard input.")
]
OptionalLogs = Annotated[
    list[str] | None,
    Argument(metavar="LOG", help="A log, as for replay. By default the synthetic market."),
]


def _units(texts: list[str]) -> dict[str, str]:
    return {ours: unit.lower() for ours, unit in pairs_of("--unit", "floor=cpm", texts).items()}


READING = panel(
    "Log",
    Forwarded("format", str, f"One of {', '.join(FORMATS)}. By default it is recognised.", metavar="NAME"),
    Forwarded(
        "column",
        list[str],
        "Read their column as ours, as in auction=request_id.",
        metavar="OURS=THEIRS",
        parse=partial(pairs_of, "--column", "auction=request_id"),
        keyword="columns",
    ),
    Forwarded(
        "header",
        str,
        "Column names, with commas, for a file that has none.",
        metavar="NAMES",
        parse=lambda names: names.split(","),
    ),
    Forwarded(
        "unit",
        list[str],
        "An amount in cpm, micros, cpm-micros, nanos, cents or plain; time in s, ms, us, ns or excel.",
        metavar="OURS=UNIT",
        parse=_units,
        keyword="units",
    ),
    Forwarded("value_per_click", float, "Values are this × pctr where the log has none."),
    Forwarded("skip_bad_rows", bool, "Go on past bad rows, and count them."),
    Forwarded("timezone", str, "For times with no zone, and for midnight. By default UTC.", metavar="ZONE"),
    Forwarded("date_order", str, "For dates such as 01/02/2026.", metavar="dmy|mdy"),
    Forwarded("decimal", str, "The decimal mark, . or , for a file that leaves it open.", metavar="MARK"),
    Forwarded("encoding", str, "For text that is not Unicode, such as cp1251.", metavar="NAME"),
    Forwarded(
        "separator",
        str,
        "The sign between a text table's cells, or tab. By default it is recognised.",
        metavar="SIGN",
        parse=lambda sign: "\t" if sign in ("tab", "\\t") else sign,
    ),
).values()


def files_of(logs: list[str] | None) -> list[Path]:
    """The files, and the folders that they were found in."""
    return [
        Path(path) for path in [*(logs or ()), *(path for path, _ in list_files(logs or ()))] if path != "-"
    ]


def with_traffic(options: Keywords, reading: Keywords) -> tuple[Keywords, Keywords]:
    """The options with the weights in place of their file, and what is left of `reading` for the log."""
    columns = dict(reading.get("columns") or {})
    if isinstance(path := options.get("traffic"), Path):
        options = options | {"traffic": read_traffic(path, ReadOptions(**reading))}
    elif WEIGHT in columns:
        raise SettingsError(
            f"--column {WEIGHT}= names a column of a traffic profile. Give its file with --traffic."
        )
    return options, reading if columns.pop(WEIGHT, None) is None else reading | {"columns": columns}


def files_among(options: Keywords) -> list[Path]:
    return [option for option in options.values() if isinstance(option, Path)]
