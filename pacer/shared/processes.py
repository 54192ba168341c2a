"""A worker's life in its process: its name, what a fork does to it, and its last report at exit."""

import atexit
import os
import socket
from contextlib import suppress
from functools import cache
from itertools import count
from threading import Lock
from typing import Protocol

from pacer._support.exits import at_child_exit
from pacer._support.machine import has_exited, pid_space
from pacer.errors import PacerError


class Resident(Protocol):
    def before_fork(self) -> None: ...
    def after_fork(self, in_child: bool) -> None: ...
    def close(self) -> None: ...
    def abandon(self) -> None: ...


residents: list[Resident] = []
_forking: list[Resident] = []
_fork_lock = Lock()
_workers = count(1)


@cache
def _process_name(pid: int) -> str:
    return f"{socket.gethostname()}:{pid}:{os.urandom(3).hex()}{pid_space()}"


def is_dead(process: str) -> bool:
    """Whether the process of that name ran where this one can look for it, and has gone."""
    host, pid, mark = ["", "", *process.split(":")][-3:]
    here = host == socket.gethostname() and bool(pid_space()) and mark.endswith(pid_space())
    return here and pid.isdigit() and has_exited(int(pid))


def worker_name() -> str:
    """The process's one name, and after a slash a count. That tells two of its agents apart even if a store that
    lost writes gives both one number."""
    return f"{_process_name(os.getpid())}/{next(_workers)}"


@atexit.register
def _close_all() -> None:
    for resident in residents.copy():
        with suppress(PacerError):  # it has been logged
            resident.close()
        resident.abandon()


def close_at_exit() -> None:
    at_child_exit(_close_all)


def _before_fork() -> None:
    _fork_lock.acquire()
    _forking[:] = residents
    for resident in _forking:
        resident.before_fork()


def _after_fork(in_child: bool) -> None:
    for resident in _forking:
        resident.after_fork(in_child)
    _fork_lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(False),
        after_in_child=lambda: _after_fork(True),
    )
