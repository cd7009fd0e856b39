"""How blocks of records travel from the step that sends them to the bucket that reads them.

On a cluster a parcel holds the bytes, and the engine's shuffle moves it. Beam's local runner keeps all that it groups
in memory, so there a parcel only says where in a scratch file the bytes are.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

from xxhash import xxh3_64_intdigest as checksum_of

from rulesel_core.base import storage
from rulesel_core.generation import uncached
from rulesel_core.generation.backlog import write_in_turn
from rulesel_core.generation.job import Job
from rulesel_core.generation.scratch_files import read_ahead
from rulesel_core.generation.side_data import DamagedScratch

PARCEL_BYTES = 2 << 20
"""Flink needs a record to fit its sort buffer."""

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
    lanes = defaultdict(list)
    for bucket in blocks:
        lanes[bucket % job.budget.lanes].append(bucket)
    for lane, buckets in lanes.items():
        url = storage.join(job.scratch, "shuffle", sent.stream, str(lane), sender)
        extents, offset = [], 0
        for bucket in buckets:
            extents.append((bucket, offset, len(blocks[bucket]), checksum_of(blocks[bucket])))
            offset += len(blocks[bucket])
        write_in_turn(job, url, [blocks[bucket] for bucket in buckets])
        yield lane, Parcel(sent.stream, sender, len(sent.blocks), url=url, extents=tuple(extents))


class Bucket:
    """All that was sent to one bucket. Blocks come in the order of their senders, however the parcels arrived."""

    def __init__(self, number: int, pieces: Sequence[tuple[Parcel, Extent | None]]) -> None:
        self.number, self.name, self.among = number, f"{number:06d}", pieces[0][0].buckets
        self._pieces = pieces
        self._loading: dict[str, tuple[Future[list[memoryview]], int]] = {}  # by file

    def size(self, stream: str | None = None) -> int:
        """The bytes of one stream, or of all."""
        pieces = (piece for piece in self._pieces if stream in (None, piece[0].stream))
        return sum(extent[2] if extent else len(parcel.data) for parcel, extent in pieces)

    def blocks(self, stream: str) -> Iterator[bytes | memoryview]:
        sent = defaultdict(list)
        for parcel, extent in self._pieces:
            if parcel.stream == stream and extent:
                yield self._read(parcel.url, *extent[1:])
            elif parcel.stream == stream:
                sent[parcel.sender].append(parcel.data)
        yield from map(b"".join, sent.values())

    def read_ahead(self, reader: uncached.Reader | None = None) -> None:
        """Into the page cache, or by `reader` into this bucket. A small file is cached whole, with its first bucket."""
        ranges = []
        for parcel, extent in self._pieces:
            if extent:
                _, offset, size, _ = extent
                whole = sum(parcel.extents[-1][1:3])
                if whole < uncached.LEAST_BYTES:
                    if offset == 0:
                        read_ahead(parcel.url, 0, whole)
                elif reader:
                    ranges.append((parcel.url, offset, size))
                else:
                    read_ahead(parcel.url, offset, size)
        if reader and ranges:
            loading = reader.read(ranges)
            self._loading = {url: (loading, at) for at, (url, _, _) in enumerate(ranges)}

    def unload(self) -> None:
        self._loading = {}

    def _read(self, url: str, offset: int, size: int, checksum: int) -> bytes | memoryview:
        block: bytes | memoryview
        if url in self._loading:
            loading, at = self._loading[url]
            block = loading.result()[at]
        else:
            try:
                block = storage.read_range(url, offset, size)
            except FileNotFoundError:
                raise DamagedScratch(url) from None
        if len(block) != size or checksum_of(block) != checksum:
            raise DamagedScratch(url)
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
