"""The imports bear out docs/architecture.md. Those inside functions, for typing alone and in Cython all count."""

import re
from graphlib import TopologicalSorter

import pytest

from tests.support.paths import ROOT

# Each part may import only itself and those before it.
LAYERS = [
    r"pacer\._kernel",
    r"pacer(?!\.shared|\.service|\.cli|\.__main__)",
    r"pacer\.shared\.stores",
    r"pacer\.shared",
    r"pacer\.service",
    r"pacer\.(cli|__main__)",
    r"replay\.(errors|auction)",
    r"replay\.logs",
    r"replay\.engine",
    r"replay\.measures",
    r"replay\.(answers|applying|coverage|flights|frames|groups|keywords|markets|preparation|results|reviewing|runner)",
    r"replay\.(demo|studies)",
    r"replay\.report",
    r"replay$",
    r"replay\.cli",
]
IMPORT = re.compile(r"^ *(?:from ([\w.]+) c?import (\([^)]*\)|.*)|c?import ([\w.]+))", re.MULTILINE)


@pytest.fixture(scope="module")
def imports():
    texts = {}
    for path in (path for package in ("pacer", "replay") for path in (ROOT / package).rglob("*.p[xy]*")):
        if path.suffix != ".pyc":
            name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
            texts[name] = texts.get(name, "") + path.read_text(encoding="utf-8")

    def targets(text):
        for package, names, module in IMPORT.findall(text):
            for name in re.findall(r"\w+", re.sub(r" as \w+|#.*", "", names)) or [""]:
                yield f"{package}.{name}" if f"{package}.{name}" in texts else package or module

    found = {name: set(targets(text)) & texts.keys() - {name} for name, text in texts.items()}
    found["pacer"].discard("pacer.shared")  # the public names, which it loads only when asked
    return found


def test_data_flows_one_way(imports):
    def layer(name):
        return next(number for number, pattern in enumerate(LAYERS) if re.match(pattern, name))

    assert "replay.results" in imports["replay.report.html"]
    assert [(name, other) for name in imports for other in imports[name] if layer(other) > layer(name)] == []


def test_there_is_no_circle(imports):
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)
