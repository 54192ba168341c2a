"""pacer runs only with the GIL on."""

import os
import subprocess
import sys
import sysconfig

import pytest

REFUSAL = "ImportError: pacer needs the GIL"

free_threaded = pytest.mark.skipif(
    not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs a free-threaded Python"
)


def python(code, *options, **variables):
    inherited = {name: setting for name, setting in os.environ.items() if name != "PYTHON_GIL"}
    command = [sys.executable, *options, "-c", code]
    return subprocess.run(command, env=inherited | variables, capture_output=True, text=True)


@pytest.mark.parametrize("package", ["pacer", "replay"])
def test_the_import_is_refused_if_the_gil_stays_off(package):
    done = python(f"import sys; sys._is_gil_enabled = lambda: False; import {package}")
    assert REFUSAL in done.stderr
    assert "PYTHON_GIL=0" in done.stderr


@free_threaded
def test_both_ways_of_forcing_the_gil_off_are_refused():
    assert REFUSAL in python("import pacer", PYTHON_GIL="0").stderr
    assert REFUSAL in python("import pacer", "-X", "gil=0").stderr


@free_threaded
def test_the_import_turns_the_gil_on_and_warns_unless_it_was_asked_for():
    code = "import sys, pacer; assert sys._is_gil_enabled()"
    unasked, asked = python(code), python(code, PYTHON_GIL="1")
    assert (unasked.returncode, "RuntimeWarning" in unasked.stderr) == (0, True)
    assert (asked.returncode, asked.stderr) == (0, "")
