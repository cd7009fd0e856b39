"""The fsspec client for a URL that is not local, and what its store can do."""

import logging
import os
import re
from typing import Any

from rulesel_core.base.errors import UsageError
from rulesel_core.base.extras import import_extra

_EXTRAS = {"gs": "gcs", "gcs": "gcs", "s3": "s3", "s3a": "s3"}
_OBJECT_STORES = {*_EXTRAS, "az", "abfs", "abfss"}
OLDEST_CLIENT = (2025, 10)
"""Of gcsfs and s3fs, as in pyproject.toml. With the fsspec of older ones, a forked process can hang."""
SECONDS_OF_SILENCE = 60
"""After which a request to Cloud Storage is made again."""


def scheme_of(url: str) -> str:
    return url.partition("://")[0] if "://" in url else "file"


def extra_for(url: str) -> str | None:
    """The extra of rulesel that installs the client."""
    return _EXTRAS.get(scheme_of(url))


def is_object_store(url: str) -> bool:
    """It shows a file only once its upload is finished, and serves any range of bytes."""
    return scheme_of(url) in _OBJECT_STORES


def can_rename(system: Any) -> bool:
    """fsspec's own `mv` would copy."""
    import fsspec

    return type(system).mv is not fsspec.AbstractFileSystem.mv


def client_for(url: str) -> tuple[Any, str]:
    """The file system, and the path within it. It remembers no listing, since workers elsewhere add files."""
    import fsspec

    if extra := extra_for(url):
        _check_bucket(url)
        system = _cloud_storage() if extra == "gcs" else _s3()
        return system, system._strip_protocol(url)
    try:
        system, path = fsspec.core.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError, OSError) as error:
        raise UsageError(f"Cannot open {url}: {error}. Check the URL's scheme and its fsspec package.") from error
    return system, path


def open_uploads(folder: str) -> list[tuple[str, str]]:
    """The URL and the identifier of each unfinished upload below a folder. Only S3 keeps those for ever."""
    if extra_for(folder) != "s3":
        return []
    system, path = client_for(folder)
    bucket, _, prefix = (path.rstrip("/") + "/").partition("/")
    listed = system.call_s3("list_multipart_uploads", Bucket=bucket, Prefix=prefix)  # the first thousand
    return [(f"{scheme_of(folder)}://{bucket}/{one['Key']}", one["UploadId"]) for one in listed.get("Uploads", [])]


def _check_bucket(url: str) -> None:
    scheme, _, rest = url.partition("://")
    bucket = rest.split("/")[0]
    if ("@" in bucket or ":" in bucket) and "@" in rest:  # a secret key may have a slash
        raise UsageError(
            f"Write a URL like {scheme}://BUCKET/FOLDER, without credentials: URLs are printed and stored. "
            "Give the credentials as the store's own tools take them, such as in AWS_ACCESS_KEY_ID."
        )
    if not bucket:
        raise UsageError(f"{url} names no bucket. Write it like {scheme}://BUCKET/FOLDER.")


def _import_client(name: str, extra: str) -> Any:
    """It may have been installed for something else, and not by the extra."""
    client = import_extra(name, extra)
    if tuple(map(int, re.findall(r"\d+", client.__version__)[:2])) < OLDEST_CLIENT:
        raise UsageError(f"{name} {client.__version__} is too old for rulesel. Run `pip install --upgrade {name}`.")
    return client


def _quieten(level: int, *loggers: str) -> None:
    for log in map(logging.getLogger, loggers):
        log.setLevel(log.level or level)


def _cloud_storage() -> Any:
    options = {}
    if os.environ.get("STORAGE_EMULATOR_HOST"):  # the search for credentials would call Google
        os.environ.setdefault("NO_GCE_CHECK", "true")
        options["token"] = "anon"
    gcsfs, aiohttp = _import_client("gcsfs", "gcs"), import_extra("aiohttp", "gcs")
    _quieten(logging.CRITICAL, "gcsfs")  # it logs a traceback for each error that it also raises
    timeout = aiohttp.ClientTimeout(sock_connect=SECONDS_OF_SILENCE, sock_read=SECONDS_OF_SILENCE)
    # Not `gcsfs.GCSFileSystem`: that opens a gRPC channel, after which a forked DataLoader worker hangs or crashes.
    return gcsfs.core.GCSFileSystem(use_listings_cache=False, requests_timeout=timeout, **options)


def _s3() -> Any:
    """botocore finds the endpoint and the credentials, so they never pass through rulesel."""
    s3fs = _import_client("s3fs", "s3")
    _quieten(logging.WARNING, "botocore", "aiobotocore", "s3fs")  # their debug logs have each request's headers
    # With more concurrency, s3fs asks for a file's size before each read.
    return s3fs.S3FileSystem(use_listings_cache=False, max_concurrency=1)
