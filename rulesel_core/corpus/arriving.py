"""The lines of a pipe or a terminal, as they come."""

import os
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import replace

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import archives, formats
from rulesel_core.corpus.compression import compression_in
from rulesel_core.corpus.containers import container_format
from rulesel_core.corpus.lines import LINE_LIMIT, marked_encoding
from rulesel_core.corpus.streams import is_pipe, keep_as_pipe

_MOST_WAITING = 64 << 20  # bytes; beyond them the writer waits for us
_CHUNK_BYTES = LINE_LIMIT // 4
_LINE_FORMATS = ("text", "Moses XML")


def may_arrive_slowly(url: str) -> bool:
    if url != "-":
        return is_pipe(url)
    try:
        return not stat.S_ISREG(os.fstat(sys.stdin.fileno()).st_mode)
    except (OSError, ValueError, AttributeError):  # it has been replaced by an object of Python's
        return False


class Arriving:
    """A thread reads ahead from the start, so that an input which is already whole can be known for that."""

    def __init__(self, url: str) -> None:
        self.url, self.has_ended = url, False
        self._waiting, self._changed = bytearray(), threading.Condition()
        self._failure: OSError | None = None
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        # Without a buffer: Python cannot exit while a thread holds the lock of one.
        is_named = self.url != "-"
        try:
            with open(
                storage.absolute(self.url) if is_named else sys.stdin.fileno(), "rb", 0, closefd=is_named
            ) as pipe:
                while chunk := os.read(pipe.fileno(), _CHUNK_BYTES):
                    with self._changed:
                        self._waiting += chunk
                        self._changed.notify_all()
                        self._changed.wait_for(lambda: len(self._waiting) < _MOST_WAITING)
        except OSError as error:
            self._failure = error
        with self._changed:
            self.has_ended = True
            self._changed.notify_all()

    def chunks(self) -> Iterator[bytes]:
        """All that has come since the last, and it waits only if that is nothing."""
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self.has_ended)
                chunk, self._waiting[:_CHUNK_BYTES] = bytes(self._waiting[:_CHUNK_BYTES]), b""
                self._changed.notify_all()
            if chunk:
                yield chunk
            elif self._failure:
                raise UsageError(f"Cannot read {self.url}: {self._failure.strerror}. Check the input.")
            else:
                return

    def as_lines(self, encoding: str | None) -> formats.Column | None:
        """Wait for the first line, and give the format if each line is a sentence and more may follow.

        Otherwise wait for the end. The input can then be read by its name, as any pipe that was kept.
        """
        with self._changed:
            self._changed.wait_for(lambda: b"\n" in self._waiting or len(self._waiting) > LINE_LIMIT or self.has_ended)
            head = bytes(self._waiting[: self._waiting.rfind(b"\n", 0, LINE_LIMIT) + 1])
            is_whole = self.has_ended
        is_packed = compression_in(head[:10]) or archives.is_archive(head[:4096])
        if head and not (is_whole or is_packed) and marked_encoding(head) in (None, "utf-8"):
            with tempfile.NamedTemporaryFile(prefix="rulesel-pipe-") as copy:
                copy.write(head)
                copy.flush()
                try:
                    column = None if container_format(copy.name) else formats.detect(copy.name, "text", encoding)
                except UsageError as error:
                    raise UsageError(str(error).replace(copy.name, self.url)) from None
            if column and column.format in _LINE_FORMATS:
                return replace(column, url=self.url)
        keep_as_pipe(self.url, self.chunks())
        return None
