"""Work for the end of a child of `multiprocessing`, which skips atexit."""

import os
import sys
from collections.abc import Callable
from typing import Any

_finalizers: dict[tuple[int, Callable[[], None]], Any] = {}


def at_child_exit(finish: Callable[[], None]) -> None:
    """Calling it again changes nothing. A child drops the finalizers that it has as it begins its work, so this one is
    then made anew."""
    if (util := sys.modules.get("multiprocessing.util")) is not None:
        finalizer = _finalizers.get(key := (os.getpid(), finish))
        if finalizer is None:
            util.register_after_fork(finish, at_child_exit)
        if finalizer is None or not finalizer.still_active():
            _finalizers[key] = util.Finalize(None, finish, exitpriority=0)
