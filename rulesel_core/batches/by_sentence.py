"""A split's examples, sentence by sentence.

They are stored by source side, and there are too many to sort. So they are extracted again from the stored sentences,
and looked up in the rule table.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.ragged import offsets_of, ranges
from rulesel_core.batches.draw import RowSizes
from rulesel_core.batches.held_table import HeldTable
from rulesel_core.batches.pools import Selection, shares
from rulesel_core.batches.sentence_batches import SentencePool, example_numbers
from rulesel_core.corpus.pairs import as_pairs
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.matches import function_words
from rulesel_core.dataset.reader import RowGroup, read_row_group
from rulesel_core.dataset.schema import later_holes
from rulesel_core.dataset.sentences import SENTENCES_PER_GROUP
from rulesel_core.features.context import context_columns
from rulesel_core.rules.occurrences import every_occurrence

SHUFFLED_SENTENCES = 65_536
HITS_IN_A_POOL = 600_000
"""The more there are, the less often the candidates of frequent source sides are prepared."""


class _Hits(NamedTuple):
    """Occurrences of the table's rules."""

    row: np.ndarray  # of the sentence
    rule: np.ndarray
    edges: np.ndarray  # the start and the end of the span and of each hole, or -1; a row for each edge
    labels: pa.Array | None  # of the holes, behind the source side


class SentenceStream:
    """`columns` are those of a split that the examples are to have."""

    def __init__(self, table: HeldTable, manifest: Manifest, columns: Collection[str], selection: Selection) -> None:
        self._table, self._manifest, self._selection = table, manifest, selection
        self._grammar = manifest.settings.grammar
        self._of_row = [name for name in columns if "." not in name]
        self._of_candidate, self._of_example = (
            [name.removeprefix(prefix) for name in columns if name.startswith(prefix)]
            for prefix in ("candidates.", "examples.")
        )

    def pools(self, groups: Sequence[RowGroup]) -> Iterator[SentencePool]:
        for sentences in _chosen_sentences(groups, self._selection):
            held: list[_Hits] = []
            done = 0
            for occurrences in every_occurrence(as_pairs(sentences), self._manifest.settings):
                held.append(self._hits(occurrences))
                if sum(len(hits.rule) for hits in held) >= HITS_IN_A_POOL:
                    end = occurrences["row"][-1].as_py() + 1
                    yield self._pool(sentences.slice(done, end - done), _joined(held, done))
                    done = end
            if done < len(sentences):
                yield self._pool(sentences.slice(done), _joined(held, done))

    def _hits(self, occurrences: pa.RecordBatch) -> _Hits:
        rules = self._table.find(occurrences)
        found = np.flatnonzero(rules >= 0)
        offsets, values = occurrences["holes"].offsets.to_numpy(), occurrences["holes"].values.to_numpy()
        firsts = offsets[found]
        counts = offsets[found + 1] - firsts
        edges = np.full((2 + max(2 * self._grammar.max_holes, counts.max(initial=0)), len(found)), -1, np.int16)
        edges[0], edges[1] = (occurrences[name].to_numpy()[found] for name in ("span_start", "span_end"))
        for edge in range(counts.max(initial=0)):
            edges[2 + edge] = np.where(counts > edge, values.take(firsts + edge, mode="clip"), -1)
        labels = occurrences["source_key"].take(found) if self._grammar.labelled else None
        return _Hits(occurrences["row"].to_numpy()[found].astype(np.int16), rules[found], edges, labels)

    def _pool(self, sentences: pa.Table, hits: _Hits | None) -> SentencePool:
        table = self._table
        if hits is None or not len(hits.rule):
            return self._empty(sentences)
        # A place has one source side. Only the labels of its holes can give it a second example.
        keys = [*hits.edges[::-1], hits.row]
        if hits.labels is not None:
            keys.insert(0, pc.rank(hits.labels, tiebreaker="dense").to_numpy())
        by_place = np.lexsort(keys)
        firsts = np.flatnonzero(_run_starts(*(key[by_place] for key in keys)))
        rules, counts, chosen = hits.rule[by_place], np.diff(firsts, append=len(by_place)), by_place[firsts]
        owners = hits.row[chosen].astype(np.int32)
        numbers = example_numbers(sentences["sentence"].to_numpy(), owners)

        by_rule = np.argsort(rules[firsts])
        sets = table.sets_of(rules[firsts[by_rule]])
        kept = self._kept(sets, numbers[by_rule])
        by_set, sets = by_rule[kept], sets[kept]
        if not len(sets):
            return self._empty(sentences)
        order = np.argsort(by_set).astype(np.int32)
        in_order = by_set[order]

        # The context is read in the order of the sentences, and only then brought into that of the sets.
        columns = self._context(sentences, owners[in_order], hits.edges[:, chosen[in_order]])
        inverse = np.empty_like(order)
        inverse[order] = np.arange(len(order))
        columns = {name: column.take(inverse) for name, column in columns.items()}
        first_rules = table.offsets[sets]
        columns["correct"] = _ranks(rules, firsts[by_set], counts[by_set], first_rules)
        if "elsewhere" in self._of_example:  # with the correct ones, which makes no difference to the statistics
            given = np.sort(hits.rule.astype(np.int64) << 16 | hits.row)
            columns["elsewhere"] = _given_in_sentence(table, given[_run_starts(given)], sets, owners[by_set])

        starts = np.flatnonzero(_run_starts(sets))
        of_sets, of_rules = table.columns(sets[starts], self._of_candidate)
        rows = {
            **{name: of_sets[name] for name in self._of_row},
            "candidates": _lists(offsets_of(table.sizes_of(sets[starts])), of_rules, [*self._of_candidate, "links"]),
            "examples": _lists(np.append(starts, len(sets)).astype(np.int32), columns, self._of_example),
        }
        return SentencePool(sentences, pa.record_batch(rows), numbers[by_set], order, owners[in_order])

    def _kept(self, sets: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        selection, sizes = self._selection, self._table.sizes_of(sets)
        kept = sizes > selection.ambiguous_only
        if selection.draw is not None:
            chances = selection.draw.probabilities(RowSizes(self._table.source_pairs[sets], sizes, np.ones_like(sizes)))
            kept &= _uniform(numbers, selection.seed or 0) < chances
        return kept

    def _context(self, sentences: pa.Table, owners: np.ndarray, edges: np.ndarray) -> dict[str, pa.Array]:
        manifest, max_holes = self._manifest, self._grammar.max_holes
        starts, ends = edges[0::2].T, edges[1::2].T
        spans = np.stack([np.maximum(starts, 0), ends - starts], axis=2)[:, : 1 + max_holes]
        facts = manifest.annotations, max_holes, function_words(manifest)[0]
        columns = context_columns(as_pairs(sentences), owners, spans, *facts, only=self._of_example, dictionaries=True)
        columns["sentence"] = pa.array(sentences["sentence"].to_numpy()[owners])
        if self._grammar.string_to_tree:
            starts, ends = starts[:, 1 + max_holes :], ends[:, 1 + max_holes :]
            later = starts >= 0
            columns["later_holes"] = later_holes(len(owners), later.nonzero()[0], starts[later], ends[later])
        return columns

    def _empty(self, sentences: pa.Table) -> SentencePool:
        schema = self._manifest.schema
        of_candidate, of_example = (schema.field(name).type.value_type for name in ("candidates", "examples"))
        fields = [
            *map(schema.field, self._of_row),
            ("candidates", pa.list_(pa.struct([*map(of_candidate.field, self._of_candidate), ("links", pa.string())]))),
            ("examples", pa.list_(pa.struct(map(of_example.field, self._of_example)))),
        ]
        none = np.zeros(0, np.int32)
        return SentencePool(sentences, pa.RecordBatch.from_pylist([], pa.schema(fields)), none.astype("i8"), none, none)


def _chosen_sentences(groups: Sequence[RowGroup], selection: Selection) -> Iterator[pa.Table]:
    """The selection's part, a few thousand at a time. With a seed, some row groups are shuffled together."""
    chance = np.random.default_rng([selection.seed or 0, *selection.part])
    listed = list(shares(groups, selection))
    together = SENTENCES_PER_GROUP if selection.seed is None else SHUFFLED_SENTENCES
    held: list[pa.RecordBatch] = []
    for number, share in enumerate(listed, 1):
        held.append(read_row_group(share.group).slice(share.wanted.start, len(share.wanted)))
        if number == len(listed) or sum(map(len, held)) >= together:
            sentences = pa.table(pa.concat_batches(held))
            held.clear()
            order = np.arange(len(sentences)) if selection.seed is None else chance.permutation(len(sentences))
            for start in range(0, len(order), SENTENCES_PER_GROUP):
                yield sentences.take(order[start : start + SENTENCES_PER_GROUP])


def _joined(held: list[_Hits], first_row: int) -> _Hits | None:
    """Empties `held`."""
    if not held:
        return None
    rows, rules, edges, labels = zip(*held, strict=True)
    held.clear()
    most = max(map(len, edges))
    wide = [np.pad(some, ((0, most - len(some)), (0, 0)), constant_values=-1) for some in edges]
    names = None if labels[0] is None else pa.concat_arrays(labels)
    return _Hits(np.concatenate(rows) - np.int16(first_row), np.concatenate(rules), np.hstack(wide), names)


def _run_starts(*keys: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(keys[0]), np.bool_)
    starts[:1] = True
    for key in keys:
        starts[1:] |= key[1:] != key[:-1]
    return starts


def _ranks(rules: np.ndarray, firsts: np.ndarray, counts: np.ndarray, first_rules: np.ndarray) -> pa.ListArray:
    """Stretches of `rules`, each counted from the first rule of its set."""
    ranks = rules[ranges(firsts, counts)] - np.repeat(first_rules, counts)
    return pa.ListArray.from_arrays(offsets_of(counts), ranks.astype(np.int32))


def _given_in_sentence(table: HeldTable, given: np.ndarray, sets: np.ndarray, rows: np.ndarray) -> pa.ListArray:
    """For each example, the candidates that its sentence gave anywhere. `given` has `rule << 16 | row`, ascending."""
    rules = given >> 16
    keys = table.sets_of(rules) << 16 | given & 0xFFFF
    order = np.argsort(keys)
    keys, wanted = keys[order], sets << 16 | rows
    firsts = np.searchsorted(keys, wanted)
    return _ranks(rules[order], firsts, np.searchsorted(keys, wanted, "right") - firsts, table.offsets[sets])


def _lists(offsets: np.ndarray, columns: dict[str, pa.Array], names: Sequence[str]) -> pa.ListArray:
    return pa.ListArray.from_arrays(offsets, pa.StructArray.from_arrays([columns[name] for name in names], names))


def _uniform(numbers: np.ndarray, seed: int) -> np.ndarray:
    """A number in [0, 1) for each example, whichever part or batch it comes in (SplitMix64)."""
    state = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray((state >> np.uint64(11)) / 2**53)
