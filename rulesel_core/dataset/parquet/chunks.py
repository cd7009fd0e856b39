"""Reads chosen values of a column chunk that `file.py` wrote. pyarrow can only decode a chunk whole."""

import zlib
from functools import cached_property
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rulesel_core.dataset.parquet import decodings, encodings
from rulesel_core.dataset.parquet.metadata import CREATOR, Encoding, read_page_header

_ZSTD = pa.Codec("zstd")


def is_ours(metadata: pq.FileMetaData) -> bool:
    return str(metadata.created_by).startswith(CREATOR)


class ColumnChunk:
    """One leaf column of one row group. It has a *slot* for each value, null and empty list."""

    def __init__(self, stream: IO[bytes], metadata: pq.FileMetaData, row_group: int, column: int) -> None:
        chunk, leaf = metadata.row_group(row_group).column(column), pq.ParquetSchema(metadata).column(column)
        self.depth, self._of_value = leaf.max_repetition_level, leaf.max_definition_level
        stream.seek(chunk.dictionary_page_offset if chunk.has_dictionary_page else chunk.data_page_offset)
        rest = memoryview(stream.read(chunk.total_compressed_size))
        if chunk.has_dictionary_page:
            self._dictionary_size, _, self._dictionary, rest = _take_page(rest)
        self.slots, self._encoding, page, rest = _take_page(rest)
        if rest or self.slots != chunk.num_values or chunk.has_dictionary_page != self._has_codes:
            raise ValueError("a page does not agree with the footer")
        self._repetitions, page = _take_levels(page) if self.depth else (page[:0], page)
        self._definitions, self._values = _take_levels(page)

    @property
    def _has_codes(self) -> bool:
        return self._encoding == Encoding.RLE_DICTIONARY

    @cached_property
    def _definition(self) -> np.ndarray:
        return decodings.decode_levels(self._definitions, self.slots, self._of_value.bit_length())

    def starts(self, depth: int) -> np.ndarray:
        """The first slot of each row (depth 0) or of each element of the rows' lists (1), and then `slots`."""
        repetition = decodings.decode_levels(self._repetitions, self.slots, self.depth.bit_length())
        return decodings.starts_of(repetition, depth)

    def take(self, chosen: np.ndarray, kind: pa.DataType, encoded: bool) -> pa.Array:
        """The ascending `chosen` of the rows or of their lists' elements. Strings are `encoded` as a dictionary."""
        if not pa.types.is_list(kind):
            return self._take_slots(chosen, kind, encoded)
        offsets, slots = decodings.list_slots(self.starts(self.depth - 1), self._definition, self._of_value - 1, chosen)
        return as_lists(offsets, self._take_slots(slots, kind.value_type, encoded))

    def _take_slots(self, slots: np.ndarray, kind: pa.DataType, encoded: bool) -> pa.Array:
        valid, numbers = decodings.value_numbers(self._definition, self._of_value, slots)

        def with_nulls(integers: np.ndarray, kind: pa.DataType) -> pa.Array:
            bits = None
            if len(integers) < len(slots):
                bits, integers = (
                    pa.py_buffer(np.packbits(valid, bitorder="little")),
                    decodings.with_gaps(integers, valid),
                )
            values = integers.astype(f"i{kind.byte_width}", copy=False)
            return pa.Array.from_buffers(kind, len(slots), [bits, pa.py_buffer(values)])

        page = self._values
        if self._has_codes:
            numbers, page = decodings.decode_codes(page, numbers, self._dictionary_size), self._dictionary
        if pa.types.is_integer(kind):
            delta = self._encoding == Encoding.DELTA_BINARY_PACKED
            stored = decodings.decode_differences(page, self.slots) if delta else np.frombuffer(page, np.int32)
            return with_nulls(stored.take(numbers), kind)
        if pa.types.is_string(kind) and self._has_codes:
            codes, used = encodings.narrow_dictionary(numbers, self._dictionary_size)
            strings = pa.DictionaryArray.from_arrays(with_nulls(codes, pa.int32()), _strings(page, used), safe=False)
            return strings if encoded else strings.dictionary_decode()
        values = _strings(page, numbers) if pa.types.is_string(kind) else _fixed_width(page, numbers, kind)
        if len(numbers) < len(slots):
            values = values.take(with_nulls(np.arange(len(numbers), dtype=np.int32), pa.int32()))
        return values.dictionary_encode() if encoded and pa.types.is_string(kind) else values


def as_lists(offsets: np.ndarray, items: pa.Array) -> pa.ListArray:
    """With the name that pyarrow gives to the items of a list that it has read."""
    return pa.ListArray.from_arrays(offsets, items, pa.list_(pa.field("element", items.type)))


def _take_page(data: memoryview) -> tuple[int, int | None, memoryview, memoryview]:
    """The number of its values, its encoding, its content, and what follows it."""
    header, data = read_page_header(data)
    if zlib.crc32(data[: header.compressed]) != header.checksum:
        raise ValueError("a page does not match its checksum")
    page = _ZSTD.decompress(data[: header.compressed], header.uncompressed)
    return header.values, header.encoding, memoryview(page).cast("B"), data[header.compressed :]


def _take_levels(page: memoryview) -> tuple[memoryview, memoryview]:
    end = 4 + int.from_bytes(page[:4], "little")
    return page[4:end], page[end:]


def _strings(page: memoryview, numbers: np.ndarray) -> pa.Array:
    return pa.StringArray.from_buffers(len(numbers), *map(pa.py_buffer, decodings.decode_strings(page, numbers)))


def _fixed_width(page: memoryview, numbers: np.ndarray, kind: pa.DataType) -> pa.Array:
    if pa.types.is_boolean(kind):
        return pa.array(np.unpackbits(np.frombuffer(page, np.uint8), bitorder="little").view(bool).take(numbers))
    return pa.array(np.frombuffer(page, np.float32).take(numbers))
