"""Small logs in files, and ways to compare what is read from them."""

import pytest

import replay
from replay.logs import limits


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="log.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


def rows(source, *columns, **options):
    frame = replay.read_log(source, **options).to_frame()
    return (frame.select(columns) if columns else frame).rows()


def shrink(monkeypatch, block_bytes=16, batch_rows=3):
    """Makes any log a large one."""
    monkeypatch.setattr(limits, "BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(limits, "BATCH_ROWS", batch_rows)
    monkeypatch.setattr(limits, "MEMORY_BYTES", 0)


@pytest.fixture(params=["whole", "in pieces"])
def any_size(request, monkeypatch):
    if request.param == "in pieces":
        shrink(monkeypatch)
