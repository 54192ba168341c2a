"""A store in Redis, for workers on many hosts. Each campaign is one hash, so it lives in one slot of a cluster."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from pacer._events import emit
from pacer._extras import require
from pacer.errors import StoreError
from pacer.shared.stores.protocol import REVISION, Write

# Redis lets a script that has begun to write finish, even when memory is full. Lua unpacks only about 8,000 values
# at once. The script handles nothing but strings, and is sent whole each time, since a restart forgets scripts.
_WRITE = f"""
if (redis.call('HGET', KEYS[1], '{REVISION}') or '') ~= ARGV[1] then return 0 end
local last_put = 2 + 2 * tonumber(ARGV[2])
for first = 3, last_put, 2000 do
    redis.call('HSET', KEYS[1], unpack(ARGV, first, math.min(first + 1999, last_put)))
end
for index = last_put + 1, #ARGV do redis.pcall('HDEL', KEYS[1], ARGV[index]) end
return 1
"""
_BAD_URL = "Cannot read this Redis URL. It looks like redis://:password@host:6379/0, with the password percent-encoded."


def connect(url: str, timeout_seconds: float, create: bool) -> "RedisStore":
    require("redis", "redis")
    return RedisStore(url, timeout_seconds)


def _key(campaign: str) -> str:
    return f"pacer:{{{quote(campaign, safe='')}}}"


def _client_for(url: str, timeout_seconds: float) -> Callable[[], Any]:
    """A way to make the client. Raises ValueError or TypeError for a URL that cannot be read."""
    import redis
    from redis.backoff import NoBackoff
    from redis.connection import parse_url
    from redis.retry import Retry

    parts = urlsplit(url)
    scheme, _, kind = parts.scheme.partition("+")
    login, at, hosts = parts.netloc.rpartition("@")
    nodes = [urlsplit(f"//{host}") for host in hosts.split(",")]
    if (
        url.count("@") != parts.netloc.count("@")
        or not all(node.hostname for node in nodes)
        or (nodes[1:] and not kind)
    ):
        raise ValueError
    addresses = [
        (node.hostname or "", node.port or (26379 if kind == "sentinel" else 6379)) for node in nodes
    ]
    service, _, database = parts.path[1:].partition("/") if kind == "sentinel" else ("", "", parts.path[1:])
    options: dict[str, Any] = {"socket_timeout": timeout_seconds, "socket_connect_timeout": timeout_seconds}
    options |= parse_url(f"{scheme}://{login}{at}{nodes[0].netloc}/{database}?{parts.query}")  # type: ignore[no-untyped-call]
    # The fields are bytes, whatever other users of the same URL want.
    options |= {"retry": Retry(NoBackoff(), 0), "protocol": 2, "decode_responses": False}
    if not kind:
        return lambda: redis.Redis(connection_pool=redis.ConnectionPool(**options))
    options = {
        name: option for name, option in options.items() if name not in ("host", "port", "connection_class")
    }
    options |= {"ssl": True} if scheme == "rediss" else {}
    if kind == "cluster":
        if options.pop("db", 0):
            raise ValueError
        return lambda: redis.RedisCluster(
            startup_nodes=[redis.cluster.ClusterNode(*address) for address in addresses],  # type: ignore[no-untyped-call]
            require_full_coverage=False,
            **options,
        )
    if not service:
        raise ValueError
    own = {name: option for name, option in options.items() if name.startswith(("socket_", "ssl", "retry"))}
    own["password"] = options.pop("sentinel_password", None)
    return lambda: redis.Sentinel(addresses, sentinel_kwargs=own).master_for(unquote(service), **options)


class RedisStore:
    def __init__(self, url: str, timeout_seconds: float) -> None:
        import redis

        # The parser's own errors quote the URL, so they are dropped whole, not even chained.
        connect = None
        with suppress(ValueError, TypeError):
            connect = _client_for(url, timeout_seconds)
        if connect is None:
            raise StoreError(_BAD_URL)
        parts = urlsplit(url)
        self._connect, self._name = connect, f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        secrets = [
            unquote(parts.password or ""),
            *(text for name, text in parse_qsl(parts.query) if "password" in name),
        ]
        self._secrets = [secret for secret in secrets if secret]
        # TypeError is an unknown option in the URL.
        self._failures = (redis.RedisError, redis.exceptions.RedisClusterException, OSError, TypeError)
        self._client: Any = None
        self._checked = False

    @contextmanager
    def _talking(self) -> Iterator[Any]:
        try:
            self._client = self._connect() if self._client is None else self._client
            yield self._client
        except self._failures as error:
            # After a failover the connection may still work, but lead to a replica. A new one finds the primary.
            self.close()
            self._checked, reason = False, str(error)
            for secret in self._secrets:
                reason = reason.replace(secret, "***")
            raise StoreError(f"The store at {self._name} failed: {reason}") from None

    def _check_durability(self) -> None:
        self._checked = True
        with suppress(*self._failures):  # many hosted servers refuse CONFIG
            settings = self._client.config_get("append*")
            if (settings.get("appendonly"), settings.get("appendfsync")) != ("yes", "always"):
                emit(
                    "warning",
                    "store_not_durable",
                    store=self._name,
                    needs="appendonly yes, appendfsync always",
                )

    def read(self, wanted: Mapping[str, Sequence[str]]) -> dict[str, dict[str, bytes]]:
        with self._talking() as client, client.pipeline(transaction=False) as batch:
            for campaign, fields in wanted.items():
                batch.hmget(_key(campaign), fields)
            return {
                campaign: {
                    field: found for field, found in zip(fields, row, strict=True) if found is not None
                }
                for (campaign, fields), row in zip(wanted.items(), batch.execute(), strict=True)
            }

    def write(self, writes: Sequence[Write]) -> list[bool]:
        with self._talking() as client, client.pipeline(transaction=False) as batch:
            for campaign, revision, puts, deletes in writes:
                pairs = [part for put in puts.items() for part in put]
                batch.execute_command(
                    "EVAL", _WRITE, 1, _key(campaign), revision or b"", len(puts), *pairs, *deletes
                )
            made = [bool(result) for result in batch.execute()]
        if not self._checked:
            self._check_durability()
        return made

    def campaigns(self) -> list[str]:
        with self._talking() as client:
            keys = set(client.scan_iter("pacer:{*}", count=1000))
        return [unquote(key.decode()[len("pacer:{") : -1]) for key in keys]

    def fields(self, campaign: str, prefix: str) -> list[str]:
        with self._talking() as client:
            return [
                field.decode() for field in client.hkeys(_key(campaign)) if field.startswith(prefix.encode())
            ]

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(*self._failures):
                pool = getattr(client, "connection_pool", None)
                client.disconnect_connection_pools() if pool is None else pool.disconnect()
