"""One budget across many processes and hosts. See docs/sharing.md."""

from pacer.shared.agent import SharedAgent
from pacer.shared.fleet import SharedFleet

__all__ = ["SharedAgent", "SharedFleet"]
