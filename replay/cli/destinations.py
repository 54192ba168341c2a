"""`--report` and `--export`: checked before the work, and written after it."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated, Any

from typer import Option

from pacer._support.text import printable
from replay.errors import SettingsError
from replay.report import export as exporting
from replay.report import html

_PANEL = "Files to write"

Report = Annotated[
    Path | None,
    Option(metavar="FILE.html", help="A page of charts that opens offline.", rich_help_panel=_PANEL),
]
Export = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="The results, as .csv or .parquet. Further tables go beside it.",
        rich_help_panel=_PANEL,
    ),
]
SettingsTable = Annotated[
    Path | None,
    Option(
        metavar="FILE.csv",
        help="Each campaign's settings and warm start, for pacer apply.",
        rich_help_panel=_PANEL,
    ),
]


def check_outputs(
    report: Path | None, export: Path | None, inputs: Iterable[Path | None] = (), settings: Path | None = None
) -> None:
    """Refuse what could not be written, or would replace one of `inputs`, before any long work."""
    targets: list[Path] = []
    if report is not None:
        html.check_report(report)
        check_writable(report)
        targets.append(report)
    if export is not None:
        exporting.check_suffix(export)
        check_writable(export)
        targets += [export, *(path for path in _beside(export) if exporting.may_write(export, path))]
    if settings is not None:
        exporting.check_suffix(settings)
        check_writable(settings)
        if export is not None and (settings == export or exporting.may_write(export, settings)):
            raise SettingsError(f"--export could write {settings} too. Give --settings another name.")
        targets.append(settings)
    for source in filter(None, inputs):
        for target in targets:
            check_outside(source, target)
            if _same_file(source, target):
                raise SettingsError(
                    f"{source} is an input, and the output could replace it. Give the output another name."
                )


def check_outside(source: Path, target: Path) -> None:
    if source.is_dir() and source.resolve() in target.resolve().parents:
        raise SettingsError(
            f"{target} is in {source}, so it would be read as part of the log. Put it elsewhere."
        )


def write_outputs(
    result: Any, report: Path | None, export: Path | None, settings: Path | None = None
) -> None:
    """Says where on standard error, which leaves standard output to `--json`."""
    if settings is not None:
        result.write_settings(settings)
        _say(f"Wrote the settings to {settings}. To deploy them: pacer apply URL {settings}")
    if export is not None:
        _say(f"Exported {', '.join(map(str, exporting.export_result(result, export)))}")
    if report is not None:
        html.write_report(result, report)
        _say(f"Wrote the report to {report.absolute()}")


def _say(message: str) -> None:
    sys.stdout.flush()
    print(printable(message), file=sys.stderr)


def check_writable(path: Path) -> None:
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()  # raises for a name that is too long, which is_dir does not from Python 3.14 on
        if path.is_dir():
            raise SettingsError(f"Cannot write {path}: it is a folder.")
        if not path.parent.is_dir():
            raise SettingsError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
        # Permission bits do not tell of read-only mounts or access lists. Only trying does.
        TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise SettingsError(f"Cannot write {path}: {error.strerror or error}.") from error


def _beside(path: Path) -> list[Path]:
    try:
        return list(path.parent.iterdir())
    except OSError as error:
        raise SettingsError(f"Cannot list {path.parent}: {error.strerror or error}.") from error


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return False
