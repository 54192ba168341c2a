"""Makes a command's stores fail at each of its writes in turn."""

from contextlib import contextmanager

import pytest

from pacer.shared.stores.protocol import OutageError
from pacer.shared.stores.sqlite import SqliteStore


@contextmanager
def failing_at(number):
    """Step 2n fails before the nth write, and step 2n + 1 after it. Yields a list that says whether it did."""
    write, steps, failed = SqliteStore.write, iter(range(10**9)), []

    def step():
        if failed or next(steps) == number:
            failed.append(True)
            raise OutageError("down")

    def one_by_one(store, writes):
        made = []
        for each in writes:
            step()
            made += write(store, [each])
            step()
        return made

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SqliteStore, "write", one_by_one)
        yield failed
