"""Durable homes for shared budgets."""

from importlib import import_module

from pacer.errors import StoreError
from pacer.shared.stores.protocol import Store

# Each module has `connect(url, timeout_seconds, create)`.
_STORES = {
    "sqlite": "pacer.shared.stores.sqlite",
    "redis": "pacer.shared.stores.redis",
    "rediss": "pacer.shared.stores.redis",
}


def open_store(url: str, timeout_seconds: float = 5.0, create: bool = True) -> Store:
    scheme, separator, _ = str(url).partition("://")
    if not separator or scheme not in _STORES:
        # The URL is not repeated, since it may hold a password.
        raise StoreError("A store's URL starts with sqlite:///, redis:// or rediss://.")
    store: Store = import_module(_STORES[scheme]).connect(url, timeout_seconds, create)
    return store
