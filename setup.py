"""Builds the compiled modules. Everything else is in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Every vector width must give the same bits, so nothing here may change a result: no fused
# multiply-add and no fast-math. The two -fno flags drop only errno and traps, which block vectorising.
GCC_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
FLAGS = ["/O2", "/fp:precise"] if sys.platform == "win32" else GCC_FLAGS
SANITIZE = bool(os.environ.get("PACER_SANITIZE"))
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g"] if SANITIZE else []

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE,
    "wraparound": False,
    "initializedcheck": SANITIZE,
    "cdivision": True,
    "auto_pickle": False,
    # Plain method descriptors, which the interpreter calls by its fastest route.
    "binding": False,
    "embedsignature": True,
    "embedsignature.format": "clinic",
}


def sources(pattern: str) -> list[Path]:
    return sorted(path for package in ("pacer", "replay") for path in Path(package).rglob(pattern))


def extensions() -> list[Extension]:
    return [
        Extension(
            ".".join(path.with_suffix("").parts),
            [path.as_posix()],
            include_dirs=["."],
            depends=[header.as_posix() for header in sources("*.h")],
            extra_compile_args=FLAGS + SANITIZERS,
            extra_link_args=SANITIZERS,
        )
        for path in sources("*.pyx")
    ]


if __name__ == "__main__":
    setup(
        ext_modules=cythonize(extensions(), build_dir="build/cython", compiler_directives=DIRECTIVES),
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
