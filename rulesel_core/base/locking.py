"""Keeps two runs from writing the same local folder."""

import os

from rulesel_core.base.errors import UsageError


def lock_folder(folder: str) -> int:
    """A handle to close when done. The lock also ends with the process, however that ends."""
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(handle)
        raise UsageError(f"Another run is writing {folder}. Wait for it, or choose another --out.") from None
    except OSError:
        pass  # a file system without locks is treated like an object store
    return handle
