"""Every place where a rule of the table matches new sentences, as rows like those of a split."""

from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rulesel_core.base import storage
from rulesel_core.dataset.candidate_sets import candidates_of, set_names, set_offsets
from rulesel_core.dataset.label_columns import VECTORS
from rulesel_core.dataset.reader import naming_damage
from rulesel_core.dataset.schema import base_rule_schema, later_holes, rows_schema
from rulesel_core.features.context import context_columns
from rulesel_core.rules.grammar import AnyGrammar
from rulesel_core.rules.sides import HOLE_LIKE
from rulesel_core.scoring.match_kernel import SentenceIndex

_WORDS_AT_ONCE = 2500
_CANDIDATES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Matches:
    """What matches a run of sentences."""

    sentences: range
    rows: pa.RecordBatch  # one for each candidate set; `correct` and `elsewhere` are empty
    rules: pa.RecordBatch  # the table's row for each candidate of `rows`
    order: np.ndarray  # the examples of `rows` by sentence, span and source side


def _buffers(strings: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    if len(strings) == 0:
        return np.zeros(1, np.int32), np.zeros(0, np.uint8)
    _, offsets, text = strings.buffers()
    return np.frombuffer(offsets, np.int32, len(strings) + 1, 4 * strings.offset), np.frombuffer(text, np.uint8)


def _index(pairs: pa.Table, grammar: AnyGrammar, max_holes: int | None = None) -> SentenceIndex:
    sentences = pairs["source"].combine_chunks()
    words = sentences.flatten().dictionary_encode()
    spelled = pc.replace_substring_regex(words.dictionary, HOLE_LIKE, r"\\\1").cast(pa.binary()).to_pylist()
    starts = np.concatenate([[0], np.cumsum(pc.list_value_length(sentences).fill_null(0))]).astype(np.int32)
    limits = grammar.max_span, grammar.min_hole_source, grammar.max_holes if max_holes is None else max_holes
    return SentenceIndex(spelled, words.indices.to_numpy(), starts, *limits)


def _cuts(sizes: np.ndarray, budget: int) -> list[range]:
    """Runs of items whose sizes add up to about `budget`."""
    ends = [0, *(np.flatnonzero(np.diff(np.cumsum(sizes, dtype=np.int64) // budget)) + 1).tolist(), len(sizes)]
    return [range(start, end) for start, end in zip(ends, ends[1:], strict=False)]


def matching_sides(pairs: pa.Table, grammar: AnyGrammar) -> Callable[[pa.Array], np.ndarray]:
    """Tells for each source side whether it matches one of the sentences."""
    index = _index(pairs, grammar, grammar.max_span if grammar.string_to_tree else None)
    return lambda sources: index.matching(*_buffers(sources))


def rule_columns(grammar: AnyGrammar, label_vectors: Sequence[str]) -> pa.Schema:
    return pa.schema([*base_rule_schema(grammar), *((name, VECTORS) for name in label_vectors)])


def as_one_batch(batches: Sequence[pa.RecordBatch], schema: pa.Schema) -> pa.RecordBatch:
    table = pa.Table.from_batches(batches, schema)
    return pa.RecordBatch.from_arrays([column.combine_chunks() for column in table.columns], schema=schema)


def load_matching_rules(
    urls: Sequence[str], pairs: pa.Table, grammar: AnyGrammar, workers: int, label_vectors: Sequence[str] = ()
) -> pa.RecordBatch:
    """Stream the table past the sentences, and keep the rules that match one of them, with these further columns."""
    matches, schema = matching_sides(pairs, grammar), rule_columns(grammar, label_vectors)

    def of_shard(url: str) -> list[pa.RecordBatch]:
        kept = []
        with naming_damage(url), storage.open_binary(url) as stream:
            shard = pq.ParquetFile(stream, pre_buffer=False, page_checksum_verification=True)
            for group in range(shard.num_row_groups):
                sources = shard.read_row_group(group, ["source"], use_threads=False)["source"].combine_chunks()
                matching = matches(sources)
                if matching.any():
                    rules = shard.read_row_group(group, schema.names[1:], use_threads=False).filter(matching)
                    kept += rules.add_column(0, "source", sources.filter(matching)).cast(schema).to_batches()
        return kept

    with ThreadPoolExecutor(workers) as pool:
        return as_one_batch([batch for some in pool.map(of_shard, urls) for batch in some], schema)


class Matcher:
    """Some rules, whole candidate sets at a time, ready to be matched."""

    def __init__(
        self,
        rules: pa.RecordBatch,
        grammar: AnyGrammar,
        annotations: Collection[str],
        function_words: Collection[str] = (),
    ) -> None:
        self._function_words = function_words
        self._rules, self._grammar, self._annotations = rules, grammar, annotations
        self._offsets = set_offsets(rules)
        self._sides = rules["source"].take(self._offsets[:-1])
        self._keys = ["source", "hole_labels"] if grammar.labelled else ["source"]

    def runs(self, pairs: pa.Table) -> Iterator[tuple[pa.Table, np.ndarray]]:
        """Runs of the sentences, small enough to score at once, each with its places as the kernel gives them."""
        words = pc.list_value_length(pairs["source"]).fill_null(0).to_numpy()
        max_holes, words_at_once = self._grammar.max_holes, _WORDS_AT_ONCE
        if self._grammar.string_to_tree:  # its sides may have more holes, and match far more often
            holes = pc.max(pc.count_substring(self._sides, "[X,")).as_py() or 0
            max_holes, words_at_once = max(max_holes, min(holes, self._grammar.max_span)), _WORDS_AT_ONCE // 100
        for stretch in _cuts(words, words_at_once):
            some = pairs.slice(stretch.start, len(stretch))
            places = _index(some, self._grammar, max_holes).places(*_buffers(self._sides))
            candidates = np.bincount(places[:, 1], np.diff(self._offsets)[places[:, 0]], len(some))
            for run in _cuts(candidates, _CANDIDATES_AT_ONCE):
                within = places[(places[:, 1] >= run.start) & (places[:, 1] < run.stop)]
                within[:, 1] -= run.start
                yield some.slice(run.start, len(run)), within

    def matches(self, pairs: pa.Table, places: np.ndarray) -> Matches:
        side, sentence, starts, ends = places[:, 0], places[:, 1], places[:, 2::2], places[:, 3::2]
        sides, first_examples = np.unique(side, return_index=True)
        sizes = np.diff(self._offsets)[sides]
        offsets = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int32)
        rules = self._rules.take(np.arange(offsets[-1]) + np.repeat(self._offsets[sides] - offsets[:-1], sizes))

        max_holes, numbers = self._grammar.max_holes, pairs["sentence"].to_numpy()
        spans = np.stack([np.maximum(starts, 0), ends - starts], axis=2)[:, : 1 + max_holes]
        columns = context_columns(pairs, sentence, spans, self._annotations, max_holes, self._function_words)
        none = pa.ListArray.from_arrays(np.zeros(len(places) + 1, np.int32), pa.array([], pa.int32()))
        columns.update(sentence=pa.array(numbers[sentence]), correct=none, elsewhere=none)
        if self._grammar.string_to_tree:
            later = starts >= 0
            later[:, : 1 + max_holes] = False
            columns["later_holes"] = later_holes(len(places), later.nonzero()[0], starts[later], ends[later])
        fields = list(rows_schema(self._annotations, self._grammar).field("examples").type.value_type)
        examples = pa.StructArray.from_arrays([columns[field.name] for field in fields], fields=fields)
        rows = {
            **{name: rules[name].take(offsets[:-1]) for name in self._keys},
            "source_pairs": rules["source_pairs"].take(offsets[:-1]),
            "candidates": pa.ListArray.from_arrays(offsets, candidates_of(rules, offsets)),
            "examples": pa.ListArray.from_arrays(np.append(first_examples, len(places)).astype(np.int32), examples),
        }
        # By the side's text, so that the order does not depend on how the table was sharded.
        names = set_names(rules).take(offsets[:-1])
        alphabetical = pc.rank(names, tiebreaker="first").to_numpy()[np.searchsorted(sides, side)]
        order = np.lexsort((alphabetical, ends[:, 0], starts[:, 0], sentence)).astype(np.int32)
        return Matches(range(numbers[0], numbers[-1] + 1), pa.RecordBatch.from_pydict(rows), rules, order)
