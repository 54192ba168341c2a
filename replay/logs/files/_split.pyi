import numpy as np
from numpy.typing import NDArray

def split(
    data: bytes, lines: int, separator: int, kinds: bytes
) -> dict[int, tuple[NDArray[np.float64] | None, NDArray[np.int32], bytes]] | None: ...
