"""Each benchmark is a ratio to a yardstick. The two are timed in turns, so that both meet the same noise."""

import importlib
import runpy
import sys
from pathlib import Path
from statistics import median
from time import perf_counter

import pytest
from Cython.Build import cythonize
from setuptools import Distribution, Extension

from tests.conftest import data  # noqa: F401

HERE = Path(__file__).parent
_lines = []


@pytest.fixture(scope="session")
def empty(tmp_path_factory):
    build, settings = str(tmp_path_factory.mktemp("empty")), runpy.run_path(str(HERE.parent / "setup.py"))
    extension = Extension("empty", [str(HERE / "empty.pyx")], extra_compile_args=settings["FLAGS"])
    modules = cythonize([extension], build_dir=build, compiler_directives=settings["DIRECTIVES"], quiet=True)
    command = Distribution({"ext_modules": modules}).get_command_obj("build_ext")
    command.build_lib = command.build_temp = build
    command.ensure_finalized()
    command.run()
    sys.path.insert(0, build)
    return importlib.import_module("empty").Empty()


@pytest.fixture
def note(request):
    """Adds a line to the summary."""
    return lambda text: _lines.append(f"{request.node.name.removeprefix('test_'):48} {text}")


@pytest.fixture
def ratio(benchmark, note):
    """Times `subject(*prepare())` against `yardstick()`, and reports the ratio of their medians."""

    def measure(subject, yardstick, target=None, rounds=15, prepare=tuple, per=1):
        yardstick_seconds = []

        def before_each():
            arguments = prepare()
            started = perf_counter()
            yardstick()
            yardstick_seconds.append(perf_counter() - started)
            return arguments, {}

        benchmark.pedantic(subject, setup=before_each, rounds=rounds, warmup_rounds=1)
        ours, theirs = benchmark.stats["median"], median(yardstick_seconds[1:])
        benchmark.extra_info["ratio"] = ours / theirs
        verdict = (
            "" if target is None else f"  target {target}: {'met' if ours / theirs <= target else 'MISSED'}"
        )
        unit, scale = ("ms", 1e3) if per == 1 else ("ns", 1e9 / per)
        note(f"{ours / theirs:6.3g}x  ({ours * scale:,.1f} against {theirs * scale:,.1f} {unit}){verdict}")

    return measure


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("results")
    for line in _lines:
        terminalreporter.line(line)
