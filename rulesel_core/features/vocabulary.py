"""The distinct features of one batch of rows: their ids, names and hashes."""

from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.dataset.templates import Template
from rulesel_core.features import hashing
from rulesel_core.features.systems import Namespace, System

CROSSING_PRIME = 16777619


def crossed(s_hashes: np.ndarray, t_hashes: np.ndarray) -> np.ndarray:
    """The hash of each pair of S x T, as VW's `-q st` computes it. A weight's index is the low bits of a hash."""
    return (s_hashes * np.uint32(CROSSING_PRIME)) ^ t_hashes


def _namespace_hash(namespace: Namespace) -> int:
    return int(hashing.murmur3(np.array([0, 1], np.int64), np.frombuffer(namespace.encode(), np.uint8), 0)[0])


def string_buffers(strings: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and the bytes of an Arrow array of strings."""
    strings = strings.cast(pa.large_string())
    if len(strings) == 0:
        return np.zeros(1, np.int64), np.zeros(0, np.uint8)
    _, offsets, text = strings.buffers()
    return np.frombuffer(offsets, np.int64, len(strings) + 1, 8 * strings.offset), np.frombuffer(text or b"", np.uint8)


class _Part(NamedTuple):
    template: str
    namespace: Namespace
    values: pa.Array
    place_in_block: int | None

    @property
    def size(self) -> int:
        return len(self.values)

    def names(self) -> pa.Array:
        return pc.binary_join_element_wise(self.template, self.values, "=")

    def vw_names(self) -> pa.Array:
        return _spelled(f"{self.template}=", self.values)

    def hashes(self) -> np.ndarray:
        name = self.template if self.place_in_block is None else "symbol"
        spelled = hashing.spell(f"{name}=".encode(), *string_buffers(self.values))
        return hashing.murmur3(*spelled, _SEEDS[self.namespace]) ^ np.uint32(self.place_in_block or 0)


class _LocalPart(NamedTuple):
    """Features of T, each the property of one source side. So are its pairs with S, and no weight is shared."""

    shared: "Vocabulary"
    ids: np.ndarray  # in `shared`
    sides: pa.Array
    rows: np.ndarray  # of `sides`, ascending
    packed: bool
    namespace: Namespace = "t"

    @property
    def size(self) -> int:
        return len(self.ids)

    def names(self) -> pa.Array:
        return self.shared.names.take(self.ids)

    def vw_names(self) -> pa.Array:
        """No other name has `%@`, since `%` itself is escaped."""
        parts = self.shared.vw_names().take(self.ids), _spelled("%@", self.sides).take(self.rows)
        return pc.binary_join_element_wise(*parts, pa.scalar("", pa.large_string()))

    def hashes(self) -> np.ndarray:
        if not self.packed:
            return hashing.murmur3(*string_buffers(self.vw_names()), _SEEDS[self.namespace])
        # A side has the same candidates in every row, so their features can be numbered. Then they cannot collide
        # with each other, and one feature of S finds its weights for all of them side by side.
        sizes = np.bincount(self.rows, minlength=len(self.sides))
        numbers = np.arange(self.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return hashing.murmur3(*string_buffers(self.sides), _SEEDS[self.namespace])[self.rows] ^ numbers.astype("u4")


def _spelled(prefix: str, values: pa.Array) -> pa.Array:
    buffers = hashing.spell(prefix.encode(), *string_buffers(values))
    return pa.LargeStringArray.from_buffers(len(values), *map(pa.py_buffer, buffers))


class Vocabulary:
    """Ids mean nothing outside their batch. Names and hashes are the same everywhere."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._parts: list[_Part | _LocalPart] = []
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def add(self, template: Template, values: pa.Array) -> int:
        """Number a template's values, and return the first id."""
        return self._add(
            _Part(template.name, self._system.namespace(template), values, self._system.place_in_block(template))
        )

    def add_local(self, shared: "Vocabulary", ids: np.ndarray, sides: pa.Array, rows: np.ndarray) -> np.ndarray:
        """For features of `shared`, listed row by row, the ids of the copies that belong to each row's side."""
        width = max(len(shared), 1)
        copies = pa.array(rows.astype(np.int64) * width + ids).dictionary_encode()  # in order of appearance
        distinct_rows, distinct_ids = np.divmod(copies.dictionary.to_numpy(), width)
        first = self._add(_LocalPart(shared, distinct_ids, sides, distinct_rows, self._system.packed))
        return copies.indices.to_numpy() + np.int32(first)

    def _add(self, part: _Part | _LocalPart) -> int:
        self._parts.append(part)
        self._size += part.size
        return self._size - part.size

    @cached_property
    def names(self) -> pa.Array:
        """`template=value` for each id. The paper's value None is the empty string."""
        return pa.chunked_array([part.names() for part in self._parts], pa.string()).combine_chunks()

    @cached_property
    def hashes(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, np.uint32), *(part.hashes() for part in self._parts)])

    def vw_names(self) -> pa.Array:
        """The names, with nothing in them that VW takes for syntax."""
        return pa.chunked_array([part.vw_names() for part in self._parts], pa.large_string()).combine_chunks()

    def vw_numbers(self, bits: int) -> pa.Array:
        """Numbers that reach the same weights as the names and are quicker to parse: VW adds the namespace's hash."""
        seeds = np.array([_SEEDS[part.namespace] for part in self._parts], np.uint32)
        numbers = self.hashes - np.repeat(seeds, [part.size for part in self._parts])
        return pa.array(numbers & np.uint32((1 << bits) - 1)).cast(pa.large_string())


_SEEDS = {namespace: _namespace_hash(namespace) for namespace in get_args(Namespace)}
