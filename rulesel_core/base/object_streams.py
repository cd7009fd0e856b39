"""Streams over an object store's files, for `rulesel_core.base.storage`."""

import contextlib
import errno
import io
import os
import socket
from collections.abc import Iterator
from typing import Any

from rulesel_core.base.errors import UsageError
from rulesel_core.base.stores import extra_for, scheme_of

ONE_REQUEST_BYTES = 16 << 20
_FIRST_READ_AHEAD_BYTES = 16 << 10
_MOST_READ_AHEAD_BYTES = 4 << 20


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
        if type(error).__name__ == "NoCredentialsError":  # botocore's
            raise UsageError(
                f"Cannot use {url}: there are no S3 credentials on {socket.gethostname()}. Give it a role, a profile "
                "in ~/.aws, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Each worker of a cluster needs its own."
            ) from error
        cause = " ".join(str(error).split()) or type(error).__name__
        raise UsageError(
            f"Cannot use {url}: {cause}. Check the URL, the credentials and the connection, then run the command again."
        ) from error


class Download(io.RawIOBase):
    """Each request is for a range of bytes, so it is retried by itself.

    It reads ahead as much as was read since the last jump: little for a small read, much for a whole file.
    """

    def __init__(self, system: Any, path: str, url: str) -> None:
        self._system, self._path, self.name = system, path, url
        with explained(url):
            details = system.info(path)
        if details["type"] == "directory":
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), url)
        self._size, self._position = int(details["size"]), 0
        self._jumped_to, self._start, self._held = 0, 0, b""
        self._options = {"seekable": True} if scheme_of(url) == "hdfs" else {}  # or a range from 0 fails

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, (0, self._position, self._size)[whence] + offset)
        return self._position

    def readall(self) -> bytes:
        return self._take(self._size) + self._take(self._size)

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _take(self, count: int) -> bytes:
        """Possibly fewer, if some are held."""
        if not 0 <= self._position - self._start < len(self._held):
            if self._position != self._start + len(self._held):
                self._jumped_to = self._position
            ahead = min(max(self._position - self._jumped_to, _FIRST_READ_AHEAD_BYTES), _MOST_READ_AHEAD_BYTES)
            self._start, self._held = self._position, self._fetch(self._position, max(count, ahead))
        skipped = self._position - self._start
        data = self._held[skipped : skipped + count]
        self._position += len(data)
        return data

    def _fetch(self, start: int, count: int) -> bytes:
        end = min(start + count, self._size)
        if start >= end:
            return b""
        with explained(self.name):
            data: bytes = self._system.cat_file(self._path, start=start, end=end, **self._options)
        if len(data) != end - start:
            raise UsageError(
                f"{self.name} gave {len(data):,} bytes where {end - start:,} were asked for. It changed while it was "
                "read, or it is stored with Content-Encoding: gzip. Upload it again as it is."
            )
        return data


class Upload(io.RawIOBase):
    """An object store has no atomic rename, but shows an object only once its upload is finished.

    Only `finish` does that. `close` does not, since a wrapper around this stream may call it after an error.
    """

    def __init__(self, system: Any, path: str, url: str, takes_parts: bool = True) -> None:
        self._system, self._path, self.name, self._takes_parts = system, path, url, takes_parts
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
        if not self._takes_parts:
            return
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
        """S3 keeps and bills the parts of an upload until it is aborted. Other stores drop them in time."""
        if self._in_parts:
            if extra_for(self.name) == "s3":
                with contextlib.suppress(Exception):  # the first error says more
                    self._stream.discard()
            self._stream.closed = True  # or the garbage collector would finish it


class Writer(io.RawIOBase):
    """A remote file that is written in place. As with `Upload`, `close` leaves it open."""

    def __init__(self, stream: Any, url: str) -> None:
        self._stream, self.name = stream, url

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return int(self._stream.tell())

    def write(self, data: Any) -> int:
        data = bytes(data)
        with explained(self.name):
            self._stream.write(data)
        return len(data)
