"""Word examples in the layout of a split, so that the same learners, metrics and scorers read them.

A row is a word, all its outcomes as candidates, and some of its tokens as examples.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from rulesel_core.base.ragged import offsets_of, positions_in, ranges
from rulesel_core.dataset.schema import EXAMPLES_PER_ROW
from rulesel_core.dataset.templates import Template
from rulesel_core.words.context import WordContext
from rulesel_core.words.outcomes import OutcomeTable, outcomes_in, owners_of

_BATCH_SIZE = 1 << 15  # examples and candidates together


class WordExamples:
    """Of some pairs. A word that the table lacks gives no example. In `training` pairs, each one's own is left out."""

    def __init__(
        self, table: OutcomeTable, pairs: pa.Table, templates: Sequence[Template], training: bool = False
    ) -> None:
        self._table, self._pairs, self._templates, self._training = table, pairs, templates, training
        self.context = WordContext(pairs, table.function_words)
        self.numbers = table.numbers_of(self.context.words)

    def batches(self, with_answers: bool = True) -> Iterator[tuple[np.ndarray, pa.RecordBatch]]:
        """The tokens of the examples, and their rows. The rows of a frequent word are spread over the batches."""
        known = np.flatnonzero(self.numbers >= 0)
        tokens = known[np.argsort(self.numbers[known], kind="stable")]
        words, firsts, counts = np.unique(self.numbers[tokens], return_index=True, return_counts=True)
        rows_of_word = -(-counts // EXAMPLES_PER_ROW)
        word, nth = owners_of(offsets_of(rows_of_word)), ranges(np.zeros_like(counts), rows_of_word)
        order = np.argsort(np.arange(len(word), dtype=np.uint32) * np.uint32(0x9E3779B1))
        word, before = word[order], nth[order] * EXAMPLES_PER_ROW
        starts, sizes = firsts[word] + before, np.minimum(counts[word] - before, EXAMPLES_PER_ROW)
        batch = np.cumsum(sizes + np.diff(self._table.offsets)[words[word]]) // _BATCH_SIZE
        for start, end in itertools.pairwise([*np.flatnonzero(np.diff(batch, prepend=-1)), len(batch)]):
            some = tokens[ranges(starts[start:end], sizes[start:end])]
            yield some, self.rows(some, sizes[start:end], with_answers)

    def rows(self, tokens: np.ndarray, sizes: np.ndarray, with_answers: bool = False) -> pa.RecordBatch:
        """`sizes` cut the tokens into runs of one word."""
        table, context, offsets = self._table, self.context, offsets_of(sizes)
        words, pair = self.numbers[tokens[offsets[:-1]]], context.pair[tokens]
        columns = {
            "sentence": self._sentences.take(pair),
            "span_start": pa.array((tokens - context.starts[pair]).astype(np.int16)),
            **{one.name: context.column(one.window, tokens) for one in self._templates if one.window},
            **(self._answers(tokens) if with_answers else {}),
        }
        candidate_offsets, candidates = positions_in(table.offsets, words)
        return pa.RecordBatch.from_pydict(
            {
                "source": table.words.take(words),
                "source_pairs": table.rows["source_pairs"].take(table.offsets[words]),
                "candidates": _lists(candidate_offsets, table.candidates.take(candidates)),
                "examples": _lists(offsets, pa.StructArray.from_arrays(list(columns.values()), list(columns))),
            }
        )

    @cached_property
    def _sentences(self) -> pa.Array:
        return self._pairs["sentence"].combine_chunks()

    @cached_property
    def _ranks(self) -> tuple[np.ndarray, np.ndarray]:
        """For each token, the rank of its outcome or -1, and that of the candidate that is correct."""
        table, known = self._table, np.flatnonzero(self.numbers >= 0)
        own = np.full(len(self.numbers), -1, np.int32)
        own[known] = table.ranks_of(self.numbers[known], outcomes_in(self._pairs).take(known))
        is_other = own < 0
        if self._training:  # no other pair has this outcome, so a new sentence would not find it in the table
            is_other |= table.rows["pairs"].to_numpy()[table.offsets[self.numbers] + own] == 1
        return own, np.where(is_other, table.other_ranks[self.numbers], own)

    @cached_property
    def _given(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each token, a list of the candidates whose counts its pair has raised: its number, offsets and ranks."""
        own, correct = self._ranks
        _, lists = np.unique(self.context.pair.astype(np.int64) << 32 | self.numbers, return_inverse=True)
        given = np.unique(np.concatenate([(lists << 32 | own)[own >= 0], lists << 32 | correct]))
        return lists, offsets_of(np.bincount(given >> 32)), given.astype(np.int32)

    def _answers(self, tokens: np.ndarray) -> dict[str, pa.Array]:
        correct = self._ranks[1][tokens]
        offsets, elsewhere = np.zeros(len(tokens) + 1, np.int64), np.zeros(0, np.int32)
        if self._training:
            lists, given_offsets, given = self._given
            offsets, positions = positions_in(given_offsets, lists[tokens])
            elsewhere = given[positions][given[positions] != np.repeat(correct, np.diff(offsets))]
            offsets = offsets - np.arange(len(offsets))
        return {"correct": _lists(np.arange(len(tokens) + 1), correct), "elsewhere": _lists(offsets, elsewhere)}


def _lists(offsets: np.ndarray, items: pa.Array | np.ndarray) -> pa.ListArray:
    return pa.ListArray.from_arrays(offsets.astype(np.int32), items)
