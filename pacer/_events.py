"""structlog events. It is imported on first use, since it takes longer to load than all of pacer."""

from typing import Any


def emit(level: str, event: str, **fields: Any) -> None:
    import structlog

    getattr(structlog.get_logger("pacer"), level)(event, **fields)
