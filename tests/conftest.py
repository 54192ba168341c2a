from pathlib import Path

import pytest
import structlog
from hypothesis import settings

from replay.cli import main
from tests.support.redis_server import RedisServer

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _structlog_unconfigured():
    """`capture_logs` leaves it configured, which would take the next test's events from the standard logger."""
    yield
    structlog.reset_defaults()


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data is not at ../shared/data")
    return folder


@pytest.fixture
def pacer_command(capsys):
    """Runs the command in this process, and returns its exit code, output and errors."""

    def call(*args):
        with pytest.raises(SystemExit) as stopped:
            main([str(arg) for arg in args])
        return stopped.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def redis_server(tmp_path):
    server = RedisServer(tmp_path / "redis")
    yield server
    server.kill()


@pytest.fixture(params=["sqlite", "redis"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/budgets.db"
    return request.getfixturevalue("redis_server").url()
