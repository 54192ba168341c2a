"""Arrays put aside in a temporary file. Only the part that is being used counts as memory."""

import mmap
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from tempfile import TemporaryFile, gettempdir
from threading import Lock
from typing import IO, Any
from weakref import finalize

import numpy as np
from numpy.typing import NDArray

from replay.errors import LogError

_ALIGNMENT = 64


class SpillFile:
    """The file has no name, so it goes when it is closed or the process dies."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock, self._size = Lock(), 0
        self._writer = ThreadPoolExecutor(1, "pacer-spill")
        self._writing: Future[None] | None = None

    def put(self, array: NDArray[Any]) -> "Spilled":
        return self.put_all([array])[0]

    def put_all(self, arrays: list[NDArray[Any]]) -> list["Spilled"]:
        """They are written while the caller goes on, so they must not be changed."""
        with self._settled():
            if self._file is None:
                self._file = TemporaryFile(buffering=0)  # noqa: SIM115
                finalize(self, self._file.close)
            offsets = []
            for array in arrays:
                offsets.append(self._size + -self._size % _ALIGNMENT)
                self._size = offsets[-1] + array.nbytes
            self._writing = self._writer.submit(_write, self._file, offsets, arrays)
        return [Spilled(self, at, len(array), array.dtype) for at, array in zip(offsets, arrays, strict=True)]

    def fill(self, array: NDArray[Any], offset: int) -> None:
        assert self._file is not None
        with self._settled():
            self._file.seek(offset)
            rest = array.view(np.uint8).data
            while rest:
                if not (count := self._file.readinto(rest)):  # type: ignore[attr-defined]
                    raise OSError(0, "The file is cut short")
                rest = rest[count:]

    def map(self, offset: int, size: int) -> memoryview:
        """Unmapped once nothing refers to it."""
        assert self._file is not None
        lead = offset % mmap.ALLOCATIONGRANULARITY
        with self._settled():
            pages = mmap.mmap(self._file.fileno(), lead + size, access=mmap.ACCESS_READ, offset=offset - lead)
        return memoryview(pages)[lead:]

    def close(self) -> None:
        self._writer.shutdown()
        if self._file is not None:
            self._file.close()

    @contextmanager
    def _settled(self) -> Iterator[None]:
        """The file to oneself, with all that was put in it."""
        try:
            with self._lock:
                if self._writing is not None:
                    self._writing.result()
                yield
        except OSError as error:
            raise LogError(
                f"Cannot set part of this log aside in {gettempdir()}: {error.strerror}. Set TMPDIR to move it."
            ) from error


def _write(file: IO[bytes], offsets: list[int], arrays: list[NDArray[Any]]) -> None:
    for offset, array in zip(offsets, arrays, strict=True):
        file.seek(offset)
        rest = np.ascontiguousarray(array).view(np.uint8).data
        while rest:
            rest = rest[file.write(rest) :]


@dataclass(frozen=True)
class Spilled:
    """A flat array in a spill file. Slicing it reads that part."""

    spill_file: SpillFile
    offset: int
    length: int
    dtype: np.dtype[Any]

    def __getitem__(self, part: slice) -> NDArray[Any]:
        start, stop, _ = part.indices(self.length)
        array = np.empty(stop - start, self.dtype)
        self.spill_file.fill(array, self.offset + start * self.dtype.itemsize)
        return array

    def mapped(self) -> NDArray[Any]:
        """All of it, read-only and without a copy."""
        return np.frombuffer(self.spill_file.map(self.offset, self.length * self.dtype.itemsize), self.dtype)
