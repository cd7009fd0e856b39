"""Streams decompressed according to what they begin with."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import pyarrow as pa

from rulesel_core.base.errors import UsageError

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")
CHUNK_BYTES = 1 << 19

_MAGIC = {
    "gzip": (b"\x1f\x8b",),
    "bzip2": tuple(b"BZh%d%s" % (level, block) for level in range(1, 10) for block in (b"1AY&SY", b"\x17rE8P\x90")),
    "xz": (b"\xfd7zXZ\0",),
    "zstd": (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"),
}


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks, self._left = filter(None, chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._chunks, b""))
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        return size


def as_stream(chunks: Iterator[bytes]) -> IO[bytes]:
    return io.BufferedReader(_Chunks(chunks))


def compression_in(start: bytes) -> str | None:
    return next((name for name, magic in _MAGIC.items() if start.startswith(magic)), None)


def _unpack(stored: IO[bytes], begin: Callable[[], Any]) -> Iterator[bytes]:
    """Far fewer, longer calls than `lzma.open` makes, each without the GIL. Streams may follow one another."""
    unpacker: Any = None
    packed = b""
    while True:
        if not packed and (unpacker is None or unpacker.needs_input) and not (packed := stored.read(CHUNK_BYTES // 4)):
            break
        if unpacker is None and not (packed := packed.lstrip(b"\0")):
            continue
        unpacker = unpacker or begin()
        chunk, packed = unpacker.decompress(packed, CHUNK_BYTES), b""
        yield chunk
        if unpacker.eof:
            unpacker, packed = None, unpacker.unused_data
    if unpacker is not None:
        raise EOFError("it ends too early")


def _pieces(stored: IO[bytes], compression: str | None) -> Iterator[bytes]:
    if compression in ("xz", "bzip2"):
        return _unpack(stored, lzma.LZMADecompressor if compression == "xz" else bz2.BZ2Decompressor)
    stream: Any = gzip.open(stored) if compression == "gzip" else stored  # noqa: SIM115
    if compression == "zstd":
        stream = pa.CompressedInputStream(pa.PythonFile(stored, mode="r"), "zstd")
    return iter(lambda: stream.read(CHUNK_BYTES), b"")


def decompressed(stored: IO[bytes], compression: str | None, url: str) -> Iterator[bytes]:
    """Every chunk but the last has from an eighth of `CHUNK_BYTES` to nine eighths."""
    chunk = b""
    try:
        for piece in _pieces(stored, compression):
            chunk += piece
            if len(chunk) >= CHUNK_BYTES // 8:
                yield chunk
                chunk = b""
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        if compression is None:
            raise
        raise UsageError(
            f"{url} is a damaged or unfinished {compression} file ({error}). Copy or download it again."
        ) from None
    if chunk:
        yield chunk
