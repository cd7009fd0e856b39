from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

_Words = npt.NDArray[np.uint32]

def index_part(rows: _Words, pairs: int) -> tuple[_Words, _Words]: ...

class RunIndex:
    pairs: int
    def __init__(self, parts: Sequence[tuple[_Words, _Words] | None], pairs: int) -> None: ...
    def longest_runs(
        self, offsets: npt.NDArray[np.int32], words: npt.NDArray[np.int32], most: int
    ) -> npt.NDArray[np.uint8]: ...
