"""Lists of different lengths, held as one flat array and the offsets at which they start."""

import numpy as np
import numpy.typing as npt


def offsets_of(sizes: np.ndarray, dtype: type = np.int32) -> np.ndarray:
    """Where each list starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)]).astype(dtype)


def ranges(starts: np.ndarray, sizes: np.ndarray) -> npt.NDArray[np.int64]:
    """The numbers of several ranges, end to end."""
    return np.asarray(np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes))


def positions_in(offsets: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """New offsets for some of the lists, and where their items lie in the flat array."""
    sizes = offsets[rows + 1] - offsets[rows]
    return offsets_of(sizes, np.int64), ranges(offsets[rows], sizes)
