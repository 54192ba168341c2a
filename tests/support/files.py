"""Reads a log as plain rows, whole or in small pieces."""

import replay
from replay.logs import limits


def rows(source, *columns, **options):
    frame = replay.read_log(source, **options).to_frame()
    return (frame.select(columns) if columns else frame).rows()


def shrink(monkeypatch, block_bytes=16, batch_rows=3):
    """Makes any log a large one."""
    monkeypatch.setattr(limits, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(limits, "BATCH_ROWS", batch_rows)
    monkeypatch.setattr(limits, "MEMORY_BYTES", 0)
