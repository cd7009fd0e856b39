"""How blocks of records travel from the step that sends them to the bucket that reads them.

On a cluster a parcel holds the bytes, and the engine's shuffle moves it. Beam's local runner keeps all that it groups
in memory, so there a parcel only says where in a scratch file the bytes are.
"""

import contextlib
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from xxhash import xxh3_64_intdigest as checksum_of

from rulesel_core.base import outputs, storage
from rulesel_core.base.cancellation import stop_if_cancelled
from rulesel_core.base.errors import DamagedWork
from rulesel_core.generation.job import Job

PARCEL_BYTES = 2 << 20
"""Flink needs a record to fit its sort buffer."""

_ADVISED_BYTES = 128 << 10  # Linux cuts one piece of advice down to the device's read-ahead window
_SMALL_FILE_BYTES = 256 << 10  # such a file is loaded whole, with its first bucket
_REMOVER = ThreadPoolExecutor(1, "rulesel: removing scratch")

Extent = tuple[int, int, int, int]
"""A block in a file: its bucket, offset, size and checksum."""


@dataclass(frozen=True)
class Blocks:
    """What a step yields to send one block to each bucket."""

    stream: str
    blocks: Sequence[memoryview]


@dataclass(frozen=True)
class Parcel:
    stream: str
    sender: str
    buckets: int
    data: bytes = b""
    position: int = 0  # of `data` in its block
    url: str = ""
    extents: tuple[Extent, ...] = ()


def pack(job: Job, sender: str, sent: Blocks) -> Iterator[tuple[int, Parcel]]:
    """Parcels, each with the key to group it by."""
    blocks = {bucket: block for bucket, block in enumerate(sent.blocks) if len(block)}
    if not job.local:
        for bucket, block in blocks.items():
            for at in range(0, len(block), PARCEL_BYTES):
                yield bucket, Parcel(sent.stream, sender, len(sent.blocks), bytes(block[at : at + PARCEL_BYTES]), at)
        return
    partitions = defaultdict(list)
    for bucket in blocks:
        partitions[bucket % job.budget.partitions].append(bucket)
    urls = [storage.join(job.scratch, "shuffle", sent.stream, str(partition), sender) for partition in partitions]
    outputs.announce(urls)
    for url, (partition, buckets) in zip(urls, partitions.items(), strict=True):
        extents, offset = [], 0
        for bucket in buckets:
            extents.append((bucket, offset, len(blocks[bucket]), checksum_of(blocks[bucket])))
            offset += len(blocks[bucket])
        storage.write_bytes(url, *(blocks[bucket] for bucket in buckets))
        yield partition, Parcel(sent.stream, sender, len(sent.blocks), url=url, extents=tuple(extents))


class Bucket:
    """All that was sent to one bucket. Blocks come in the order of their senders, however the parcels arrived."""

    def __init__(self, number: int, pieces: Sequence[tuple[Parcel, Extent | None]]) -> None:
        self.number, self.name, self.among = number, f"{number:06d}", pieces[0][0].buckets
        self._pieces = pieces

    @property
    def was_spent(self) -> bool:
        """Whether a sender left its blocks out, because an earlier job has worked on them."""
        return any(not (extent or parcel.data) for parcel, extent in self._pieces)

    def size(self, stream: str | None = None) -> int:
        """The bytes of one stream, or of all."""
        pieces = (piece for piece in self._pieces if stream in (None, piece[0].stream))
        return sum(extent[2] if extent else len(parcel.data) for parcel, extent in pieces)

    def blocks(self, stream: str) -> Iterator[bytes]:
        sent = defaultdict(list)
        for parcel, extent in self._pieces:
            if parcel.stream == stream and extent:
                yield _read(parcel.url, *extent[1:])
            elif parcel.stream == stream:
                sent[parcel.sender].append(parcel.data)
        yield from map(b"".join, sent.values())

    def read_ahead(self) -> None:
        """Have the system begin to load the blocks. Once scratch outgrows memory, a worker would wait for each."""
        for parcel, extent in self._pieces:
            if extent:
                file_size = sum(parcel.extents[-1][1:3])
                if file_size >= _SMALL_FILE_BYTES:
                    _advise(parcel.url, *extent[1:3])
                elif extent[1] == 0:
                    _advise(parcel.url, 0, file_size)


def _advise(url: str, offset: int, size: int) -> None:
    if storage.is_local(url) and hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError), open(storage.absolute(url), "rb", buffering=0) as file:
            for at in range(offset, offset + size, _ADVISED_BYTES):
                os.posix_fadvise(file.fileno(), at, min(_ADVISED_BYTES, offset + size - at), os.POSIX_FADV_WILLNEED)


def _read(url: str, offset: int, size: int, checksum: int) -> bytes:
    stop_if_cancelled()
    try:
        block = storage.read_range(url, offset, size)
    except FileNotFoundError:
        raise DamagedWork(url) from None
    if len(block) != size or checksum_of(block) != checksum:
        raise DamagedWork(url)
    return block


def unpack(key: int, parcels: Iterable[Parcel]) -> tuple[list[Bucket], list[str]]:
    """The buckets of one group, and the files that nothing needs after them. A parcel sent twice counts once."""
    distinct = {(parcel.stream, parcel.sender, parcel.position): parcel for parcel in parcels}
    ordered = [distinct[name] for name in sorted(distinct)]
    pieces: dict[int, list[tuple[Parcel, Extent | None]]] = defaultdict(list)
    for parcel in ordered:
        for extent in parcel.extents or (None,):
            pieces[extent[0] if extent else key].append((parcel, extent))
    return [Bucket(number, pieces[number]) for number in sorted(pieces)], [p.url for p in ordered if p.url]


def remove_soon(job: Job, urls: Sequence[str]) -> None:
    """A disk that trims takes milliseconds for each file. One that cannot be removed goes with the scratch folder."""
    _REMOVER.submit(outputs.discard, urls, job.scratch)


def wait_for_removals() -> None:
    _REMOVER.submit(lambda: None).result()
