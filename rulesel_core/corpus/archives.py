"""The files in zip and tar archives, streamed and never unpacked to disk."""

import contextlib
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, NamedTuple

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.compression import CHUNK_BYTES, as_stream

MEMBER_LIMIT = 10_000
GROWTH_LIMIT = 200
"""Text shrinks to about a quarter. An archive that grows more than this, and past `_SMALL`, is no corpus."""
ZIP = (b"PK\3\4", b"PK\5\6")

_SMALL = 1 << 26
_NO_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.[^/]|(readme|licen[cs]e|copying|info|_about)(\.(txt|md|rst|html|pdf))?$)", re.IGNORECASE
)


class Member(NamedTuple):
    name: str  # as stored
    size: int
    offset: int | None = None  # in a tar archive


def is_archive(start: bytes) -> bool:
    return start.startswith(ZIP) or start[257:265] in (b"ustar\x0000", b"ustar  \0")


def unclear(url: str, names: Sequence[str]) -> UsageError:
    if not names:
        return UsageError(f"{url} holds no file with data. Check the path.")
    listed = ", ".join([*names[:12], *["..."] * (len(names) > 12)])
    return UsageError(
        f"It is not clear what to read of {url}, which holds {listed}. Name one, as in {url}/{names[0]}, or several "
        "with a pattern. Files of one side each go with --source and --target."
    )


@contextlib.contextmanager
def _reading(url: str, kind: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # also NotImplementedError: a password, or a method such as Deflate64
        raise UsageError(f"Cannot read the archive {url} ({error}). Unpack it with `unzip` or `7z x`.") from None
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError, ValueError) as error:
        raise UsageError(
            f"{url} is a damaged or unfinished {kind} archive ({error}). Copy or download it again."
        ) from None


def _check_growth(url: str, packed: int, unpacked: int) -> None:
    if unpacked > max(_SMALL, GROWTH_LIMIT * packed):
        raise UsageError(f"{url} unpacks to more than {GROWTH_LIMIT} times its size. If it is a corpus, unpack it.")


def _limited(entries: Iterable[Member | None], url: str) -> dict[str, Member]:
    members = {}
    for count, member in enumerate(entries):
        if count == MEMBER_LIMIT:
            raise UsageError(f"{url} holds more than {MEMBER_LIMIT:,} files. Unpack it, and name those to read.")
        if member and not _NO_DATA.search(name := member.name.removeprefix("./").lstrip("/")):
            members[name] = member
    return members


def list_zip(stored: IO[bytes], url: str) -> dict[str, Member]:
    with _reading(url, "zip"), zipfile.ZipFile(stored) as archive:
        entries = archive.infolist()
    if {"[Content_Types].xml", "mimetype"} & {entry.filename for entry in entries}:
        raise UsageError(
            f"{url} is an Excel, Word or OpenDocument file, which rulesel does not read. Save it as CSV in UTF-8, "
            "for example with `soffice --convert-to csv`."
        )
    for entry in entries:
        _check_growth(url, entry.compress_size, entry.file_size)
    return _limited((None if e.filename.endswith("/") else Member(e.filename, e.file_size) for e in entries), url)


def read_zip(stored: IO[bytes], member: Member, url: str) -> Iterator[bytes]:
    with _reading(url, "zip"), zipfile.ZipFile(stored) as archive, archive.open(member.name) as stream:
        yield from iter(lambda: stream.read(CHUNK_BYTES), b"")


def list_tar(chunks: Iterator[bytes], packed: int, url: str) -> dict[str, Member]:
    """Links and other special entries are left out."""
    unpacked = 0

    def counted() -> Iterator[bytes]:
        nonlocal unpacked
        for chunk in chunks:
            unpacked += len(chunk)
            _check_growth(url, packed, unpacked)
            yield chunk

    stream = as_stream(counted())
    with _reading(url, "tar"), tarfile.open(fileobj=stream, mode="r|") as archive:
        entries = (Member(e.name, e.size, e.offset_data) if e.isreg() and not e.issparse() else None for e in archive)
        members = _limited(entries, url)
        while stream.read(CHUNK_BYTES):  # the compression's checksum comes last
            pass
        if unpacked < archive.offset + tarfile.BLOCKSIZE:
            raise EOFError("it ends too early")
    return members


def read_tar(chunks: Iterator[bytes], member: Member) -> Iterator[bytes]:
    start = member.offset or 0
    for chunk in chunks:
        if piece := chunk[max(start, 0) : start + member.size]:
            yield piece
        start -= len(chunk)
        if start + member.size <= 0:
            return
