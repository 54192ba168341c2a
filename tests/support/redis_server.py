"""A real redis-server on loopback, and a proxy that can cut and delay connections to it."""

import os
import shutil
import socket
import subprocess
import threading
import time
from contextlib import suppress

import pytest
import redis


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.01)
    return result


class RedisServer:
    PASSWORD = "s3cret/word"

    def __init__(self, folder, *options):
        if shutil.which("redis-server") is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("redis-server is not installed")
        self.folder, self.port, self.options = folder, free_port(), options
        folder.mkdir()
        self.start()

    def url(self, port=None, scheme="redis"):
        return f"{scheme}://:s3cret%2Fword@127.0.0.1:{port or self.port}/0"

    def client(self):
        return redis.Redis("127.0.0.1", self.port, password=self.PASSWORD, decode_responses=True, protocol=2)

    def start(self):
        log = self.folder / "log"
        log.write_text("")
        settings = ["--bind", "127.0.0.1", "--port", self.port, "--requirepass", self.PASSWORD, "--save", ""]
        settings += [
            "--masterauth",
            self.PASSWORD,
            "--repl-diskless-sync-delay",
            0,
            "--appendonly",
            "yes",
            "--appendfsync",
            "always",
            "--logfile",
            log,
            *self.options,
        ]
        self.process = subprocess.Popen(
            ["redis-server", *map(str, settings)], cwd=self.folder, env={"PATH": os.environ["PATH"]}
        )
        eventually(lambda: "ready to accept connections" in log.read_text().lower())

    def kill(self):
        self.process.kill()
        self.process.wait()


class Proxy:
    """`mode` is "open", "slow", "mute" (requests arrive, replies do not) or "cut"."""

    def __init__(self, port):
        self.mode, self._target = "open", port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        with suppress(OSError), client, socket.create_connection(("127.0.0.1", self._target)) as server:
            wrote = threading.Event()
            replies = threading.Thread(target=self._pump, args=(server, client, wrote, True), daemon=True)
            replies.start()
            self._pump(client, server, wrote, False)
            replies.join()

    def _pump(self, source, sink, wrote, is_reply):
        with suppress(OSError):
            while (data := source.recv(65536)) and self.mode != "cut":
                if self.mode == "mute" and b"EVAL" in data:
                    wrote.set()
                if is_reply and wrote.is_set():
                    break
                time.sleep(1.0 if self.mode == "slow" else 0)
                sink.sendall(data)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.mode = "cut"
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
