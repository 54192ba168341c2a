"""A store in Redis, for workers on many hosts. Each campaign is one hash, so it lives in one slot of a cluster."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from pacer._events import emit
from pacer._extras import require
from pacer.errors import StoreError
from pacer.shared.stores.protocol import REVISION, Write

# A script's writes are not undone if it fails, so all that matters goes in one HSET, and what follows only
# tidies. It handles nothing but strings, and is sent whole each time, since a restart forgets scripts.
_WRITE = f"""
if (redis.call('HGET', KEYS[1], '{REVISION}') or '') ~= ARGV[1] then return 0 end
local last_put = 2 + 2 * tonumber(ARGV[2])
redis.call('HSET', KEYS[1], unpack(ARGV, 3, last_put))
for index = last_put + 1, #ARGV do redis.pcall('HDEL', KEYS[1], ARGV[index]) end
return 1
"""
_BAD_URL = "Cannot read this Redis URL. It looks like redis://:password@host:6379/0, with the password percent-encoded."


def connect(url: str, timeout_seconds: float, create: bool) -> "RedisStore":
    require("redis", "redis")
    return RedisStore(url, timeout_seconds)


def _key(campaign: str) -> str:
    return f"pacer:{{{quote(campaign, safe='')}}}"


class RedisStore:
    def __init__(self, url: str, timeout_seconds: float) -> None:
        import redis
        from redis.backoff import NoBackoff
        from redis.retry import Retry

        # The parser's own errors quote the URL, so they are dropped whole, not even chained.
        client = None
        with suppress(ValueError, TypeError):
            parts = urlsplit(url)
            if parts.hostname and url.count("@") == parts.netloc.count("@"):
                timeouts = {"socket_timeout": timeout_seconds, "socket_connect_timeout": timeout_seconds}
                client = redis.Redis.from_url(url, retry=Retry(NoBackoff(), 0), protocol=2, **timeouts)
        if client is None:
            raise StoreError(_BAD_URL)
        self._client: Any = client
        self._name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        self._password = self._client.connection_pool.connection_kwargs.get("password")
        self._failures = (redis.RedisError, OSError, TypeError)  # the last is an unknown option in the URL
        self._checked = False

    @contextmanager
    def _talking(self) -> Iterator[Any]:
        try:
            yield self._client
        except self._failures as error:
            self._checked = False
            reason = str(error).replace(self._password, "***") if self._password else str(error)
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
                batch.eval(_WRITE, 1, _key(campaign), revision or b"", len(puts), *pairs, *deletes)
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
        self._client.connection_pool.disconnect()
