"""Reading some examples of a row group, with their rows. In a shard of our own writer the others are not decoded."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.dataset.parquet.chunks import ColumnChunk, as_lists, is_ours
from rulesel_core.dataset.reader import RowGroup, decode_row_group, leaf_paths, naming_damage

# The cheapest column to read of each list.
_COUNTED = {"candidates": "candidates.pairs", "examples": "examples.sentence"}


@contextlib.contextmanager
def open_row_group(group: RowGroup) -> Iterator["StoredRows"]:
    with naming_damage(group.url), storage.open_binary(group.url) as stream:
        yield StoredRows(stream, group.index)


class StoredRows:
    """Examples and candidates are numbered through the whole row group."""

    def __init__(self, stream: IO[bytes], index: int) -> None:
        self._stream, self._index, self._metadata = stream, index, pq.read_metadata(stream)
        self._leaves = {name: number for number, name in enumerate(leaf_paths(self._metadata))}
        self._chunks: dict[str, ColumnChunk] = {}

    @cached_property
    def example_offsets(self) -> np.ndarray:
        return self._offsets("examples")

    @cached_property
    def candidate_offsets(self) -> np.ndarray:
        return self._offsets("candidates")

    @cached_property
    def source_pairs(self) -> np.ndarray:
        if not is_ours(self._metadata):
            return self._decode(["source_pairs"])["source_pairs"].to_numpy()
        chunk = self._chunk("source_pairs")
        return chunk.take(np.arange(chunk.slots, dtype=np.int32), pa.int32(), False).to_numpy()

    def read(self, columns: Sequence[str], examples: np.ndarray, dictionaries: bool = False) -> pa.RecordBatch:
        """The ascending `examples`, in the rows that hold them. Otherwise this is `read_row_group`."""
        examples = examples.astype(np.int32, copy=False)
        ends = np.searchsorted(examples, self.example_offsets).astype(np.int32)
        rows = np.flatnonzero(np.diff(ends)).astype(np.int32)
        lists = {"examples": (np.append(ends[rows], ends[-1]), examples)}
        if any(name.startswith("candidates") for name in columns):
            lists["candidates"] = _items(self.candidate_offsets, rows)
        whole = None if is_ours(self._metadata) else self._decode(columns, dictionaries)
        found = {}
        for field in pq.ParquetSchema(self._metadata).to_arrow_schema():
            if not pa.types.is_list(field.type):
                if field.name in columns:
                    found[field.name] = (
                        self._chunk(field.name).take(rows, field.type, False)
                        if whole is None
                        else whole[field.name].take(rows)
                    )
            elif members := [m for m in field.type.value_type if {field.name, f"{field.name}.{m.name}"} & {*columns}]:
                offsets, chosen = lists[field.name]
                if whole is None:
                    taken = [self._chunk(f"{field.name}.{m.name}").take(chosen, m.type, dictionaries) for m in members]
                    items = pa.StructArray.from_arrays(taken, [member.name for member in members])
                else:
                    items = whole[field.name].flatten().take(chosen)
                found[field.name] = as_lists(offsets, items)
        return pa.RecordBatch.from_pydict(found)

    def _decode(self, columns: Sequence[str], dictionaries: bool = False) -> pa.RecordBatch:
        return decode_row_group(self._stream, self._metadata, self._index, columns, dictionaries)

    def _chunk(self, name: str) -> ColumnChunk:
        if name not in self._chunks:
            self._chunks[name] = ColumnChunk(self._stream, self._metadata, self._index, self._leaves[name])
        return self._chunks[name]

    def _offsets(self, name: str) -> np.ndarray:
        if is_ours(self._metadata):
            offsets = self._chunk(_COUNTED[name]).starts(0)
        else:
            lengths = pc.list_value_length(self._decode([_COUNTED[name]])[name]).to_numpy()
            offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        if len(offsets) != self._metadata.row_group(self._index).num_rows + 1:
            raise ValueError(f"its {name} do not agree with the footer")
        return offsets


def _items(offsets: np.ndarray, lists: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets that the chosen lists have by themselves, and the numbers of their items."""
    sizes = offsets[lists + 1] - offsets[lists]
    own = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
    return own, np.arange(own[-1], dtype=np.int32) + np.repeat(offsets[lists] - own[:-1], sizes)
