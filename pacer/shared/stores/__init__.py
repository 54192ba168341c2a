"""Durable homes for shared budgets."""

from importlib import import_module

from pacer.errors import StoreError
from pacer.shared.stores.protocol import EmptyStore, NoStoreError, Store

# Each module has `connect(url, timeout_seconds, create)`.
_REDIS = [scheme + kind for scheme in ("redis", "rediss") for kind in ("", "+sentinel", "+cluster")]
_STORES = {"sqlite": "pacer.shared.stores.sqlite", **dict.fromkeys(_REDIS, "pacer.shared.stores.redis")}


def open_store(url: str, timeout_seconds: float = 5.0, create: bool = True, or_empty: bool = False) -> Store:
    """With `or_empty`, a store that is missing and may not be created reads as an empty one."""
    scheme, separator, _ = str(url).partition("://")
    if not separator or scheme not in _STORES:
        # The URL is not repeated, since it may hold a password.
        raise StoreError(
            "A store's URL starts with sqlite:///, redis://, rediss://, redis+sentinel:// or redis+cluster://."
        )
    try:
        store: Store = import_module(_STORES[scheme]).connect(url, timeout_seconds, create)
    except NoStoreError:
        if not or_empty:
            raise
        return EmptyStore()
    return store
