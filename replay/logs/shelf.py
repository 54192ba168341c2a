"""Arrays put aside in a temporary file. Only the part that is being used counts as memory."""

import mmap
import os
from dataclasses import dataclass
from tempfile import TemporaryFile, gettempdir
from threading import Lock
from typing import IO, Any
from weakref import finalize

import numpy as np
from numpy.typing import NDArray

from replay.errors import LogError

_ALIGNMENT = 64


class Shelf:
    """The file has no name, so it goes when the shelf is closed or the process dies."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._lock = Lock()

    def put(self, array: NDArray[Any]) -> "Shelved":
        try:
            with self._lock:
                if self._file is None:
                    self._file = TemporaryFile()  # noqa: SIM115
                    finalize(self, self._file.close)
                offset = self._file.seek(0, os.SEEK_END)
                offset += self._file.write(bytes(-offset % _ALIGNMENT))
                self._file.write(np.ascontiguousarray(array).view(np.uint8).data)
                self._file.flush()
        except OSError as error:
            raise LogError(
                f"Cannot set part of this log aside in {gettempdir()}: {error.strerror}. Set TMPDIR to move it."
            ) from error
        return Shelved(self, offset, len(array), array.dtype)

    def fill(self, array: NDArray[Any], offset: int) -> None:
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(array.view(np.uint8).data)  # type: ignore[attr-defined]

    def map(self, offset: int, size: int) -> memoryview:
        """Unmapped once nothing refers to it."""
        assert self._file is not None
        lead = offset % mmap.ALLOCATIONGRANULARITY
        pages = mmap.mmap(self._file.fileno(), lead + size, access=mmap.ACCESS_READ, offset=offset - lead)
        return memoryview(pages)[lead:]

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


@dataclass(frozen=True)
class Shelved:
    """A flat array on a shelf. Slicing it reads that part."""

    shelf: Shelf
    offset: int
    length: int
    dtype: np.dtype[Any]

    def __getitem__(self, part: slice) -> NDArray[Any]:
        start, stop, _ = part.indices(self.length)
        array = np.empty(stop - start, self.dtype)
        self.shelf.fill(array, self.offset + start * self.dtype.itemsize)
        return array

    def mapped(self) -> NDArray[Any]:
        """All of it, read-only and without a copy."""
        return np.frombuffer(self.shelf.map(self.offset, self.length * self.dtype.itemsize), self.dtype)
