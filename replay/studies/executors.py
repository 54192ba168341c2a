"""Runs tasks on local threads, on any `concurrent.futures` Executor, or on a Dask cluster.

A task's result depends only on the testbed and its arguments, never on where or when it runs.
"""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from threading import Event
from typing import Any, NamedTuple

from pacer._support.extras import require
from pacer._support.machine import usable_cores
from replay.errors import SettingsError
from replay.runner import Progress
from replay.studies.testbed import Testbed, check_count


class Task(NamedTuple):
    function: Callable[..., Any]
    """Called with the testbed and then `arguments`."""
    arguments: tuple[Any, ...]
    cost: float = 1.0


Submit = Callable[[Task], Future[Any]]


@dataclass(frozen=True)
class Workers:
    count: int | None = None
    executor: Executor | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if sum(option is not None for option in (self.count, self.executor, self.scheduler)) > 1:
            raise SettingsError("Say where to run in only one way: --workers, --scheduler or an executor.")
        if self.count is not None:
            check_count("workers", self.count, 1)
        if self.scheduler is not None:
            require("dask", "distributed")

    @contextmanager
    def start(self, testbed: Testbed) -> Iterator[Submit]:
        if self.scheduler is not None:
            from replay.studies.cluster import connect

            with connect(self.scheduler, testbed) as submit:
                yield lambda task: submit(task.function, *task.arguments)
        elif (executor := self.executor) is not None:
            yield lambda task: executor.submit(task.function, testbed, *task.arguments)
        else:
            # The compiled loops release the GIL, so threads use the cores and share one copy of the log.
            stopped = Event()
            stoppable = replace(testbed, stopped=stopped)
            with ThreadPoolExecutor(self.count or usable_cores(), "pacer") as pool:
                try:
                    yield lambda task: pool.submit(task.function, stoppable, *task.arguments)
                finally:
                    stopped.set()


def run_tasks(
    submit: Submit,
    tasks: Mapping[str, Task],
    stage: str,
    progress: Progress | None,
    record: Callable[[str, Any], None] = lambda name, result: None,
) -> dict[str, Any]:
    """The results in the order of `tasks`. `record` is given each one as it comes."""
    report = progress or (lambda stage, done: None)
    total, done = sum(task.cost for task in tasks.values()), 0.0
    pending: dict[Future[Any], str] = {}
    results = {}
    try:
        report(stage, 0.0)
        # Dearest first, so that no worker is left alone with a long task at the end.
        for name in sorted(tasks, key=lambda name: -tasks[name].cost):
            pending[submit(tasks[name])] = name
        while pending:
            # The timeout lets Ctrl-C through where a wait cannot be interrupted.
            for future in wait(pending, 0.25, FIRST_COMPLETED).done:
                name = pending.pop(future)
                results[name] = future.result()
                record(name, results[name])
                done += tasks[name].cost
                report(stage, done / total)
    finally:
        for future in pending:
            future.cancel()
    return {name: results[name] for name in tasks}
