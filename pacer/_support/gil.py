"""Refuses an interpreter whose GIL is forced off. Only the GIL keeps two threads out of one agent's books."""

import sys


def require_gil() -> None:
    """Call it once a compiled module is loaded: a free-threaded Python turns its GIL on then, unless told not to."""
    # Despite its underscore, this is documented. Before Python 3.13 it is absent, and the GIL is always on.
    if not getattr(sys, "_is_gil_enabled", lambda: True)():
        raise ImportError(
            "pacer needs the GIL, but PYTHON_GIL=0 or -X gil=0 has forced it off. Threads could then corrupt a "
            "budget or crash the process. Remove that setting, or set it to 1."
        )
