"""The cost of `import pacer`, with the interpreter's own start left out."""

import subprocess
import sys
from statistics import median

ONE_MODEL = "import pydantic\nclass Model(pydantic.BaseModel):\n    budget: float"


def seconds(code):
    timed = f"import time\nstarted = time.perf_counter()\n{code}\nprint(time.perf_counter() - started)"
    return float(subprocess.check_output([sys.executable, "-c", timed]))


def test_import(note):
    ours, theirs = map(
        median, zip(*((seconds("import pacer"), seconds(ONE_MODEL)) for _ in range(31)), strict=True)
    )
    note(f"{ours / theirs:6.2f}x  ({ours * 1e3:.1f} against {theirs * 1e3:.1f} ms)  target 1.3")
