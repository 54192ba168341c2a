"""Builds the compiled modules. Everything else is in pyproject.toml."""

import os
import sys
from pathlib import Path

import Cython
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Every vector width must give the same bits, so nothing here may change a result: no fused
# multiply-add and no fast-math. The two -fno flags drop only errno and traps, which block vectorising.
GCC_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
GCC_FLAGS += ["-fno-plt"] * (sys.platform == "linux")  # one jump less in each call to the interpreter
FLAGS = ["/O2", "/fp:precise"] if sys.platform == "win32" else GCC_FLAGS
LIBRARIES = ["m"] * (
    sys.platform == "linux"
)  # or exp and log bind to their oldest versions, which are slower
SANITIZE = bool(os.environ.get("PACER_SANITIZE"))
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g"] if SANITIZE else []
GCC_FLAGS_BY_MODULE = {
    # These spend their time in the interpreter's calls, so optimising them further would only slow the build.
    **{
        name: ["-O1"]
        for name in ("setup", "membership", "corrections", "transition", "state", "status", "recording")
    },
    **{
        name: ["-O1"]
        for name in (
            "_messages",
            "_planner",
            "_record",
            "_worker_record",
            "_books",
            "_credits",
            "_reporting",
            "_session",
        )
    },
    # Reading two fields as one vector, just after each was written alone, stalls a live call.
    "_core": ["-fno-tree-vectorize"],
    "groups": ["-fno-tree-vectorize", "-finline-limit=800"],  # each level's calls are made in a loop
    "_worker": ["-O2", "-fno-tree-vectorize"],
}
OWN_FLAGS = {} if sys.platform == "win32" else GCC_FLAGS_BY_MODULE

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE,
    "wraparound": False,
    "initializedcheck": SANITIZE,
    "cdivision": True,
    "auto_pickle": False,
    "emit_code_comments": SANITIZE,
    # Plain method descriptors, which the interpreter calls by its fastest route.
    "binding": False,
    "embedsignature": True,
    "embedsignature.format": "clinic",
    # No hot path calls a Python method, and this shortcut only lengthens the generated C.
    "optimize.unpack_method_calls": False,
}
BUILD = Path("build")


class BuildWhatChanged(build_ext):
    """Translates and compiles on every core. An editable install reuses the last build, not a temporary folder."""

    def run(self) -> None:
        if self.inplace or self.editable_mode:
            self.build_temp, self.build_lib = str(BUILD / "objects"), str(BUILD / "modules")
        # Cython notices a changed source or header, but not a change of its own version or of these settings.
        recipe, stamp = (
            repr([Cython.__version__, DIRECTIVES, FLAGS, SANITIZERS, OWN_FLAGS]),
            BUILD / "recipe",
        )
        changed = not stamp.exists() or stamp.read_text() != recipe
        cores = self.parallel = os.cpu_count() or 1
        translated = cythonize(
            self.extensions,
            build_dir=str(BUILD / "cython"),
            compiler_directives=DIRECTIVES,
            nthreads=cores,
            force=changed,
        )
        for extension, done in zip(self.extensions, translated, strict=True):
            extension.sources, extension.depends, extension.include_dirs = (
                done.sources,
                done.depends,
                done.include_dirs,
            )
        stamp.write_text(recipe)
        super().run()

    def build_extension(self, extension: Extension) -> None:
        built = Path(self.get_ext_fullpath(extension.name))
        if not built.exists() or Path(extension.sources[0]).stat().st_mtime > built.stat().st_mtime:
            print(f"Compiling {extension.name}\n", end="", flush=True)
        super().build_extension(extension)


def extensions() -> list[Extension]:
    return [
        Extension(
            ".".join(path.with_suffix("").parts),
            [path.as_posix()],
            extra_compile_args=FLAGS + OWN_FLAGS.get(path.stem, []) + SANITIZERS,
            extra_link_args=SANITIZERS,
            libraries=LIBRARIES,
        )
        for path in sorted(path for package in ("pacer", "replay") for path in Path(package).rglob("*.pyx"))
    ]


if __name__ == "__main__":
    setup(ext_modules=extensions(), cmdclass={"build_ext": BuildWhatChanged})
