"""A result as one HTML file that opens offline."""

import os
from pathlib import Path

from pacer._support.extras import require
from replay.demo import Demo
from replay.errors import SettingsError
from replay.logs.storage.writer import writing
from replay.results import ReplayResult
from replay.studies.results import CompareResult, StudyResult


def check_report(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise SettingsError(f"Cannot write a report to {path}. End its name with .html.")
    require("replay", "matplotlib", "jinja2")


def write_report(
    result: ReplayResult | CompareResult | StudyResult | Demo, path: str | os.PathLike[str]
) -> None:
    """Write the report of a replay, a comparison, a study or the demo."""
    path = Path(path)
    check_report(path)
    # matplotlib is slow to import, and most runs never need it.
    from replay.report.demo_page import demo_page
    from replay.report.page import render
    from replay.report.replay_page import replay_page
    from replay.report.study_pages import compare_page, study_page

    if isinstance(result, ReplayResult):
        page = replay_page(result)
    elif isinstance(result, CompareResult):
        page = compare_page(result)
    elif isinstance(result, StudyResult):
        page = study_page(result)
    elif isinstance(result, Demo):
        page = demo_page(result)
    else:
        raise TypeError(f"A report shows a replay, a comparison or a study, not a {type(result).__name__}.")
    with writing(path) as scratch:
        scratch.write_text(render(page), encoding="utf-8")
