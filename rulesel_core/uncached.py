"""Reads and writes local files past the page cache, with Linux's O_DIRECT.

Data that outgrows memory reaches the disk anyway. Copying it through the cache costs more processor time than the
transfer, and pushes out what would be read again. Where the system or the file system refuses, these use the cache.
"""

import contextlib
import errno
import os
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from rulesel_core import storage

_ALIGNMENT = 4096  # of the address, the offset and the size of a transfer
_WRITE_BYTES = 4 << 20

Write = Callable[[bytes | memoryview], object]


def is_possible(url: str) -> bool:
    return hasattr(os, "O_DIRECT") and storage.is_local(url)


def read_range(url: str, offset: int, size: int) -> bytes:
    """As `storage.read_range`."""
    if not is_possible(url):
        return storage.read_range(url, offset, size)
    lead = offset % _ALIGNMENT
    buffer = _aligned(lead + size + -(lead + size) % _ALIGNMENT)
    try:
        descriptor = os.open(storage.absolute(url), os.O_RDONLY | os.O_DIRECT)
        try:
            read = os.preadv(descriptor, [buffer], offset - lead)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return storage.read_range(url, offset, size)
    return bytes(buffer[lead : min(read, lead + size)])


@contextlib.contextmanager
def create(url: str, uncached: bool = True) -> Iterator[Write]:
    """As `storage.create`, but gives only the function that writes."""
    with storage.create(url) as stream:
        if not (uncached and is_possible(url)):
            yield stream.write
            return
        writer = _Writer(stream)
        yield writer.write
        writer.flush()


class _Writer:
    def __init__(self, stream: IO[bytes]) -> None:
        self._descriptor = stream.fileno()
        self._buffer, self._filled = _aligned(_WRITE_BYTES), 0
        with contextlib.suppress(OSError):
            self._bypass_cache(True)

    def write(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            size = min(len(rest), len(self._buffer) - self._filled)
            self._buffer[self._filled : self._filled + size] = rest[:size]
            rest, self._filled = rest[size:], self._filled + size
            if self._filled == len(self._buffer):
                self.flush()

    def flush(self) -> None:
        """The end of a file, which is not aligned, goes through the cache."""
        rest, self._filled = self._buffer[: self._filled], 0
        try:
            while len(rest) >= _ALIGNMENT:
                rest = rest[os.write(self._descriptor, rest[: len(rest) - len(rest) % _ALIGNMENT]) :]
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
        if rest:
            self._bypass_cache(False)
        while rest:
            rest = rest[os.write(self._descriptor, rest) :]

    def _bypass_cache(self, bypass: bool) -> None:
        import fcntl

        fcntl.fcntl(self._descriptor, fcntl.F_SETFL, os.O_DIRECT if bypass else 0)


def _aligned(size: int) -> memoryview:
    room = np.empty(size + _ALIGNMENT, np.uint8)
    return room.data[-room.ctypes.data % _ALIGNMENT :][:size]
