"""A Dask cluster as a place to run tasks. Import this only once `distributed` is known to be installed."""

import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from typing import Any
from uuid import uuid4

import distributed

from pacer import PacerError
from pacer._support.text import quote
from replay.errors import SettingsError, warn
from replay.studies.testbed import Testbed

_CONNECT_SECONDS = 10
# Much of distributed's interface has no annotations.
_dask: Any = distributed


class ClusterError(PacerError, RuntimeError):
    """The cluster could not be reached, or could not finish the work."""


class _Holder(distributed.WorkerPlugin):
    """The scheduler hands a plugin to every worker that joins. Scattered data would die with its workers."""

    def __init__(self, testbed: Testbed) -> None:
        self.testbed = testbed


def _call(holder: str, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(_dask.get_worker().plugins[holder].testbed, *arguments)


@contextmanager
def connect(address: str, testbed: Testbed) -> Iterator[Callable[..., Future[Any]]]:
    """Sends `testbed` once, and gives a `submit(function, *arguments)` that calls `function(testbed, *arguments)`."""
    if not address.strip():
        raise SettingsError("The scheduler's address is empty. It looks like tcp://127.0.0.1:8786.")
    try:
        client = _dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(f"Cannot reach a Dask scheduler at {quote(address)}: {error}") from None
    name = f"pacer-{uuid4().hex}"
    try:
        if not client.nthreads():
            warn(f"The scheduler at {quote(address)} has no workers yet. Waiting for one.")
        try:
            client.register_plugin(_Holder(testbed), name=name)
        except (TypeError, pickle.PickleError, ImportError) as error:
            raise ClusterError(
                f"Cannot send this log to the workers: {error}. Each needs this release of budget-pacer[dask]."
            ) from error
        executor = client.get_executor(pure=False)
        yield lambda function, *arguments: executor.submit(_call, name, function, *arguments)
    except distributed.KilledWorker as error:
        raise ClusterError("One run killed several workers in turn. They may need more memory.") from error
    except (CancelledError, _dask.comm.CommClosedError) as error:
        raise ClusterError(f"Lost the Dask scheduler at {quote(address)}.") from error
    finally:
        if client.status == "running":
            with suppress(OSError, ValueError, KeyError):  # a lost cluster holds nothing to clear
                client.unregister_worker_plugin(name)
        client.close()
