"""Files by path or fsspec URL. Everything that rulesel reads or writes goes through here."""

import contextlib
import io
import os
import uuid
from collections.abc import Hashable, Iterator
from typing import IO, Any, Protocol, cast

from rulesel_core.base import stores
from rulesel_core.base.checksums import CheckedUrl, CheckingReader, Checksums, SummingWriter
from rulesel_core.base.errors import UsageError
from rulesel_core.base.object_streams import Download, Upload, Writer, explained

_PIECE_BYTES = 1 << 20


class Watcher(Protocol):
    """Is told of every file that is written in its folder. `partial` is its name until then, if it has one."""

    has_checksums: bool

    def is_list(self, url: str) -> bool: ...
    def before_writing(self, url: str, partial: str | None) -> None: ...
    def before_showing(self, url: str, sums: Checksums) -> None: ...
    def after_writing(self, url: str, partial: str | None) -> None: ...


WATCHERS: dict[str, Watcher] = {}
"""By folder. `outputs` keeps them."""
TO_BE_REPLACED: dict[Hashable, str] = {}
"""Outputs by their `identity`, which must not be read. `output_files` keeps them."""


def is_local(url: str) -> bool:
    return "://" not in url or url.startswith("file://")


def absolute(url: str | os.PathLike[str]) -> str:
    """A name that means the same in any working directory."""
    url = os.fspath(url)
    return os.path.abspath(os.path.expanduser(url.removeprefix("file://"))) if is_local(url) else url.rstrip("/")


def join(url: str, *names: str) -> str:
    return "/".join([url.rstrip("/"), *names])


def is_cloud_storage(url: str) -> bool:
    return stores.extra_for(url) == "gcs"


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system of `url`, and the path within it."""
    import fsspec

    return (fsspec.filesystem("file"), absolute(url)) if is_local(url) else stores.client_for(url)


@contextlib.contextmanager
def _remote(url: str) -> Iterator[tuple[Any, str]]:
    with explained(url):
        yield filesystem(url)


def _remote_type(url: str) -> str | None:
    """fsspec's own `exists`, `isfile` and `isdir` take any error for a missing file."""
    with contextlib.suppress(FileNotFoundError), _remote(url) as (system, path):
        return str(system.info(path)["type"])
    return None


def exists(url: str) -> bool:
    return os.path.exists(absolute(url)) if is_local(url) else _remote_type(url) is not None


def size(url: str) -> int:
    if is_local(url):
        return os.path.getsize(absolute(url))
    with _remote(url) as (system, path):
        return int(system.size(path))


def names_in(url: str) -> list[str]:
    """The names directly inside a folder, sorted; none if it is absent. A file lists itself."""
    with contextlib.suppress(FileNotFoundError):
        if is_local(url):
            path = absolute(url)
            return [os.path.basename(path)] if os.path.isfile(path) else sorted(os.listdir(path))
        with _remote(url) as (system, path):
            # A folder made in a web console is an empty object, which is listed as if it were inside itself.
            entries = [e for e in system.ls(path, detail=True) if e["type"] == "file" or e["name"].rstrip("/") != path]
        return sorted(entry["name"].rstrip("/").rsplit("/", 1)[-1] for entry in entries)
    return []


def is_file(url: str) -> bool:
    return os.path.isfile(absolute(url)) if is_local(url) else _remote_type(url) == "file"


def is_folder(url: str) -> bool:
    return os.path.isdir(absolute(url)) if is_local(url) else _remote_type(url) == "directory"


def is_empty_remote_folder(url: str) -> bool:
    """With no file at any depth. rulesel leaves these: HDFS, for one, deletes a folder only with all that is in it."""
    if is_local(url) or not is_folder(url):
        return False
    return all(is_empty_remote_folder(join(url, name)) for name in names_in(url))


def identity(url: str) -> Hashable:
    """Equal for all names of one file or folder, through hard and symbolic links too."""
    if not is_local(url):
        system, path = filesystem(url)
        return type(system).__name__, path.rstrip("/")
    try:
        status = os.stat(absolute(url))
    except OSError:
        return os.path.realpath(absolute(url))
    return status.st_dev, status.st_ino


def _refuse_output(url: str) -> None:
    if TO_BE_REPLACED and (output := TO_BE_REPLACED.get(identity(url))):
        raise UsageError(f"{output} is also the input {url}. Write to another file.")


def open_binary(url: str) -> IO[bytes]:
    _refuse_output(url)
    stream: IO[bytes]
    if is_local(url):
        stream = open(absolute(url), "rb")  # noqa: SIM115
    elif stores.is_object_store(url) or stores.scheme_of(url) == "hdfs":  # Arrow's own stream fails on read(-1)
        stream = io.BufferedReader(Download(*filesystem(url), url))
    else:
        with _remote(url) as (system, path):
            stream = system.open(path, "rb")
    return cast(IO[bytes], CheckingReader(stream, url)) if isinstance(url, CheckedUrl) else stream


def read_bytes(url: str) -> bytes:
    if is_local(url) or isinstance(url, CheckedUrl):
        with open_binary(url) as stream:
            return stream.read()
    _refuse_output(url)
    with _remote(url) as (system, path):
        return bytes(system.cat_file(path))


def pieces(url: str) -> Iterator[bytes]:
    with open_binary(url) as stream:
        yield from iter(lambda: stream.read(_PIECE_BYTES), b"")


def check(url: str) -> None:
    """Read a file through if its URL carries checksums."""
    for _ in pieces(url) if isinstance(url, CheckedUrl) else ():
        pass


def read_range(url: str, offset: int, size: int) -> bytes:
    """Fewer bytes if the file ends sooner. `size` must be below 2 GB."""
    if not is_local(url):
        with open_binary(url) as stream:
            stream.seek(offset)
            return stream.read(size)
    descriptor = os.open(absolute(url), os.O_RDONLY)
    try:
        return os.pread(descriptor, size, offset)
    finally:
        os.close(descriptor)


def watcher_of(url: str) -> Watcher | None:
    """That of the innermost folder around `url` that has one."""
    folder = absolute(url)
    while WATCHERS and (folder := folder.rpartition("/")[0]):
        if watcher := WATCHERS.get(folder):
            return watcher
    return None


@contextlib.contextmanager
def create(url: str) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all, so that a repeated write does no harm."""
    path, partial = absolute(url), None
    if stores.is_object_store(url) or stores.scheme_of(url) == "memory":
        whole = _uploaded(url)
    elif is_local(url):
        path = os.path.realpath(path) if os.path.islink(path) else path
        whole = _created_locally(path, partial := _partial_name(path))
    elif stores.can_rename(filesystem(url)[0]):
        whole = _created_remotely(path, partial := _partial_name(path))
    else:
        raise UsageError(
            f"Cannot write {url}: its file system cannot rename, so a failure could leave a part of a file. "
            "Write to a disk, or to s3://, gs://, az://, hdfs:// or sftp://, and copy the result."
        )
    watcher = watcher_of(url)
    if watcher is None or watcher.is_list(url):
        with whole as stream:
            yield stream
        return
    watcher.before_writing(url, partial)
    with whole as stream:
        summing = SummingWriter(stream) if watcher.has_checksums else None
        yield cast(IO[bytes], summing or stream)
        if summing:
            watcher.before_showing(url, summing.sums())
    watcher.after_writing(url, partial)


def _partial_name(url: str) -> str:
    folder, _, name = url.rpartition("/")
    return f"{folder}/.{name[:48]}.{uuid.uuid4().hex}.partial"


@contextlib.contextmanager
def _uploaded(url: str) -> Iterator[IO[bytes]]:
    upload = Upload(*filesystem(url), url, takes_parts=stores.is_object_store(url))
    try:
        yield cast(IO[bytes], upload)
        upload.finish()
    except BaseException:
        upload.abandon()
        raise


@contextlib.contextmanager
def _created_remotely(url: str, partial_url: str) -> Iterator[IO[bytes]]:
    with _remote(partial_url) as (system, partial), explained(url):
        path = system._strip_protocol(url)
        system.makedirs(system._parent(path), exist_ok=True)
        stream = system.open(partial, "wb")
    try:
        yield cast(IO[bytes], Writer(stream, url))
        with explained(url):
            stream.close()
            if is_folder(url):  # HDFS would move the file into it
                raise UsageError(f"{url} is a folder. Write to another name, or move it.")
            # Where the name is taken, SMB refuses and WebHDFS does nothing.
            with contextlib.suppress(FileExistsError):
                system.mv(partial, path)
            if exists(partial_url) and is_file(url):
                system.rm_file(path)
                system.mv(partial, path)
            if exists(partial_url):
                raise OSError("the file system did not rename the new file")
    except BaseException:
        with contextlib.suppress(Exception):
            stream.close()
        with contextlib.suppress(Exception):
            system.rm_file(partial)
        raise


@contextlib.contextmanager
def _created_locally(path: str, partial: str) -> Iterator[IO[bytes]]:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    try:
        with open(partial, "wb") as stream:
            yield stream
        os.replace(partial, path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.remove(partial)
        if isinstance(error, OSError) and error.filename == partial:
            raise OSError(error.errno, error.strerror, path) from error
        raise


def write_bytes(url: str, data: bytes | memoryview, *more: bytes | memoryview) -> None:
    with create(url) as stream:
        for piece in (data, *more):
            stream.write(piece)
