"""The structs of parquet.thrift that a file needs, in Thrift's compact protocol. The keys are their field numbers."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import pyarrow as pa

from rulesel_core import __version__


class Encoding(IntEnum):
    PLAIN = 0
    RLE = 3
    DELTA_BINARY_PACKED = 5
    RLE_DICTIONARY = 8


class Chunk(NamedTuple):
    """Where one leaf column of one row group stands."""

    path: tuple[str, ...]
    type: pa.DataType
    slots: int
    encoding: Encoding
    start: int  # of its dictionary page, if it has one
    data_start: int
    end: int
    uncompressed: int


class PageHeader(NamedTuple):
    values: int
    encoding: int | None  # None for a dictionary
    uncompressed: int
    compressed: int
    checksum: int


Value = tuple[int, bytes]
"""Thrift's number for a type, and the value's bytes."""

CREATOR = "rulesel version "
PHYSICAL_TYPES = {pa.bool_(): 0, pa.int16(): 1, pa.int32(): 1, pa.float32(): 4, pa.string(): 6}
_OPTIONAL, _REPEATED, _ZSTD = 1, 2, 6
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2


def page_header(values: int, encoding: int | None, uncompressed: int, compressed: int, checksum: int) -> bytes:
    """A page without an encoding is a dictionary."""
    if uncompressed >> 31 or compressed >> 31:
        raise ValueError("a Parquet page is past 2 GB")
    sizes = {2: _i32(uncompressed), 3: _i32(compressed), 4: _i32(checksum - (checksum >> 31 << 32))}
    if encoding is None:
        return _struct({1: _i32(_DICTIONARY_PAGE), **sizes, 7: _struct({1: _i32(values), 2: _i32(Encoding.PLAIN)})})[1]
    data = {1: _i32(values), 2: _i32(encoding), 3: _i32(Encoding.RLE), 4: _i32(Encoding.RLE)}
    return _struct({1: _i32(_DATA_PAGE), **sizes, 5: _struct(data)})[1]


def read_page_header(data: memoryview) -> tuple[PageHeader, memoryview]:
    """One that `page_header` wrote, and what follows it."""
    numbers, at = [], 0
    while data[at]:  # up to the end of the inner struct
        if data[at] & 15 == 5:
            number, at = _read_unsigned(data, at + 1)
            numbers.append(number >> 1 ^ -(number & 1))
        else:
            at += 1
    kind, uncompressed, compressed, checksum, values, encoding, *_ = numbers
    header = PageHeader(values, encoding if kind == _DATA_PAGE else None, uncompressed, compressed, checksum % 2**32)
    # The checksum does not cover the header, so see that no byte of it is other than we would write.
    if min(values, uncompressed, compressed) < 0 or page_header(*header) != data[: at + 2]:
        raise ValueError("a page has no header")
    return header, data[at + 2 :]


def footer(schema: pa.Schema, row_groups: Sequence[tuple[int, Sequence[Chunk]]]) -> bytes:
    """A row group is its number of rows and its chunks."""
    root = _struct({3: _i32(0), 4: _text("schema"), 5: _i32(len(schema))})
    return _struct(
        {
            1: _i32(2),
            2: _list([root, *(element for field in schema for element in _elements(field.name, field.type))]),
            3: _i64(sum(rows for rows, _ in row_groups)),
            4: _list([_row_group(*group) for group in row_groups]),
            6: _text(CREATOR + __version__),
        }
    )[1]


def _elements(name: str, kind: pa.DataType) -> Iterator[Value]:
    """A field and its descendants. Field 6 is the converted type, and 10 the logical type that replaced it."""
    named = {3: _i32(_OPTIONAL), 4: _text(name)}
    if pa.types.is_dictionary(kind):
        yield from _elements(name, kind.value_type)
    elif pa.types.is_list(kind):
        yield _struct({**named, 5: _i32(1), 6: _i32(3), 10: _struct({3: _struct({})})})
        yield _struct({3: _i32(_REPEATED), 4: _text("list"), 5: _i32(1)})
        yield from _elements("element", kind.value_type)
    elif pa.types.is_struct(kind):
        yield _struct({**named, 5: _i32(kind.num_fields)})
        for field in kind:
            yield from _elements(field.name, field.type)
    else:
        if kind == pa.string():
            named |= {6: _i32(0), 10: _struct({1: _struct({})})}
        elif kind == pa.int16():
            sixteen_bits, signed = (3, b"\x10"), (1, b"")
            named |= {6: _i32(16), 10: _struct({10: _struct({1: sixteen_bits, 2: signed})})}
        yield _struct({1: _i32(PHYSICAL_TYPES[kind]), **named})


def _row_group(rows: int, chunks: Sequence[Chunk]) -> Value:
    return _struct(
        {
            1: _list([_struct({2: _i64(0), 3: _column(chunk)}) for chunk in chunks]),
            2: _i64(sum(chunk.uncompressed for chunk in chunks)),
            3: _i64(rows),
            5: _i64(chunks[0].start),
            6: _i64(chunks[-1].end - chunks[0].start),
        }
    )


def _column(chunk: Chunk) -> Value:
    has_dictionary = chunk.start < chunk.data_start
    return _struct(
        {
            1: _i32(PHYSICAL_TYPES[chunk.type]),
            2: _list([_i32(used) for used in (*[Encoding.PLAIN] * has_dictionary, Encoding.RLE, chunk.encoding)]),
            3: _list([_text(name) for name in chunk.path]),
            4: _i32(_ZSTD),
            5: _i64(chunk.slots),
            6: _i64(chunk.uncompressed),
            7: _i64(chunk.end - chunk.start),
            9: _i64(chunk.data_start),
            **({11: _i64(chunk.start)} if has_dictionary else {}),
        }
    )


def _unsigned(number: int) -> bytes:
    sevens = bytearray()
    while number >> 7:
        sevens.append(number & 127 | 128)
        number >>= 7
    sevens.append(number)
    return bytes(sevens)


def _read_unsigned(data: memoryview, at: int) -> tuple[int, int]:
    number = 0
    for shift in range(0, 35, 7):
        number, at = number | (data[at] & 127) << shift, at + 1
        if data[at - 1] < 128:
            break
    return number, at


@functools.lru_cache(maxsize=64)
def _i32(number: int) -> Value:
    return 5, _unsigned(number << 1 ^ number >> 63)


def _i64(number: int) -> Value:
    """Not negative."""
    return 6, _unsigned(number << 1)


@functools.cache
def _text(text: str) -> Value:
    return 8, _unsigned(len(text.encode())) + text.encode()


def _list(items: Sequence[Value]) -> Value:
    kind, size = items[0][0], len(items)
    head = bytes([size << 4 | kind]) if size < 15 else bytes([0xF0 | kind]) + _unsigned(size)
    return 9, head + b"".join(data for _, data in items)


def _struct(fields: Mapping[int, Value]) -> Value:
    """The field numbers must rise, by at most 15 at a time."""
    out, last = bytearray(), 0
    for number, (kind, data) in fields.items():
        out.append((number - last) << 4 | kind)
        out += data
        last = number
    return 12, bytes(out) + b"\0"
