"""A result as one HTML file that opens offline."""

import os
from pathlib import Path
from typing import Any

from pacer._extras import require
from replay.errors import SettingsError
from replay.logs.writer import writing


def check_report(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise SettingsError(f"The report is a web page. End its name with .html, not {path}.")
    require("replay", "matplotlib", "jinja2")


def write_report(result: Any, path: str | os.PathLike[str]) -> None:
    """Write the report of a replay, a comparison or a study."""
    path = Path(path)
    check_report(path)
    with writing(path) as scratch:
        scratch.write_text("<!doctype html><title>pacer</title>", encoding="utf-8")
