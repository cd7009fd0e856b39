"""Arrays that are kept on disk, and are written and read in parts."""

import contextlib
import tempfile
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike


class DiskArray:
    """Its file has no name, so nothing is left behind however the process ends."""

    def __init__(self, owner: contextlib.ExitStack, dtype: DTypeLike = np.uint32) -> None:
        self._file = owner.enter_context(tempfile.TemporaryFile(prefix="rulesel-lm-"))  # noqa: SIM115
        self._dtype, self._length = np.dtype(dtype), 0

    def __len__(self) -> int:
        return self._length

    def append(self, values: np.ndarray) -> None:
        self._file.seek(self._length * self._dtype.itemsize)
        self._file.write(np.ascontiguousarray(values, self._dtype).data)
        self._length += len(values)

    def __getitem__(self, part: slice) -> np.ndarray:
        start, stop, _ = part.indices(self._length)
        values = np.empty(stop - start, self._dtype)
        self._file.seek(start * self._dtype.itemsize)
        self._file.readinto(values.data)
        return values


def slices(length: int, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, length)) for start in range(0, length, size))
