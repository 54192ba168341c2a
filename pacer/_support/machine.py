"""What can be seen of this machine, and of its other processes."""

import os
from functools import cache
from hashlib import blake2b
from pathlib import Path


def has_exited(pid: int) -> bool:
    """False where that cannot be told."""
    if os.name != "posix":  # where signal 0 would end the process
        return False
    try:
        os.kill(pid, 0)
        # One that its parent has not waited for yet is a zombie. The state follows its name, which may hold anything.
        return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b") ")[2].startswith(b"Z")
    except ProcessLookupError:
        return True
    except (OSError, OverflowError):
        return False


@cache
def pid_space() -> str:
    """The same for processes that know each other by the same ids, as those of two containers do not. It is empty
    where that cannot be told."""
    try:
        space = Path("/proc/sys/kernel/random/boot_id").read_text() + str(
            Path("/proc/self/ns/pid").readlink()
        )
    except OSError:
        return ""
    return blake2b(space.encode(), digest_size=4).hexdigest()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
