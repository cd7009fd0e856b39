"""The bytes of an input: from a file, a URL or a pipe, decompressed according to what they begin with."""

import atexit
import bz2
import contextlib
import contextvars
import gzip
import lzma
import os
import shutil
import stat
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import pyarrow as pa

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")
CHUNK_BYTES = 1 << 19

_MAGIC = {
    "gzip": (b"\x1f\x8b",),
    "bzip2": tuple(b"BZh%d%s" % (level, block) for level in range(1, 10) for block in (b"1AY&SY", b"\x17rE8P\x90")),
    "xz": (b"\xfd7zXZ\0",),
    "zstd": (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"),
}
_copies: dict[str, str] = {}
_drained: contextvars.ContextVar[set[str]] = contextvars.ContextVar("drained")


def is_pipe(url: str) -> bool:
    if url == "-":
        return True
    try:
        mode = os.stat(storage.absolute(url)).st_mode if storage.is_local(url) else 0
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


@contextlib.contextmanager
def pipes_read_once() -> Iterator[None]:
    """Within this, a pipe that is named a second time means the copy that was made of it."""
    token = _drained.set(set())
    try:
        yield
    finally:
        _drained.reset(token)


def keep_pipes(urls: Iterable[str]) -> None:
    """Copy the pipes among `urls` to temporary files, so that they can be looked into and read again.

    All are drained at once, because one program may be writing them in turn.
    """
    drained = _drained.get(set())
    pipes = [url for url in dict.fromkeys(urls) if url not in drained and is_pipe(url)]
    drained.update(pipes)
    if not pipes:
        return
    folder = tempfile.mkdtemp(prefix="rulesel-pipes-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    failures: list[OSError] = []

    def drain(url: str) -> None:
        try:
            pipe = contextlib.nullcontext(sys.stdin.buffer) if url == "-" else storage.open_binary(url)
            with pipe as stream, open(_copies[url], "wb") as copy:
                shutil.copyfileobj(stream, copy)
        except OSError as error:
            failures.append(error)

    _copies.update({url: os.path.join(folder, str(number)) for number, url in enumerate(pipes)})
    threads = [threading.Thread(target=drain, args=(url,), daemon=True) for url in pipes]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    if failures:
        raise UsageError(f"Cannot copy a pipe to {folder}: {failures[0]}. Set TMPDIR to a folder with enough room.")


def open_stored(url: str) -> IO[bytes]:
    """The file as it is stored."""
    try:
        return storage.open_binary(_copies[url] if url in _copies and is_pipe(url) else url)
    except FileNotFoundError:
        raise UsageError(f"There is no file {url}. Check the path.") from None
    except IsADirectoryError:
        raise UsageError(f"{url} is a folder. Name a file, or several with a pattern such as '{url}/*'.") from None


def _compression(stream: IO[bytes]) -> str | None:
    head = stream.read(10)
    stream.seek(0)
    return next((name for name, magic in _MAGIC.items() if head.startswith(magic)), None)


def compression_of(url: str) -> str | None:
    with open_stored(url) as stream:
        return _compression(stream)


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


def read_chunks(url: str) -> Iterator[bytes]:
    """Every chunk but the last has from an eighth of `CHUNK_BYTES` to nine eighths."""
    with open_stored(url) as stored:
        if stored.read(4) == b"PK\3\4":
            raise UsageError(f"{url} is a zip archive or a spreadsheet. Unpack it, or save it as tab-separated text.")
        stored.seek(0)
        compression, chunk = _compression(stored), b""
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
