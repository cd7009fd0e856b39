"""Writes and reads local files past the page cache, with Linux's O_DIRECT.

Data that outgrows memory reaches the disk anyway, and the way through the cache takes several times the processor
time. Where the system or the file system refuses O_DIRECT, these use the cache.
"""

import contextlib
import errno
import mmap
import os
import weakref
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from rulesel_core.base import storage

LEAST_BYTES = 256 << 10
"""A smaller file is better left to the cache."""

_ALIGNMENT = 4096  # of the address, the offset and the size of a transfer
_WRITE_BYTES = 4 << 20
_DIRECT = getattr(os, "O_DIRECT", 0)

Range = tuple[str, int, int]
"""A file, an offset and a size."""


class Writer:
    """For one thread at a time."""

    def __init__(self) -> None:
        self._room = np.frombuffer(_new_room(_WRITE_BYTES), np.uint8)

    def write(self, url: str, pieces: Iterable[bytes | memoryview]) -> None:
        """The file appears whole or not at all."""
        room, filled = self._room, 0
        with storage.create(url) as stream:
            _bypass_cache(stream.fileno(), True)
            for piece in pieces:
                rest = np.frombuffer(piece, np.uint8)
                while len(rest):
                    size = min(len(rest), len(room) - filled)
                    room[filled : filled + size] = rest[:size]  # NumPy copies without the GIL
                    rest, filled = rest[size:], filled + size
                    if filled == len(room):
                        _write(stream.fileno(), room.data)
                        filled = 0
            _write(stream.fileno(), room.data[:filled])


class Reader:
    """Reads in a thread of its own. Its memory is used again once nothing refers to what was read into it."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "rulesel: reading")
        self._spare: list[mmap.mmap] = []

    def __enter__(self) -> "Reader":
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()

    def read(self, ranges: Sequence[Range]) -> Future[list[memoryview]]:
        """Fewer bytes where a file ends sooner, and none where it is missing."""
        return self._thread.submit(self._read_all, ranges)

    def _read_all(self, ranges: Sequence[Range]) -> list[memoryview]:
        room = self._room(sum(_whole_pages(offset % _ALIGNMENT + size) for _, offset, size in ranges))
        found = []
        for url, offset, size in ranges:
            lead = offset % _ALIGNMENT
            pages, room = room[: _whole_pages(lead + size)], room[_whole_pages(lead + size) :]
            found.append(pages[lead : min(lead + size, _read(url, offset - lead, pages))].toreadonly())
        return found

    def _room(self, size: int) -> memoryview:
        room = self._spare.pop() if self._spare else None
        if room is None or len(room) < size:
            room = _new_room(2 * size + _ALIGNMENT)  # pages that are never touched cost nothing
        lent = np.frombuffer(room, np.uint8)
        weakref.finalize(lent, self._spare.append, room)
        return lent.data


def _new_room(size: int) -> mmap.mmap:
    """Huge pages make a transfer few pieces for the device."""
    room = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):
        room.madvise(mmap.MADV_HUGEPAGE)
    return room


def _whole_pages(size: int) -> int:
    return size + -size % _ALIGNMENT


def _write(descriptor: int, rest: memoryview) -> None:
    """What is not whole pages, or is refused, goes through the cache."""
    try:
        while len(rest) >= _ALIGNMENT:
            rest = rest[os.write(descriptor, rest[: len(rest) - len(rest) % _ALIGNMENT]) :]
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
    if rest:
        _bypass_cache(descriptor, False)
    while rest:
        rest = rest[os.write(descriptor, rest) :]


def _read(url: str, offset: int, pages: memoryview, flags: int = _DIRECT) -> int:
    try:
        descriptor = os.open(storage.absolute(url), os.O_RDONLY | flags)
        try:
            return os.preadv(descriptor, [pages], offset)
        finally:
            os.close(descriptor)
    except FileNotFoundError:
        return 0
    except OSError as error:
        if error.errno != errno.EINVAL or not flags:
            raise
        return _read(url, offset, pages, 0)


def _bypass_cache(descriptor: int, bypass: bool) -> None:
    if _DIRECT:
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETFL, _DIRECT if bypass else 0)
