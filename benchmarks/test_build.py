"""The CPU time of a clean build, beside that of release 511b132."""

import os
import subprocess
import sys

import pytest

from tests.support.paths import ROOT

RELEASE = "511b132"


def build_seconds(revision, folder):
    archive = subprocess.run(["git", "-C", ROOT, "archive", revision], capture_output=True)
    if archive.returncode:
        pytest.skip(f"git does not have {revision}")
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    before = os.times()
    command = [sys.executable, "setup.py", "build_ext", "--inplace"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    after = os.times()
    lines = sum(path.read_bytes().count(b"\n") for path in folder.glob("build/**/*.c"))
    return sum(after[2:4]) - sum(before[2:4]), after.elapsed - before.elapsed, lines


def test_clean_build(tmp_path, note):
    ours, theirs = (build_seconds(revision, tmp_path / revision) for revision in ("HEAD", RELEASE))
    verdict = "met" if ours[0] <= 0.5 * theirs[0] else "MISSED"
    note(
        f"{ours[0] / theirs[0]:6.2f}x  ({ours[0]:.0f} against {theirs[0]:.0f} s of CPU)  target 0.5: {verdict}"
    )
    note(f"{ours[1]:.0f} against {theirs[1]:.0f} s of waiting; {ours[2]:,} against {theirs[2]:,} lines of C")
