"""Log events: to structlog where the program has configured it, else to the standard logger `pacer`."""

import sys
from contextlib import suppress
from typing import Literal


def emit(level: Literal["info", "warning", "error", "exception"], event: str, **fields: object) -> None:
    """It never raises: a full disk or a closed pipe must not stop a bid or a report."""
    with suppress(Exception):
        # Unconfigured, structlog prints to standard output. Only a program that imported it can have configured it.
        structlog = sys.modules.get("structlog")
        if structlog is not None and structlog.is_configured():
            getattr(structlog.get_logger("pacer"), level)(event, **fields)
        else:
            import logging

            details = "".join(f" {name}={field!r}" for name, field in fields.items())
            log = getattr(logging.getLogger("pacer"), level)
            log("%s%s", event, details, extra={"event": event, "fields": fields})
