"""Takes nested Arrow columns apart into Parquet's leaf columns: their levels and their encoded values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rulesel_core.dataset.parquet import encodings
from rulesel_core.dataset.parquet.metadata import PHYSICAL_TYPES, Encoding


class Leaf(NamedTuple):
    path: tuple[str, ...]
    type: pa.DataType
    slots: int  # values, nulls and empty lists
    encoding: Encoding
    page: tuple[bytes | memoryview, ...]  # the two kinds of level, and the values
    dictionary: tuple[int, memoryview] | None  # the number of its values, and their page


@dataclass(frozen=True)
class _Levels:
    """The place of some columns. Their elements stand in the slots whose definition level is `defined`."""

    repetition: np.ndarray
    definition: np.ndarray
    depth: int = 0
    defined: int = 0

    def in_struct(self) -> "_Levels":
        return _Levels(self.repetition, self._with(1), self.depth, self.defined + 1)

    def in_lists(self, offsets: np.ndarray) -> "_Levels":
        levels = encodings.enter_lists(self.repetition, self.definition, offsets, self.depth + 1, self.defined)
        return _Levels(*levels, self.depth + 1, self.defined + 2)

    def encoded(self, valid: np.ndarray | None) -> tuple[bytes | memoryview, memoryview]:
        return self._repetitions, self._all_valid if valid is None else self._definitions(valid)

    @cached_property
    def _repetitions(self) -> bytes | memoryview:
        return encodings.encode_levels(self.repetition, self.depth) if self.depth else b""

    @cached_property
    def _all_valid(self) -> memoryview:
        return self._definitions(1)

    def _definitions(self, valid: np.ndarray | int) -> memoryview:
        return encodings.encode_levels(self._with(valid), self.defined + 1)

    def _with(self, valid: np.ndarray | int) -> np.ndarray:
        if isinstance(valid, int):
            return self.definition + (self.definition == self.defined).view(np.uint8)
        if len(valid) == len(self.definition):
            return self.definition + valid
        levels = self.definition.copy()
        levels[levels == self.defined] += valid
        return levels


def leaves(batch: pa.RecordBatch) -> Iterator[Leaf]:
    top = _Levels(np.zeros(len(batch), np.uint8), np.zeros(len(batch), np.uint8))
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        yield from _leaves((name,), column, top)


def _leaves(path: tuple[str, ...], column: pa.Array, levels: _Levels) -> Iterator[Leaf]:
    if not isinstance(column, pa.ListArray | pa.StructArray):
        yield _leaf(path, column, levels)
    elif column.null_count:
        raise _refusal(path, "a null list or struct")
    elif isinstance(column, pa.ListArray):
        yield from _leaves((*path, "list", "element"), column.flatten(), levels.in_lists(column.offsets.to_numpy()))
    else:
        inner = levels.in_struct()
        for field, child in zip(column.type, column.flatten(), strict=True):
            yield from _leaves((*path, field.name), child, inner)


def _leaf(path: tuple[str, ...], column: pa.Array, levels: _Levels) -> Leaf:
    listed = column.dictionary if isinstance(column, pa.DictionaryArray) else None
    valid, dictionary, kind = _validity(column), None, column.type if listed is None else listed.type
    if kind not in PHYSICAL_TYPES:
        raise _refusal(path, f"the type {kind}")
    if listed is not None:
        if listed.null_count or column.type.index_type != pa.int32():
            raise _refusal(path, "a null in its dictionary, or indexes other than int32")
        codes, used = encodings.narrow_dictionary(_integers(column.indices, valid), len(listed))
        encoding, values = Encoding.RLE_DICTIONARY, encodings.encode_codes(codes, len(used))
        dictionary = len(used), _plain(listed, used)
    elif pa.types.is_integer(kind):
        encoding, values, dictionary = _encode_integers(_integers(column, valid), is_small=kind == pa.int16())
    else:
        chosen = np.arange(len(column)) if valid is None else np.flatnonzero(valid)
        encoding, values = Encoding.PLAIN, _plain(column, chosen.astype(np.int32))
    return Leaf(path, kind, len(levels.definition), encoding, (*levels.encoded(valid), values), dictionary)


def _encode_integers(numbers: np.ndarray, is_small: bool) -> tuple[Encoding, memoryview, tuple[int, memoryview] | None]:
    """Positions and lengths are their own codes in a dictionary of all numbers up to the highest."""
    if not is_small or numbers.min(initial=0) < 0:
        return Encoding.DELTA_BINARY_PACKED, encodings.encode_differences(numbers), None
    size = int(numbers.max(initial=0)) + 1
    dictionary = np.arange(size, dtype=np.int32).view(np.uint8).data
    return Encoding.RLE_DICTIONARY, encodings.encode_codes(numbers, size), (size, dictionary)


def _refusal(path: tuple[str, ...], reason: str) -> ValueError:
    return ValueError(f"cannot store the column {'.'.join(path)}: it has {reason}")


def _validity(column: pa.Array) -> np.ndarray | None:
    if not column.null_count:
        return None
    bits = np.frombuffer(column.buffers()[0], np.uint8)
    return np.unpackbits(bits, count=column.offset + len(column), bitorder="little")[column.offset :]


def _numbers(column: pa.Array, kind: np.dtype | type, count: int) -> np.ndarray:
    """The column's second buffer, whatever stands in it for nulls."""
    return np.frombuffer(column.buffers()[1], kind)[column.offset :][:count] if len(column) else np.zeros(count, kind)


def _integers(column: pa.Array, valid: np.ndarray | None) -> np.ndarray:
    values = _numbers(column, {pa.int16(): np.int16, pa.int32(): np.int32}[column.type], len(column))
    return values.astype(np.int32, copy=False) if valid is None else encodings.without_nulls(values, valid)


def _plain(column: pa.Array, chosen: np.ndarray) -> memoryview:
    if pa.types.is_string(column.type):
        text = np.frombuffer(column.buffers()[2] or b"", np.uint8)
        return encodings.encode_strings(_numbers(column, np.int32, len(column) + 1), text, chosen)
    values = column.take(chosen).to_numpy(zero_copy_only=False)
    if pa.types.is_boolean(column.type):
        return np.packbits(values, bitorder="little").data
    return values.astype(np.int32 if pa.types.is_integer(column.type) else np.float32, copy=False).view(np.uint8).data
