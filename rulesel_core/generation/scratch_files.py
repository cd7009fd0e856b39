"""Keeps workers from waiting for the disk, once scratch has outgrown the page cache."""

import contextlib
import os
import threading
import time
from collections.abc import Sequence

from rulesel_core import storage
from rulesel_core.errors import UsageError

_ADVISED_BYTES = 128 << 10  # Linux cuts one piece of advice down to the device's read-ahead window
_REMOVER = "rulesel: removing scratch"
_PAUSE, _LONGEST_PAUSE_SECONDS = 4, 0.02  # as a multiple of the time that a removal took
_ONE_AT_A_TIME, _HURRY = threading.Lock(), threading.Event()


def read_ahead(url: str, offset: int, size: int) -> None:
    """Have the system begin to load these bytes. A missing file is for its reader to report."""
    if storage.is_local(url) and hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError), open(storage.absolute(url), "rb", buffering=0) as file:
            for at in range(offset, offset + size, _ADVISED_BYTES):
                os.posix_fadvise(file.fileno(), at, min(_ADVISED_BYTES, offset + size - at), os.POSIX_FADV_WILLNEED)


def remove_soon(urls: Sequence[str]) -> None:
    """A disk that trims takes milliseconds for each file, and serves nobody else meanwhile. So files go one by one,
    with pauses. Whatever stays goes with the whole scratch folder.
    """

    def remove() -> None:
        for url in urls:
            with _ONE_AT_A_TIME:
                started = time.monotonic()
                with contextlib.suppress(OSError, UsageError):
                    storage.remove(url)
                _HURRY.wait(min(_PAUSE * (time.monotonic() - started), _LONGEST_PAUSE_SECONDS))

    if urls:
        threading.Thread(target=remove, name=_REMOVER).start()


def wait_for_removals() -> None:
    _HURRY.set()
    for thread in threading.enumerate():
        if thread.name == _REMOVER and thread.is_alive():
            thread.join()
    _HURRY.clear()
