"""How blocks of records travel from the step that sends them to the bucket that reads them.

On a cluster a parcel holds the bytes, and the engine's shuffle moves it. Beam's local runner keeps all that it groups
in memory, so there a parcel only says where in a scratch file the bytes are.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rulesel_core import storage
from rulesel_core.generation.job import Job
from rulesel_core.generation.scratch_files import read_ahead
from rulesel_core.generation.side_data import DamagedScratch

PARCEL_BYTES = 2 << 20
"""Flink needs a record to fit its sort buffer."""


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
    extents: tuple[tuple[int, int, int, int], ...] = ()  # in the file: bucket, offset, size, checksum


def pack(job: Job, sender: str, sent: Blocks) -> Iterator[tuple[int, Parcel]]:
    """Parcels, each with the key to group it by."""
    blocks = {bucket: block for bucket, block in enumerate(sent.blocks) if len(block)}
    if not job.local:
        for bucket, block in blocks.items():
            for at in range(0, len(block), PARCEL_BYTES):
                yield bucket, Parcel(sent.stream, sender, len(sent.blocks), bytes(block[at : at + PARCEL_BYTES]), at)
        return
    lanes = defaultdict(list)
    for bucket in blocks:
        lanes[bucket % job.budget.lanes].append(bucket)
    for lane, buckets in lanes.items():
        url = storage.join(job.scratch, "shuffle", sent.stream, str(lane), sender)
        extents, offset = [], 0
        with storage.create(url) as stream:
            for bucket in buckets:
                stream.write(blocks[bucket])
                extents.append((bucket, offset, len(blocks[bucket]), zlib.crc32(blocks[bucket])))
                offset += len(blocks[bucket])
        yield lane, Parcel(sent.stream, sender, len(sent.blocks), url=url, extents=tuple(extents))


class Bucket:
    """All that was sent to one bucket. Blocks come in the order of their senders, however the parcels arrived."""

    def __init__(self, number: int, parcels: Sequence[Parcel]) -> None:
        self.number, self.name, self.among = number, f"{number:06d}", parcels[0].buckets
        self._parcels = parcels

    def size(self, stream: str | None = None) -> int:
        """The bytes of one stream, or of all."""
        parcels = [parcel for parcel in self._parcels if stream in (None, parcel.stream)]
        return sum(len(parcel.data) + sum(size for _, size, _ in self._extents(parcel)) for parcel in parcels)

    def blocks(self, stream: str) -> Iterator[bytes]:
        pieces = defaultdict(list)
        for parcel in self._parcels:
            if parcel.stream == stream:
                pieces[parcel.sender].append(parcel)
        for parcels in pieces.values():
            if parcels[0].url:
                yield from (_read(parcels[0].url, *extent) for extent in self._extents(parcels[0]))
            else:
                yield b"".join(parcel.data for parcel in parcels)

    def read_ahead(self) -> None:
        for parcel in self._parcels:
            for offset, size, _ in self._extents(parcel):
                read_ahead(parcel.url, offset, size)

    def _extents(self, parcel: Parcel) -> list[tuple[int, int, int]]:
        return [extent[1:] for extent in parcel.extents if extent[0] == self.number]


def unpack(key: int, parcels: Iterable[Parcel]) -> tuple[list[Bucket], list[str]]:
    """The buckets of one group, and the files that nothing needs after them. A parcel sent twice counts once."""
    distinct = {(parcel.stream, parcel.sender, parcel.position): parcel for parcel in parcels}
    ordered = [distinct[name] for name in sorted(distinct)]
    numbers = sorted({extent[0] for parcel in ordered for extent in parcel.extents} or {key})
    return [Bucket(number, ordered) for number in numbers], [parcel.url for parcel in ordered if parcel.url]


def _read(url: str, offset: int, size: int, checksum: int) -> bytes:
    try:
        with storage.open_binary(url) as stream:
            stream.seek(offset)
            block = stream.read(size)
    except FileNotFoundError:
        raise DamagedScratch(url) from None
    if len(block) != size or zlib.crc32(block) != checksum:
        raise DamagedScratch(url)
    return block
