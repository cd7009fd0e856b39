"""A file's checksums: XXH3 of each block, so that a reader checks all that it reads and need not read the rest."""

import io
import os
from typing import IO, Any, NamedTuple

from xxhash import xxh3_64, xxh3_64_hexdigest

from rulesel_core.base.errors import Damaged

BLOCK_BYTES = 128 << 10
_DIGITS = 16


class Checksums(NamedTuple):
    size: int
    blocks: str  # in hexadecimal, one after the other


class CheckedUrl(str):
    """A URL that carries its file's checksums, to other workers too. `storage` checks whatever it reads from one."""

    sums: Checksums
    remedy: str

    @classmethod
    def of(cls, url: str, sums: Checksums | None, remedy: str) -> str:
        if sums is None:
            return url
        checked = cls(url)
        checked.sums, checked.remedy = sums, remedy
        return checked


class SummingWriter(io.RawIOBase):
    """Closing it leaves the stream open, for whoever finishes the file."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._size, self._block = stream, 0, xxh3_64()
        self._blocks: list[str] = []

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B") if len(data) else memoryview(b"")
        self._stream.write(whole)
        while piece := rest[: BLOCK_BYTES - self._size % BLOCK_BYTES]:
            self._block.update(piece)
            self._size, rest = self._size + len(piece), rest[len(piece) :]
            if self._size % BLOCK_BYTES == 0:
                self._blocks.append(self._block.hexdigest())
                self._block.reset()
        return len(whole)

    def sums(self) -> Checksums:
        return Checksums(self._size, "".join(self._blocks) + self._block.hexdigest() * bool(self._size % BLOCK_BYTES))


class CheckingReader(io.RawIOBase):
    """Gives out no byte before its block has been checked."""

    def __init__(self, stream: IO[bytes], url: CheckedUrl) -> None:
        self._stream, self.name, self._sums = stream, url, url.sums
        self._position, self._start, self._held = 0, 0, memoryview(b"")
        if (size := stream.seek(0, os.SEEK_END)) != url.sums.size:
            stream.close()
            raise Damaged(url, f"it has {size:,} bytes where {url.sums.size:,} were written", url.remedy)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, (0, self._position, self._sums.size)[whence] + offset)
        return self._position

    def close(self) -> None:
        self._stream.close()
        super().close()

    def read(self, size: int | None = -1) -> bytes:
        end = self._sums.size if size is None or size < 0 else min(self._position + size, self._sums.size)
        pieces = []
        while self._position < end:
            if not 0 <= self._position - self._start < len(self._held):
                self._load(self._position // BLOCK_BYTES, -(-end // BLOCK_BYTES))
            pieces.append(self._held[self._position - self._start : end - self._start])
            self._position += len(pieces[-1])
        return b"".join(pieces)

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _load(self, first: int, end: int) -> None:
        self._stream.seek(first * BLOCK_BYTES)
        data = memoryview(self._stream.read((end - first) * BLOCK_BYTES))
        found = "".join(xxh3_64_hexdigest(data[at : at + BLOCK_BYTES]) for at in range(0, len(data), BLOCK_BYTES))
        if found != self._sums.blocks[first * _DIGITS : end * _DIGITS]:
            raise Damaged(self.name, "it does not match its checksum", self.name.remedy)
        self._start, self._held = first * BLOCK_BYTES, data
