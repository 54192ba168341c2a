"""Works on what is coming while the caller works on what has come."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def read_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int = 1
) -> Iterator[Result]:
    """`map`, with up to `threads` calls under way beyond the result that was last given."""
    coming: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads, "pacer-read")
    try:
        for item in items:
            coming.append(pool.submit(function, item))
            if len(coming) > threads:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
    finally:
        # No waiting: the garbage collector may close this generator in one of the pool's own threads.
        pool.shutdown(wait=False, cancel_futures=True)
