"""Attaches the negatives: one bucket's examples, in rows beside all candidates of their set."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.ragged import offsets_of, ranges
from rulesel_core.dataset.candidate_sets import candidates_of
from rulesel_core.generation.ghkm.rule_table import sides_and_labels
from rulesel_core.generation.ghkm.shuffling import firsts, grouped, run_starts, scrambled, source_half
from rulesel_core.generation.rows import cut_rows
from rulesel_core.rules.ghkm.extraction import joined


class GhkmCandidates:
    """The candidate sets of one bucket, from the rules that `score_rules` sent."""

    def __init__(self, rules: pa.RecordBatch, labelled: bool) -> None:
        self.keys = joined([rules["source_key"], rules["target_key"]], b"\t")
        self.set_of_rule = grouped(rules["source_key"])
        self.firsts, self.sizes = firsts(self.set_of_rule), np.bincount(self.set_of_rule)
        self.hashes = source_half(rules)[self.firsts]
        self.alphabetical = pc.rank(rules["source_key"].take(self.firsts)).to_numpy()
        columns = sides_and_labels(rules) | {name: rules[name] for name in ("links", "count", "pairs", "source_pairs")}
        columns["p_target_given_source"] = rules["count"].to_numpy() / rules["source_count"].to_numpy()
        self.of_sets = {name: columns[name].take(self.firsts) for name in ("source", "hole_labels", "source_pairs")}
        if not labelled:
            del columns["hole_labels"], columns["label"]
        self.values = candidates_of(pa.record_batch(columns), offsets_of(self.sizes))


class GhkmRows:
    """The rows of one split. Their order is pseudo-random, so that any row group is a fair sample.

    For each row: `sets`, `first_examples` and `sizes`. For each example: one of its `hits`, `correct` and `elsewhere`.
    """

    def __init__(self, candidates: GhkmCandidates, hits: pa.RecordBatch, training: bool) -> None:
        rule = pc.index_in(hits["rule"], candidates.keys).fill_null(-1).to_numpy()
        found = np.flatnonzero(rule >= 0)  # the others are the Bloom filter's false alarms
        sets = candidates.set_of_rule[rule[found]]
        keys = {
            "group": sets << 32 | hits["part"].to_numpy()[found],
            "sentence": hits["sentence"].take(found),
            "place": hits["place"].take(found),
            "later_holes": hits["later_holes"].take(found).fill_null(""),
            "rank": (rule[found] - candidates.firsts[sets]).astype(np.int32),
        }
        table = pa.record_batch(keys)
        order = pc.sort_indices(table, [(name, "ascending") for name in keys]).to_numpy()
        table = table.take(order)
        group, rank = table["group"].to_numpy(), table["rank"].to_numpy()
        new_sentence = run_starts(group, table["sentence"].to_numpy())
        new_example = new_sentence.copy()
        for name in ("place", "later_holes"):
            new_example[1:] |= pc.not_equal(table[name][1:], table[name][:-1]).to_numpy(zero_copy_only=False)

        first = np.flatnonzero(new_example)
        distinct = new_example | run_starts(rank)
        example, sentence = (np.cumsum(new)[distinct] - 1 for new in (new_example, new_sentence))
        self.hits = found[order[first]]
        self.correct = _lists(example, rank[distinct], len(first))
        self.elsewhere = (
            _elsewhere(example, sentence, rank[distinct]) if training else _lists(first[:0], rank[:0], len(first))
        )
        self._order_rows(candidates, group[first])

        sizes = candidates.sizes[group[first] >> 32]
        self.counts = {
            "examples": len(first),
            "ambiguous": int(np.count_nonzero(sizes > 1)),
            "cost0": len(example),
            "cost1": int(sizes.sum()) - len(example),
            "most_frequent_correct": int(np.count_nonzero((sizes > 1) & (rank[first] == 0))),
        }

    def _order_rows(self, candidates: GhkmCandidates, group: np.ndarray) -> None:
        first = np.flatnonzero(run_starts(group))
        rows = cut_rows(np.diff(first, append=len(group)))
        starts = first[rows.sets] + rows.earlier
        sets, parts = group[starts] >> 32, group[starts] & 0xFFFFFFFF
        lots = scrambled(scrambled(candidates.hashes[sets] << 24 ^ parts) + rows.earlier)
        order = np.lexsort((candidates.alphabetical[sets], lots))
        self.sets, self.first_examples, self.sizes = sets[order], starts[order], rows.sizes[order]


def _lists(owners: np.ndarray, values: np.ndarray, count: int) -> pa.ListArray:
    return pa.ListArray.from_arrays(offsets_of(np.bincount(owners, minlength=count)), values.astype(np.int32))


def _elsewhere(example: np.ndarray, sentence: np.ndarray, rank: np.ndarray) -> pa.ListArray:
    """For each example, the other candidates that its sentence gave. The arguments list all that are correct."""
    of_example = sentence[run_starts(example)]
    given = np.sort(sentence << 32 | rank)
    given = given[run_starts(given)]
    sizes = np.bincount(given >> 32)
    owners = np.repeat(np.arange(len(of_example)), sizes[of_example])
    ranks = given[ranges((np.cumsum(sizes) - sizes)[of_example], sizes[of_example])] & 0xFFFFFFFF
    other = np.ones(len(owners), bool)
    other[np.searchsorted(owners << 32 | ranks, example << 32 | rank)] = False
    return _lists(owners[other], ranks[other], len(of_example))
