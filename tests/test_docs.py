"""Every Python example in the docs runs, each page's in one namespace."""

import importlib
import re

import pytest

from tests.support.pages import blocks, follow
from tests.support.paths import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


# The commands on other pages need the reader's own files.
WALKTHROUGHS = {"README.md", "tutorial-replay.md", "shading.md"}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(page, commands=page.name in WALKTHROUGHS)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    modules = [
        importlib.import_module(name)
        for name in ("pacer", "pacer.metrics", "pacer.openrtb", "pacer.service", "replay")
    ]
    methods = [name for name in dir(modules[0].Agent) if not name.startswith("_")]
    assert {*methods, *(name for module in modules for name in module.__all__)} <= listed
    referenced = re.findall(
        r"^::: (.*)", (ROOT / "docs/reference.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert set(referenced) == {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
