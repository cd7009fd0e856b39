"""Keeps workers from waiting for the disk, once scratch has outgrown the page cache."""

import contextlib
import os
import threading
from collections.abc import Sequence

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError

_ADVISED_BYTES = 128 << 10  # Linux cuts one piece of advice down to the device's read-ahead window
_REMOVER = "rulesel: removing scratch"


def read_ahead(url: str, offset: int, size: int) -> None:
    """Have the system begin to load these bytes. A missing file is for its reader to report."""
    if storage.is_local(url) and hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError), open(storage.absolute(url), "rb", buffering=0) as file:
            for at in range(offset, offset + size, _ADVISED_BYTES):
                os.posix_fadvise(file.fileno(), at, min(_ADVISED_BYTES, offset + size - at), os.POSIX_FADV_WILLNEED)


def remove_soon(urls: Sequence[str]) -> None:
    """A disk that trims takes milliseconds for each file. Whatever stays goes with the whole scratch folder."""

    def remove() -> None:
        for url in urls:
            with contextlib.suppress(OSError, UsageError):
                storage.remove(url)

    if urls:
        threading.Thread(target=remove, name=_REMOVER).start()


def wait_for_removals() -> None:
    for thread in threading.enumerate():
        if thread.name == _REMOVER and thread.is_alive():
            thread.join()
