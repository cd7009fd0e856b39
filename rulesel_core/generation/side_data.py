"""Named arrays in a scratch file, for data that every worker needs or one worker gathers."""

import functools
import hashlib
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import pyarrow as pa

from rulesel_core.base import storage
from rulesel_core.base.cancellation import stop_if_cancelled
from rulesel_core.base.errors import DamagedWork

Key = TypeVar("Key", bound=Hashable)
Loaded = TypeVar("Loaded")


def store_arrays(folder: str, arrays: Mapping[str, Any]) -> str:
    """Returns the file's URL. It is named for its contents, so a repeated write or a cached read is always right."""
    columns = {name: pa.LargeListArray.from_arrays([0, len(values)], values) for name, values in arrays.items()}
    data = serialised(pa.table(columns))
    url = storage.join(folder, _name(data))
    storage.write_bytes(url, memoryview(data))
    return url


def load_arrays(url: str) -> dict[str, pa.Array]:
    stop_if_cancelled()
    try:
        data = storage.read_bytes(url)
    except FileNotFoundError:
        raise DamagedWork(url) from None
    if not url.endswith(_name(data)):
        raise DamagedWork(url)
    batch = pa.ipc.open_stream(data).read_next_batch()
    return {name: batch[name].values for name in batch.schema.names}


def serialised(table: pa.Table, compression: str | None = None) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(table)
    return sink.getvalue()


def shared_by_threads(load: Callable[[Key], Loaded]) -> Callable[[Key], Loaded]:
    """Keep the last thing loaded, once for the whole process."""
    cached, lock = functools.lru_cache(maxsize=1)(load), threading.Lock()

    def load_once(key: Key) -> Loaded:
        with lock:
            return cached(key)

    return load_once


def _name(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()[:24] + ".arrow"
