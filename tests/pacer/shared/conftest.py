import pytest

from tests.support.stores import WatchedStore


@pytest.fixture
def store(monkeypatch):
    """Every shared agent and fleet gets this one, whatever its URL."""
    store = WatchedStore()
    monkeypatch.setattr("pacer.shared.syncer.open_store", lambda *_: store)
    return store
