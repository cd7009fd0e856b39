"""Streams over an object store's files, for `rulesel_core.base.storage`."""

import contextlib
import errno
import io
import os
from collections.abc import Iterator
from typing import Any

from rulesel_core.base.errors import UsageError

ONE_REQUEST_BYTES = 16 << 20


@contextlib.contextmanager
def explained(url: str) -> Iterator[None]:
    """Each store's client has errors of its own. It raises a transient one only after its retries."""
    try:
        yield
    except FileNotFoundError as error:
        raise FileNotFoundError(errno.ENOENT, "No such object or bucket", url) from error
    except (UsageError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise UsageError(
            f"Cannot use {url}: {cause}. Check the URL, the credentials and the connection, then run the command again."
        ) from error


class Download(io.RawIOBase):
    """Each read is one request for just those bytes, so it is retried by itself."""

    def __init__(self, system: Any, path: str, url: str) -> None:
        self._system, self._path, self.name = system, path, url
        with explained(url):
            details = system.info(path)
        if details["type"] == "directory":
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), url)
        self._size, self._position = int(details["size"]), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, (0, self._position, self._size)[whence] + offset)
        return self._position

    def readall(self) -> bytes:
        return self._take(self._size)

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _take(self, count: int) -> bytes:
        start, end = self._position, min(self._position + count, self._size)
        if start >= end:
            return b""
        with explained(self.name):
            data: bytes = self._system.cat_file(self._path, start=start, end=end)
        if len(data) != end - start:
            raise UsageError(
                f"{self.name} gave {len(data):,} bytes where {end - start:,} were asked for. It changed while it was "
                "read, or it is stored with Content-Encoding: gzip. Upload it again as it is."
            )
        self._position = end
        return data


class Upload(io.RawIOBase):
    """An object store has no atomic rename, but shows an object only once its upload is finished.

    Only `finish` does that. `close` does not, since a wrapper around this stream may call it after an error.
    """

    def __init__(self, system: Any, path: str, url: str) -> None:
        self._system, self._path, self.name = system, path, url
        self._stream: Any = io.BytesIO()
        self._in_parts = False

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return int(self._stream.tell())

    def write(self, data: Any) -> int:
        data = memoryview(data).cast("B") if len(data) else b""
        with explained(self.name):
            if not self._in_parts and self.tell() + len(data) > ONE_REQUEST_BYTES:
                self._begin_parts()
            self._stream.write(data)
        return len(data)

    def _begin_parts(self) -> None:
        head = self._stream.getvalue()
        self._stream = self._system.open(self._path, "wb", block_size=ONE_REQUEST_BYTES)
        self._in_parts = True
        self._stream.write(head)

    def finish(self) -> None:
        with explained(self.name):
            # One request is a MIME message, and a lenient server takes a last CR for a part of its boundary.
            if not self._in_parts and self._stream.getvalue().endswith(b"\r"):
                self._begin_parts()
            if self._in_parts:
                self._stream.close()
            else:
                self._system.pipe_file(self._path, self._stream.getvalue())

    def abandon(self) -> None:
        """The store drops an unfinished upload in time; an open file would be finished by the garbage collector."""
        if self._in_parts:
            with contextlib.suppress(AttributeError):
                self._stream.closed = True
