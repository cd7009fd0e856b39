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
from rulesel_core.base.output_files import STANDARD_OUTPUT, is_stream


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
