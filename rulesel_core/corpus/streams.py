"""The bytes of an input: from a file, a URL, a pipe or a file in an archive, decompressed."""

import atexit
import contextlib
import contextvars
import itertools
import os
import re
import shutil
import stat
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from typing import IO

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.corpus import archives
from rulesel_core.corpus.compression import as_stream, compression_in, decompressed

_ARCHIVE_ENDING = re.compile(r"\.(zip|tar|tgz|tbz2?|txz|tar\.\w+)$", re.IGNORECASE)
_listings: dict[str, tuple[object, dict[str, archives.Member]]] = {}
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


def _folder_for_copies() -> str:
    temporary = tempfile.TemporaryDirectory(prefix="rulesel-pipes-", ignore_cleanup_errors=True)
    atexit.register(temporary.cleanup)
    return temporary.name


def keep_as_pipe(url: str, chunks: Iterable[bytes]) -> None:
    """Within `pipes_read_once`: as `keep_pipes`, for a pipe that the caller reads."""
    _drained.get().add(url)
    _copies[url] = os.path.join(_folder_for_copies(), "0")
    with open(_copies[url], "wb") as copy:
        copy.writelines(chunks)


def keep_pipes(urls: Iterable[str]) -> None:
    """Copy the pipes among `urls` to temporary files, so that they can be looked into and read again.

    All are drained at once, because one program may be writing them in turn.
    """
    drained = _drained.get(set())
    pipes = [url for url in dict.fromkeys(urls) if url not in drained and is_pipe(url)]
    drained.update(pipes)
    if not pipes:
        return
    folder = _folder_for_copies()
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
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(f"There is no file {url}. Check the path.") from None
    except IsADirectoryError:
        raise UsageError(f"{url} is a folder. Name a file, or several with a pattern such as '{url}/*'.") from None


def compression_of(url: str) -> str | None:
    if in_archive(url):
        return None
    with open_stored(url) as stream:
        return compression_in(stream.read(10))


def _plain_chunks(stored: IO[bytes], url: str) -> Iterator[bytes]:
    compression = compression_in(stored.read(10))
    stored.seek(0)
    return decompressed(stored, compression, url)


def members_of(url: str) -> dict[str, archives.Member] | None:
    """The files in a zip or tar archive by name, or None for any other file."""
    with open_stored(url) as stored:
        size = stored.seek(0, os.SEEK_END)
        stored.seek(max(size - 4096, 0))
        end = stored.read()
        stored.seek(0)
        start = next(_plain_chunks(stored, url), b"")[:4096]
        if not archives.is_archive(start):
            return None
        # Listing a tar archive means reading it through, so that is done once.
        if _listings.get(url, (None,))[0] != (size, start, end):
            stored.seek(0)
            if start.startswith(archives.ZIP):
                members = archives.list_zip(stored, url)
            else:
                members = archives.list_tar(_plain_chunks(stored, url), size, url)
            _listings[url] = (size, start, end), members
    return _listings[url][1]


def in_archive(url: str) -> tuple[str, str] | None:
    """The archive and the name within it, for a path such as `corpus.zip/train.fr`."""
    for slash in re.finditer("/", url):
        archive = url[: slash.start()]
        if (archive in _listings or _ARCHIVE_ENDING.search(archive)) and is_stored_file(archive):
            return archive, url[slash.end() :]
    return None


def is_stored_file(url: str) -> bool:
    return url == "-" or (storage.exists(url) and not storage.is_folder(url))


def is_file(url: str) -> bool:
    if place := in_archive(url):
        return place[1] in (members_of(place[0]) or ())
    return is_stored_file(url)


def _member_chunks(archive: str, name: str) -> Iterator[bytes]:
    url, member = f"{archive}/{name}", (members_of(archive) or {}).get(name)
    if member is None:
        raise UsageError(f"There is no file {name} in {archive}. Check the path.")
    with open_stored(archive) as stored:
        if member.offset is None:
            chunks = archives.read_zip(stored, member, archive)
        else:
            chunks = archives.read_tar(_plain_chunks(stored, archive), member)
        first = next(chunks, b"")
        chunks = decompressed(as_stream(itertools.chain([first], chunks)), compression_in(first), url)
        if archives.is_archive(first := next(chunks, b"")):
            raise UsageError(f"{url} is an archive within an archive. Unpack the outer one.")
        yield from filter(None, itertools.chain([first], chunks))


def read_chunks(url: str) -> Iterator[bytes]:
    """An archive with a single file stands for that file."""
    if place := in_archive(url):
        yield from _member_chunks(*place)
        return
    with open_stored(url) as stored:
        chunks = _plain_chunks(stored, url)
        if not archives.is_archive(first := next(chunks, b"")):
            yield from filter(None, itertools.chain([first], chunks))
            return
    names = list(members_of(url) or ())
    if len(names) != 1:
        raise archives.unclear(url, names)
    yield from _member_chunks(url, names[0])
