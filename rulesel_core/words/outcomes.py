"""A word's *outcome* is the target words that are linked to it, in their order. It may be empty."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rulesel_core.base.ragged import offsets_of, positions_in
from rulesel_core.dataset.templates import FUNCTION_WORDS

MOST_OUTCOMES = 100
"""A word's rarer outcomes count as one, `OTHER`."""
OTHER = "\tother"  # no word holds a tab

SCHEMA = pa.schema(
    [
        ("source", pa.string()),
        ("target", pa.string()),
        ("count", pa.int64()),  # of tokens
        ("pairs", pa.int32()),
        ("source_pairs", pa.int32()),
    ]
)


def flattened(lists: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """Offsets and items. A null is an empty list."""
    lists = lists.combine_chunks() if isinstance(lists, pa.ChunkedArray) else lists
    return offsets_of(pc.list_value_length(lists).fill_null(0).to_numpy()), lists.flatten()


def owners_of(offsets: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets))


def joined_outcomes(words: int, sources: np.ndarray, linked: pa.Array) -> pa.Array:
    """Of so many words, from links in order of source and then target: each one's word number and target word."""
    return pc.binary_join(pa.ListArray.from_arrays(offsets_of(np.bincount(sources, minlength=words)), linked), " ")


def outcomes_in(pairs: pa.Table) -> pa.Array:
    """Of each source token."""
    (starts, _), (target_starts, targets), (link_starts, links) = (
        flattened(pairs[name]) for name in ("source", "target", "links")
    )
    pair = owners_of(link_starts)
    linked = targets.take(target_starts[pair] + links.field("target").to_numpy())
    return joined_outcomes(starts[-1], starts[pair] + links.field("source").to_numpy(), linked)


def _keys(words: pa.Array, outcomes: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(words, outcomes, " ")


@dataclass(frozen=True, eq=False)
class OutcomeTable:
    """Each word's outcomes, most frequent first. `OTHER` is always among them."""

    rows: pa.RecordBatch  # in SCHEMA

    @cached_property
    def offsets(self) -> np.ndarray:
        sources = self.rows["source"]
        changes = pc.not_equal(sources[1:], sources[:-1]).to_numpy(zero_copy_only=False) if len(sources) else []
        return np.concatenate([[0][: len(sources)], np.flatnonzero(changes) + 1, [len(sources)]]).astype(np.int32)

    @cached_property
    def words(self) -> pa.Array:
        return self.rows["source"].take(self.offsets[:-1])

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.words.to_pylist())}

    def numbers_of(self, words: pa.Array) -> np.ndarray:
        """-1 for a word that the training pairs lack."""
        coded = words.dictionary_encode()
        numbers = np.array([self._numbers.get(word, -1) for word in coded.dictionary.to_pylist()], np.int32)
        return np.asarray(numbers[coded.indices.to_numpy()])

    def ranks_of(self, numbers: np.ndarray, outcomes: pa.Array | str) -> np.ndarray:
        """Each outcome's place among those of its word, or -1."""
        _, listed = positions_in(self.offsets, np.unique(numbers))
        own = self.rows.take(listed)
        found = pc.index_in(_keys(self.words.take(numbers), outcomes), _keys(own["source"], own["target"]))
        found = found.fill_null(-1).to_numpy()
        return np.where(found < 0, -1, listed[found] - self.offsets[numbers]).astype(np.int32)

    @cached_property
    def other_ranks(self) -> np.ndarray:
        rows = np.flatnonzero(pc.equal(self.rows["target"], OTHER).to_numpy(zero_copy_only=False))
        return np.asarray(rows - self.offsets[:-1], np.int32)

    @cached_property
    def tokens(self) -> np.ndarray:
        """Of each word. `OTHER` has one count more than it was seen."""
        return np.bincount(owners_of(self.offsets), self.rows["count"].to_numpy()).astype(np.int64) - 1

    @cached_property
    def function_words(self) -> pa.Array:
        return self.words.take(np.argsort(-self.tokens, kind="stable")[:FUNCTION_WORDS])

    @cached_property
    def candidates(self) -> pa.StructArray:
        """As in the rows of a split."""
        shares = self.rows["count"].to_numpy() / np.repeat(self.tokens + 1, np.diff(self.offsets))
        columns = [self.rows["target"], pa.array(shares.astype(np.float32)), self.rows["pairs"]]
        return pa.StructArray.from_arrays(columns, ["target", "p_target_given_source", "pairs"])

    def as_bytes(self) -> bytes:
        sink = pa.BufferOutputStream()
        pq.write_table(pa.Table.from_batches([self.rows]), sink, compression="zstd")
        return bytes(sink.getvalue())

    @staticmethod
    def from_bytes(stored: bytes) -> "OutcomeTable":
        table = OutcomeTable(_as_batch(pq.read_table(pa.BufferReader(stored), use_threads=False)))
        if len(table.other_ranks) != len(table.words):
            raise ValueError("a word lacks its other outcomes")
        return table


def _as_batch(table: pa.Table) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([table[f.name].combine_chunks().cast(f.type) for f in SCHEMA], schema=SCHEMA)


def _counted(keys: pa.Array, pair: np.ndarray) -> pa.Table:
    coded = keys.dictionary_encode()
    codes, size = coded.indices.to_numpy(), len(coded.dictionary)
    in_pairs = np.unique(pair.astype(np.int64) * size + codes) % size
    counts = {"count": np.bincount(codes, minlength=size), "pairs": np.bincount(in_pairs, minlength=size)}
    return pa.table({"key": coded.dictionary.cast(pa.large_string()), **counts})


def _summed(parts: list[pa.Table]) -> pa.Table:
    sums = pa.concat_tables(parts).group_by("key", use_threads=False).aggregate([("count", "sum"), ("pairs", "sum")])
    return sums.select(["key", "count_sum", "pairs_sum"]).rename_columns(["key", "count", "pairs"])


def count_outcomes(blocks: Iterable[pa.Table]) -> OutcomeTable:
    """Memory grows with the number of distinct outcomes, not of pairs."""
    of_words: list[pa.Table] = []
    of_outcomes: list[pa.Table] = []
    for pairs in blocks:
        starts, words = flattened(pairs["source"])
        for parts, keys in ((of_words, words), (of_outcomes, _keys(words, outcomes_in(pairs)))):
            parts.append(_counted(keys, owners_of(starts)))
            if sum(map(len, parts[1:])) > len(parts[0]):
                parts[:] = [_summed(parts)]
    return _table(_summed(of_words).sort_by("key"), _summed(of_outcomes))


def _table(words: pa.Table, outcomes: pa.Table) -> OutcomeTable:
    halves = pc.split_pattern(outcomes["key"], " ", max_splits=1)
    word = pc.index_in(pc.list_element(halves, 0), words["key"].combine_chunks())
    outcomes = outcomes.select(["count", "pairs"]).append_column("word", word)
    outcomes = outcomes.append_column("target", pc.list_element(halves, 1))
    outcomes = outcomes.sort_by([("word", "ascending"), ("count", "descending"), ("target", "ascending")])
    word, count, pairs = (outcomes[name].to_numpy() for name in ("word", "count", "pairs"))
    pooled = np.arange(len(word)) - offsets_of(np.bincount(word))[word] >= MOST_OUTCOMES
    # With its own pair left out, an outcome of one pair is one of the others. The 1 keeps `OTHER` possible.
    others = {
        "count": 1 + np.bincount(word, count * pooled).astype(np.int64),
        "pairs": 1 + np.bincount(word, pairs * (pooled | (pairs == 1))).astype(np.int64),
        "word": np.arange(len(words), dtype=np.int32),
        "target": pa.repeat(pa.scalar(OTHER, pa.large_string()), len(words)),
    }
    rows = pa.concat_tables([outcomes.filter(~pooled), pa.table(others)])
    rows = rows.sort_by([("word", "ascending"), ("count", "descending")])  # stable, so `OTHER` loses a tie
    rows = rows.append_column("source", words["key"].take(rows["word"]))
    return OutcomeTable(_as_batch(rows.append_column("source_pairs", words["pairs"].take(rows["word"]))))
