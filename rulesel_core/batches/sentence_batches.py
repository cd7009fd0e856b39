"""Whole sentences with the candidates at their places: what a user's own model learns from, and is asked about."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rulesel_core.base.ragged import offsets_of
from rulesel_core.batches import flat_kernel
from rulesel_core.batches.flat import Expander
from rulesel_core.dataset.reader import group_sizes


class SentenceBatch(NamedTuple):
    """Whole sentences, and one row for each candidate at each of their places, in the same order."""

    sentences: pa.Table
    candidates: pa.Table


def example_numbers(sentences: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """`sentence * 2**32`, plus the example's place among those of its sentence. `owners` ascend."""
    counts = np.bincount(owners, minlength=len(sentences))
    return np.repeat((sentences.astype(np.int64) << 32) - offsets_of(counts)[:-1], counts) + np.arange(len(owners))


@dataclass(frozen=True)
class SentencePool:
    """Sentences that are in memory together, with their examples."""

    sentences: pa.Table
    rows: pa.RecordBatch  # as in a split; the candidates also have their `links`
    numbers: np.ndarray  # of each example of `rows`
    order: np.ndarray  # those examples, sentence by sentence
    owners: np.ndarray  # for each of `order`, its row of `sentences`

    def batches(self, candidates: int, leave_one_out: bool) -> Iterator[tuple[SentenceBatch, np.ndarray]]:
        """Each with its stretch of `order`. A sentence with more `candidates` is a batch by itself."""
        expander, scratch = Expander(self.rows, self.numbers, leave_one_out), _Scratch()
        first_examples = np.searchsorted(self.owners, np.arange(len(self.sentences) + 1))
        before = offsets_of(group_sizes(self.rows)[self.order], np.int64)[first_examples]
        numbers = self.sentences["sentence"].to_numpy()
        # The decoder cuts a long sentence into pieces of one number, and a batch must not have a number twice.
        breaks = np.append(np.flatnonzero(numbers[1:] == numbers[:-1]) + 1, len(numbers))
        start = 0
        while start < len(numbers):
            fitting = np.searchsorted(before, before[start] + candidates, "right") - 1
            end = max(start + 1, min(int(fitting), int(breaks[np.searchsorted(breaks, start, "right")])))
            examples = self.order[first_examples[start] : first_examples[end]]
            flat = expander.batch(examples)
            columns = [scratch.compacted(column) for column in flat.columns]
            sentences = self.sentences.take(np.arange(start, end))
            yield SentenceBatch(sentences, pa.table(columns, flat.schema.names)), examples
            start = end


class _Scratch:
    def __init__(self) -> None:
        self._zeros = np.zeros(0, np.int32)

    def compacted(self, column: pa.Array) -> pa.Array:
        """With only the strings that it uses, so that what a model does for each string grows with the batch alone."""
        if pa.types.is_list(column.type):
            return pa.ListArray.from_arrays(column.offsets, self.compacted(column.values))
        if not pa.types.is_dictionary(column.type):
            return column
        if len(self._zeros) < (size := len(column.dictionary)):
            self._zeros = np.zeros(size, np.int32)
        codes = column.indices.fill_null(-1) if column.null_count else column.indices
        numbers, used = flat_kernel.renumber(codes.to_numpy(), self._zeros[:size])
        indices = pa.Array.from_buffers(pa.int32(), len(column), [column.buffers()[0], pa.py_buffer(numbers)])
        return pa.DictionaryArray.from_arrays(indices, column.dictionary.take(used), safe=False)
