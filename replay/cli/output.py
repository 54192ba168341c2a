"""A command's result on standard output, and its progress on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Timer
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from pacer.cli.output import console, print_json
from replay import CompareResult, ReplayResult, StudyResult, TuneResult, runner
from replay.demo import Demo

Result = TypeVar("Result", ReplayResult, Demo, TuneResult, CompareResult, StudyResult)

_QUIET_SECONDS = 0.5


def show(result: Result, as_text: Callable[[Result, Console], None], json: bool) -> None:
    if json:
        print_json(result.to_dict())
    else:
        as_text(result, console())


@contextmanager
def progress_bar() -> Iterator[runner.Progress]:
    """A bar that appears only on a terminal, and only once the work has proved long."""
    errors = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    bar = Progress(
        *columns, console=errors, transient=True, redirect_stdout=False, disable=not errors.is_terminal
    )
    task = bar.add_task("Starting", total=1.0)
    timer = Timer(_QUIET_SECONDS, bar.start)
    timer.start()
    try:
        # Short of 1, or rich would stop the clock at the end of the first stage.
        yield lambda stage, done: bar.update(task, description=stage, completed=min(done, 0.999))
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
