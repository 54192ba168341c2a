"""The options that say how to read a log. They are declared here once, for every command that takes one."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from replay.errors import SettingsError, quote
from replay.logs.files import list_files
from replay.logs.formats import FORMATS

Logs = Annotated[
    list[str], Argument(metavar="LOG", help="Files or folders that make one log, or - for standard input.")
]
OptionalLogs = Annotated[
    list[str] | None,
    Argument(metavar="LOG", help="A log, as for replay. By default the synthetic market."),
]
Reading = dict[str, Any]


def _option(help: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=help, metavar=metavar, rich_help_panel="Log")


def _keywords(
    format: Annotated[
        str | None, _option(f"One of {', '.join(FORMATS)}. By default it is recognised.", metavar="NAME")
    ] = None,
    column: Annotated[
        list[str] | None,
        _option("Read their column as ours, as in auction=request_id.", metavar="OURS=THEIRS"),
    ] = None,
    header: Annotated[
        str | None, _option("Column names, with commas, for a file that has none.", metavar="NAMES")
    ] = None,
    unit: Annotated[
        list[str] | None,
        _option(
            "An amount in cpm, micros, cpm-micros or cents; time in s, ms, us, ns or excel.",
            metavar="OURS=UNIT",
        ),
    ] = None,
    value_per_click: Annotated[
        float | None, _option("Values are this × pctr where the log has none.")
    ] = None,
    skip_bad_rows: Annotated[
        bool, _option("Go on past bad rows, and count them.", "--skip-bad-rows")
    ] = False,
    timezone: Annotated[
        str | None, _option("For times with no zone, and for midnight. By default UTC.", metavar="ZONE")
    ] = None,
    date_order: Annotated[str | None, _option("For dates such as 01/02/2026.", metavar="dmy|mdy")] = None,
    decimal: Annotated[
        str | None, _option("The decimal mark, . or , for a file that leaves it open.", metavar="MARK")
    ] = None,
    encoding: Annotated[
        str | None, _option("For text that is not Unicode, such as cp1251.", metavar="NAME")
    ] = None,
) -> Reading:
    """The library's keywords, for those options that were given."""
    keywords = {
        "format": format,
        "columns": _pairs("--column", column, "auction=request_id"),
        "header": None if header is None else header.split(","),
        "units": {ours: text.lower() for ours, text in _pairs("--unit", unit, "floor=cpm").items()},
        "value_per_click": value_per_click,
        "skip_bad_rows": skip_bad_rows or None,
        "timezone": timezone,
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
    }
    return {name: option for name, option in keywords.items() if option not in (None, {})}


def reads_log(command: Callable[..., None]) -> Callable[..., None]:
    """Shows the reading options in place of the command's `reading` parameter, and hands them to it as keywords."""
    shared = inspect.signature(_keywords).parameters
    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for own in inspect.signature(command).parameters.values()
        for parameter in (shared.values() if own.name == "reading" else [own])
    ]

    @wraps(command)
    def with_options(**options: Any) -> None:
        reading = _keywords(**{name: options.pop(name) for name in shared})
        command(reading=reading, **options)

    vars(with_options)["__signature__"] = inspect.Signature(parameters)
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_options


def files_of(logs: list[str] | None) -> list[Path]:
    """The files, and the folders that they were found in."""
    return [
        Path(path) for path in [*(logs or ()), *(path for path, _ in list_files(logs or ()))] if path != "-"
    ]


def _pairs(option: str, texts: list[str] | None, example: str) -> dict[str, str]:
    pairs = {}
    for text in texts or ():
        ours, equals, theirs = (part.strip() for part in text.partition("="))
        if not (ours and equals):
            raise SettingsError(f"{option} takes a pair such as {example}, not {quote(text)}.")
        if (ours := ours.lower().replace("-", "_")) in pairs:
            raise SettingsError(f"{option} names {quote(ours)} twice.")
        pairs[ours] = theirs
    return pairs
