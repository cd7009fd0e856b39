"""Lays out a Parquet file: one page for each column of each row group, compressed and with its checksum."""

import zlib
from collections.abc import Iterable
from typing import IO

import pyarrow as pa

from rulesel_core.dataset.parquet.columns import Leaf, leaves
from rulesel_core.dataset.parquet.metadata import Chunk, Encoding, footer, page_header

ZSTD_LEVEL = 1
_MAGIC = b"PAR1"


def write_file(stream: IO[bytes], row_groups: Iterable[pa.RecordBatch]) -> tuple[int, int]:
    """Returns the numbers of bytes and rows. There must be a row group, none may be empty, and all share one schema.

    Columns are bool, int16, int32, float32 and string, in any nesting of lists and structs. Only leaves may be null.
    A dictionary array is stored with the part of its dictionary that it uses, and is read back as plain values.
    No value may stand twice in a dictionary: pyarrow would misread that.
    """
    pages = _Pages()
    written = []
    for batch in row_groups:
        schema = batch.schema
        written.append((batch.num_rows, [pages.write_chunk(leaf) for leaf in leaves(batch)]))
        stream.write(pages.take())
    ending = footer(schema, written)
    pages.write(ending, len(ending).to_bytes(4, "little"), _MAGIC)
    stream.write(pages.take())
    return pages.size, sum(rows for rows, _ in written)


class _Pages:
    """Gathers pages, because one large write costs the system much less than many small ones."""

    def __init__(self) -> None:
        self._codec = pa.Codec("zstd", ZSTD_LEVEL)
        self._pieces: list[bytes] = []
        self.size = 0
        self.write(_MAGIC)

    def write(self, *pieces: bytes) -> None:
        self._pieces += pieces
        self.size += sum(map(len, pieces))

    def take(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)

    def write_chunk(self, leaf: Leaf) -> Chunk:
        start = self.size
        uncompressed = self._write_page(leaf.dictionary[0], None, leaf.dictionary[1]) if leaf.dictionary else 0
        data_start = self.size
        uncompressed += self._write_page(leaf.slots, leaf.encoding, b"".join(leaf.page))
        return Chunk(leaf.path, leaf.type, leaf.slots, leaf.encoding, start, data_start, self.size, uncompressed)

    def _write_page(self, values: int, encoding: Encoding | None, page: bytes | memoryview) -> int:
        """Returns its size before compression, header included."""
        compressed = self._codec.compress(page, asbytes=True)
        header = page_header(values, encoding, len(page), len(compressed), zlib.crc32(compressed))
        self.write(header, compressed)
        return len(header) + len(page)
