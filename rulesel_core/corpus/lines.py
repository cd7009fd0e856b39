"""Text as blocks of whole UTF-8 lines, each ending in a line feed, however it was saved."""

import codecs
import itertools
import queue
import re
import threading
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.streams import read_chunks
from rulesel_core.corpus.token_kernel import after_lines

LINE_LIMIT = 1 << 20
"""A line of more bytes is not kept."""
ENDLESS_LINE = 1 << 26
"""A line of more bytes ends the reading."""
HEAD_LINES = 300
"""So many lines tell a file's format."""

# Bytes that UTF-8 never holds stand for a line that cannot be used, so that the numbering is kept.
TOO_LONG = b"\xff"
MALFORMED = b"\xfe"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ASCII = bytes(range(128))
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)["']""")


class Undecodable(Exception):
    def __init__(self, error: UnicodeDecodeError, encoding: str) -> None:
        self.lines_before = bytes(error.object[: error.start]).decode(encoding, "replace").count("\n")
        self.cause = f"the byte 0x{error.object[error.start]:02X} is not {encoding.upper()}"

    def in_file(self, url: str, lines_read: int) -> UsageError:
        return UsageError(
            f"{url}, line {lines_read + self.lines_before + 1}: {self.cause}. If the file is text, name its encoding "
            "with --encoding (cp1252 or latin-1 for most Western European text)."
        )


def check_encoding(name: str) -> None:
    try:
        "a".encode(name).decode(name)
    except (LookupError, ValueError):
        raise UsageError(f"--encoding {name} is unknown. Give a name such as latin-1, cp1252 or gb18030.") from None


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 beside its spaces and line feeds."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:4096]:
        units = np.frombuffer(head[: min(len(head), 4096) // 2 * 2], "<u2")
        little, big = np.isin(units, (0x20, 0x0A)).sum(), np.isin(units, (0x2000, 0x0A00)).sum()
        if little != big and head[:4096].count(0) >= 0.9 * (head[:4096].count(b" ") + head[:4096].count(b"\n")):
            return "utf-16-le" if little > big else "utf-16-be"
    return None


def declared_encoding(url: str, named: str | None) -> str | None:
    """The encoding that the user named, or else the one that an XML file declares."""
    if named is None and (declared := _DECLARED.match(next(read_chunks(url), b""))):
        check_encoding(declared[1].decode())
        return declared[1].decode()
    return named


def _extends_ascii(encoding: str) -> bool:
    return not encoding.startswith("iso2022") and _ASCII.decode(encoding, "replace") == _ASCII.decode()


def _is_utf8(chunk: bytes) -> bool:
    try:
        return not codecs.getincrementaldecoder("utf-8")().decode(chunk).isascii()
    except UnicodeDecodeError:
        return False


def as_utf8(chunks: Iterator[bytes], named: str | None) -> Iterator[bytes]:
    chunk = next(chunks, b"")
    marked = marked_encoding(chunk)
    encoding = codecs.lookup(marked or named or "utf-8").name
    if not marked and named and encoding.startswith(("utf-16", "utf-32")) and b"\0" not in chunk:
        encoding = "utf-8"
    if not encoding.startswith("utf-8") and _extends_ascii(encoding):
        # One flag serves all files, and often only some are in the legacy encoding.
        while chunk and chunk.isascii():
            yield chunk
            chunk = next(chunks, b"")
        encoding = "utf-8" if _is_utf8(chunk) else encoding
    if encoding.startswith("utf-8"):
        yield chunk
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for piece in itertools.chain([chunk], chunks):
            yield decoder.decode(piece).encode("utf-8", "surrogatepass")
        yield decoder.decode(b"", final=True).encode("utf-8", "surrogatepass")
    except UnicodeDecodeError as error:
        raise Undecodable(error, encoding) from None


def _with_line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A carriage return ends a line only in a file that has no line feed, as old Macintosh programs wrote them."""
    first = next(chunks, b"")
    old_style = b"\n" not in first and first.count(b"\r") > 1
    for chunk in itertools.chain([first], chunks):
        yield chunk.replace(b"\r", b"\n") if old_style else chunk


def whole_lines(chunks: Iterable[bytes], url: str) -> Iterator[bytes]:
    """Cut at line ends. A line past the limit, which must span chunks, becomes `TOO_LONG`."""
    begun, size = b"", 0
    for chunk in chunks:
        first, last = chunk.find(b"\n"), chunk.rfind(b"\n") + 1
        size += len(chunk) if first < 0 else first
        if size > ENDLESS_LINE:
            raise UsageError(f"{url} has a line of more than {ENDLESS_LINE >> 20} MiB. Give one sentence a line.")
        if first < 0:
            begun = begun + chunk if size <= LINE_LIMIT else b""
            continue
        if size > LINE_LIMIT:
            yield TOO_LONG + b"\n"
            yield chunk[first + 1 : last]
        else:
            yield begun + memoryview(chunk)[:last]
        begun, size = chunk[last:], len(chunk) - last
    if size:
        yield (begun if size <= LINE_LIMIT else TOO_LONG) + b"\n"


def _cleaned(block: bytes) -> bytes:
    if not block.isascii() and block != TOO_LONG + b"\n":
        offsets = pa.py_buffer(np.array([0, len(block)], np.int32))
        try:
            pa.StringArray.from_buffers(1, offsets, pa.py_buffer(block)).validate(full=True)
        except pa.ArrowInvalid:
            try:
                block.decode()
            except UnicodeDecodeError as error:
                raise Undecodable(error, "utf-8") from None
        if b"\xef" in block:  # files joined with `cat` keep their marks
            block = block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n")
        block = re.sub(rb"(?<!\r)\r+\n", b"\n", block) if b"\r\n" in block else block
    return block


def read_blocks(url: str, encoding: str | None = None) -> Iterator[bytes]:
    return blocks_of(read_chunks(url), url, encoding)


def blocks_of(chunks: Iterator[bytes], url: str, encoding: str | None) -> Iterator[bytes]:
    lines = 0
    try:
        for block in whole_lines(_with_line_feeds(as_utf8(chunks, encoding)), url):
            block = _cleaned(block)
            lines += after_lines(block, 0, len(block))[1]
            if block not in (b"", b"\x1a\n"):  # the end-of-file mark of DOS programs
                yield block
    except Undecodable as error:
        raise error.in_file(url, lines) from None


def first_lines(blocks: Iterator[bytes]) -> list[bytes]:
    lines: list[bytes] = []
    for block in blocks:
        lines += block[: after_lines(block, 0, HEAD_LINES - len(lines))[0]].split(b"\n")[:-1]
        if len(lines) == HEAD_LINES:
            break
    return lines


def each_line(blocks: Iterable[bytes]) -> Iterator[bytes]:
    for block in blocks:
        yield from block.split(b"\n")[:-1]


class Lines:
    """Hands out any number of lines at a time, while a thread reads and decompresses a little ahead."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.count = 0
        self._block, self._start, self._ended = b"", 0, False
        self._ahead: queue.Queue[bytes | Exception | None] = queue.Queue(maxsize=4)
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._read, args=(blocks,), daemon=True)
        self._thread.start()

    def _read(self, blocks: Iterator[bytes]) -> None:
        try:
            for block in blocks:
                self._ahead.put(block)
                if self._closed.is_set():
                    return
            self._ahead.put(None)
        except Exception as error:
            self._ahead.put(error)

    def take(self, wanted: int) -> tuple[bytes, int]:
        """A block of `wanted` lines, or fewer at the end, and their number."""
        pieces, found = [], 0
        while found < wanted and not self._ended:
            end, count = after_lines(self._block, self._start, wanted - found)
            pieces.append(memoryview(self._block)[self._start : end])
            self._start, found = end, found + count
            if found < wanted:
                block = self._ahead.get()
                self._ended = not isinstance(block, bytes)
                if isinstance(block, Exception):
                    raise block
                self._block, self._start = block or b"", 0
        self.count += found
        return b"".join(pieces), found

    def close(self) -> None:
        self._closed.set()
        while not self._ahead.empty():
            self._ahead.get()
        self._thread.join(timeout=5)
