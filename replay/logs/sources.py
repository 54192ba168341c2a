"""What a table can be given as."""

import os
from collections.abc import Mapping
from typing import Any, Protocol


class DataFrame(Protocol):
    """A polars or pandas frame."""

    @property
    def columns(self) -> Any: ...
    def __getitem__(self, column: Any, /) -> Any: ...


Source = str | os.PathLike[str] | DataFrame | Mapping[str, Any]
