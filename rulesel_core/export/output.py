"""Where a stream of results goes: standard output, a pipe, or a file that appears whole or not at all."""

import bz2
import contextlib
import gzip
import lzma
import os
import sys
from collections.abc import Callable, Iterator
from typing import IO, Any

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError

STANDARD_OUTPUT = "-"


class _KeptOpen:
    """Arrow closes the stream it is given, but `storage.create` must be the one to close it."""

    closed = False

    def __init__(self, stream: IO[bytes]) -> None:
        self.write, self.flush = stream.write, stream.flush

    def close(self) -> None:
        pass


def _zstd(stream: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedOutputStream(pa.PythonFile(_KeptOpen(stream), "w"), "zstd")


_COMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda stream: gzip.GzipFile("", "wb", compresslevel=3, fileobj=stream, mtime=0),
    ".bz2": lambda stream: bz2.BZ2File(stream, "wb"),
    ".xz": lambda stream: lzma.LZMAFile(stream, "wb", preset=1),  # noqa: SIM115
    ".zst": _zstd,
}


def is_compressed(out: str) -> bool:
    return os.path.splitext(out)[1] in _COMPRESSORS


def is_stream(out: str) -> bool:
    """Standard output, a named pipe or a device: written in place, never replaced."""
    if out == STANDARD_OUTPUT or out == "/dev/stdout" or out.startswith("/dev/fd/"):
        return True
    path = storage.absolute(out)
    return storage.is_local(out) and os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def is_folder(out: str) -> bool:
    system, path = storage.filesystem(out)
    return out.endswith("/") or bool(system.isdir(path))


def check_free(out: str, overwrite: bool) -> None:
    """Refuse a place that cannot take a file, or that holds one already."""
    if is_stream(out):
        return
    if is_folder(out):
        raise UsageError(f"{out} is a folder. Give --out the name of a file.")
    if not overwrite and storage.exists(out):
        raise UsageError(f"{out} already exists. Choose another --out, or add --overwrite to replace it.")


@contextlib.contextmanager
def open_output(out: str) -> Iterator[IO[bytes]]:
    """A name that ends in .gz, .bz2, .xz or .zst is compressed."""
    with contextlib.ExitStack() as stack:
        stream: IO[bytes]
        if out == STANDARD_OUTPUT:
            sys.stdout.flush()
            stream = sys.stdout.buffer
        elif is_stream(out):
            stream = stack.enter_context(open(storage.absolute(out), "ab"))
        else:
            stream = stack.enter_context(storage.create(out))
        if is_compressed(out):
            stream = stack.enter_context(_COMPRESSORS[os.path.splitext(out)[1]](stream))
        yield stream
