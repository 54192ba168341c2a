"""Reads a request's body, within limits on its size and its time."""

import asyncio
import zlib
from typing import Any

from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope

from pacer.openrtb import OpenRtbError

MAX_BYTES = 256 * 1024
_LOOK_SECONDS, _LOOKS = 0.25, 8  # a body gets two seconds, and an exchange has given up long before


class BodyReader:
    """Nearly every body is there at once. So one timer looks over all that are late, and none has its own."""

    def __init__(self) -> None:
        self._reading: dict[asyncio.Task[Any], int] = {}
        """Each with how often the timer has seen it."""
        self._timed_loop: asyncio.AbstractEventLoop | None = None

    async def read(self, scope: Scope, receive: Receive) -> bytes:
        """Stops at the limit: a chunked body declares no length, and need never end."""
        headers = dict(scope["headers"])
        if int(headers.get(b"content-length", 0)) > MAX_BYTES:
            raise HTTPException(413)
        task = asyncio.current_task()
        assert task is not None
        self._reading[task] = 0
        if (loop := task.get_loop()) is not self._timed_loop:
            self._set_timer(loop)
        try:
            message = await receive()
            body = message.get("body", b"")
            while message.get("more_body") and len(body) <= MAX_BYTES:
                message = await receive()
                body += message.get("body", b"")
        except asyncio.CancelledError:
            if task in self._reading or task.uncancel():
                raise
            raise HTTPException(408, headers={"connection": "close"}) from None
        finally:
            self._reading.pop(task, None)
        if message["type"] != "http.request":  # the caller has hung up
            raise HTTPException(400)
        if len(body) > MAX_BYTES:
            raise HTTPException(413)
        encoding = headers.get(b"content-encoding")
        return body if encoding is None else _unpacked(body, encoding.strip().lower())

    def _set_timer(self, loop: asyncio.AbstractEventLoop) -> None:
        self._timed_loop = loop
        loop.call_later(_LOOK_SECONDS, self._end_late_reads, loop)

    def _end_late_reads(self, loop: asyncio.AbstractEventLoop) -> None:
        self._timed_loop = None
        for task, seen in [entry for entry in self._reading.copy().items() if entry[0].get_loop() is loop]:
            if seen == _LOOKS:
                del self._reading[task]
                task.cancel()
            else:
                self._reading[task] = seen + 1
                if self._timed_loop is None:
                    self._set_timer(loop)


def _unpacked(body: bytes, encoding: bytes) -> bytes:
    if encoding == b"identity":
        return body
    if encoding not in (b"gzip", b"x-gzip"):
        raise HTTPException(415)
    unpacker = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16)
    try:
        body = unpacker.decompress(body, MAX_BYTES + 1)
    except zlib.error:
        raise OpenRtbError("bid request: its gzip is damaged.") from None
    if len(body) > MAX_BYTES:
        raise HTTPException(413)
    if not unpacker.eof or unpacker.unused_data:
        raise OpenRtbError("bid request: its gzip is cut short, or has more after it.")
    return body
