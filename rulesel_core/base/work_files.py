"""Files of unfinished work. Each ends in its own checksum, since any worker may write one and any other read it."""

import io
from collections.abc import Iterator

from xxhash import xxh3_64

from rulesel_core.base import storage
from rulesel_core.base.errors import DamagedWork
from rulesel_core.base.outputs import is_unlisted

_DIGITS = 16


def _checksum(url: str, data: bytes | memoryview) -> bytes:
    """It covers the end of the path too, so that no file passes for another."""
    state = xxh3_64("/".join(url.split("/")[-2:]).encode(errors="surrogateescape"))
    state.update(data)
    return state.hexdigest().encode()


def write_work(url: str, data: bytes | memoryview) -> None:
    storage.write_bytes(url, data, _checksum(url, data))


def read_work(url: str) -> bytes:
    try:
        stored = storage.read_bytes(url)
    except FileNotFoundError:
        raise DamagedWork(url) from None
    data = stored[:-_DIGITS]
    if stored[-_DIGITS:] != _checksum(url, data):
        raise DamagedWork(url)
    return data


def can_reuse(url: str) -> bool:
    try:
        read_work(url)
    except DamagedWork:
        return False
    return not is_unlisted(url)


def work_lines(url: str) -> Iterator[str]:
    """Of a file of ASCII lines. It is checked first, and then streamed, so that many can be open at once."""
    read_work(url)
    with storage.open_binary(url) as stream:
        yield from (line for line in io.TextIOWrapper(stream, encoding="ascii") if line.endswith("\n"))
