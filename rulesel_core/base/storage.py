"""Files by path or fsspec URL. Everything that rulesel reads or writes goes through here."""

import contextlib
import importlib.util
import io
import logging
import os
import shutil
import uuid
from collections.abc import Iterator
from typing import IO, Any, cast

from rulesel_core.base.errors import UsageError
from rulesel_core.base.object_streams import Download, Upload, explained

_READ_AHEAD_BYTES = 1 << 20


def is_local(url: str) -> bool:
    return "://" not in url or url.startswith("file://")


def absolute(url: str | os.PathLike[str]) -> str:
    """A name that means the same in any working directory."""
    url = os.fspath(url)
    return os.path.abspath(os.path.expanduser(url.removeprefix("file://"))) if is_local(url) else url.rstrip("/")


def join(url: str, *names: str) -> str:
    return "/".join([url.rstrip("/"), *names])


def is_cloud_storage(url: str) -> bool:
    return url.startswith(("gs://", "gcs://"))


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system of `url`, and the path within it."""
    import fsspec

    if is_local(url):
        return fsspec.filesystem("file"), absolute(url)
    options = _cloud_storage_options(url) if is_cloud_storage(url) else {}
    try:
        # Workers elsewhere add files, so a remembered listing would be wrong.
        system, path = fsspec.core.url_to_fs(url, use_listings_cache=False, **options)
    except (ImportError, ValueError) as error:
        raise UsageError(f"Cannot open {url}: {error}. Check the URL's scheme and its fsspec package.") from error
    return system, path


def _cloud_storage_options(url: str) -> dict[str, str]:
    if importlib.util.find_spec("gcsfs") is None:
        raise UsageError(f'{url} needs the `gcs` extra. Run `pip install ".[gcs]"` in a checkout of rulesel.')
    if not url.partition("://")[2].split("/")[0]:
        raise UsageError(f"{url} names no bucket. Write it like gs://BUCKET/FOLDER.")
    log = logging.getLogger("gcsfs")
    log.setLevel(log.level or logging.CRITICAL)  # it logs a traceback for each error that it also raises
    if not os.environ.get("STORAGE_EMULATOR_HOST"):
        return {}
    # An emulator needs no credentials, and the search for them, like the gRPC client, would call Google.
    os.environ.setdefault("NO_GCE_CHECK", "true")
    os.environ.setdefault("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
    return {"token": "anon"}


@contextlib.contextmanager
def _remote(url: str) -> Iterator[tuple[Any, str]]:
    with explained(url):
        yield filesystem(url)


def exists(url: str) -> bool:
    if is_local(url):
        return os.path.exists(absolute(url))
    with _remote(url) as (system, path):
        return bool(system.exists(path))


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


def open_binary(url: str) -> IO[bytes]:
    if is_local(url):
        return open(absolute(url), "rb")
    if is_cloud_storage(url):
        return io.BufferedReader(Download(*filesystem(url), url), _READ_AHEAD_BYTES)
    with _remote(url) as (system, path):
        return cast(IO[bytes], system.open(path, "rb"))


def read_bytes(url: str) -> bytes:
    if is_local(url):
        with open_binary(url) as stream:
            return stream.read()
    with _remote(url) as (system, path):
        return bytes(system.cat_file(path))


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


@contextlib.contextmanager
def create(url: str) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all, so that a repeated write does no harm."""
    if not is_local(url):
        upload = Upload(*filesystem(url), url)
        try:
            yield cast(IO[bytes], upload)
            upload.finish()
        except BaseException:
            upload.abandon()
            raise
        return
    path = absolute(url)
    folder, name = os.path.split(path)
    os.makedirs(folder, exist_ok=True)
    partial = os.path.join(folder, f".{name}.{uuid.uuid4().hex}.partial")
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


def remove(url: str) -> None:
    """Remove a file or a whole folder, if it is there. A bucket itself is only emptied."""
    with contextlib.suppress(FileNotFoundError):
        if is_local(url):
            path = absolute(url)
            (shutil.rmtree if os.path.isdir(path) and not os.path.islink(path) else os.remove)(path)
            return
        with _remote(url) as (system, path):
            # `rm` reads `*`, `?` and `[` in a name as a pattern, which could match somebody else's files.
            files = system.find(path)
            if set("*?[") & set("".join([path, *files])):
                for file in files:
                    system.rm_file(file)
            elif not is_cloud_storage(url):
                system.rm(path, recursive=True)
            elif files:
                system.rm(files)
