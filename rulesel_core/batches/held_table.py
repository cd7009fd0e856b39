"""The whole rule table in memory, in little more room than its text takes."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.progress import Progress
from rulesel_core.base.ragged import offsets_of, ranges
from rulesel_core.batches.rule_numbers import RuleNumbers, padded
from rulesel_core.dataset.candidate_sets import aligned_fields, most_frequent_of, set_offsets
from rulesel_core.dataset.manifest import Manifest, shard_urls
from rulesel_core.dataset.reader import naming_damage, rule_batches

_READ = ("source", "target", "links", "count", "p_target_given_source", "pairs", "source_pairs")
_KEYS = {"source_key": ("source", "hole_labels"), "target_key": ("target", "label")}
_ALIGNED = ("aligned_terminals", "aligned_holes", "labelled_target")
_ALIGNED_AT_ONCE = 50_000  # rules; the work takes several times their room


class _Shard(NamedTuple):
    sets: pa.Array  # the key of each candidate set
    rules: pa.RecordBatch


class HeldTable:
    """Rules and candidate sets are numbered through all shards. Keys are those of `rules/occurrences.py`."""

    def __init__(self, dataset: str, manifest: Manifest) -> None:
        self._grammar = manifest.settings.grammar
        self._lookup = RuleNumbers(manifest.rules)
        self._shards: list[_Shard] = []
        sizes, source_pairs = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)]
        names = [*_READ, *(("hole_labels", "label") if self._grammar.labelled else ())]
        with Progress("Loading the rule table", manifest.rules, "rules", minor=True) as progress:
            for url in shard_urls(dataset, manifest, "rules"):
                if batches := list(rule_batches([url], names)):
                    with naming_damage(url):
                        rules = pa.concat_batches(batches)
                        offsets = set_offsets(rules)
                        self._add(rules, offsets)
                    sizes.append(np.diff(offsets))
                    source_pairs.append(rules["source_pairs"].to_numpy()[offsets[:-1]])
                    progress.advance(len(rules))
        self.offsets = offsets_of(np.concatenate(sizes))
        """Each set's first rule."""
        self.source_pairs = np.concatenate(source_pairs)
        self._first_sets = offsets_of(np.array([len(shard.sets) for shard in self._shards], np.int64))

    def _add(self, rules: pa.RecordBatch, offsets: np.ndarray) -> None:
        sets, targets = self._keys(rules, "source_key").take(offsets[:-1]), self._keys(rules, "target_key")
        columns = {
            "target_key": padded(targets),
            "links": rules["links"].dictionary_encode(),
            "most_frequent": most_frequent_of(rules["count"].to_numpy(), offsets),
            "p_target_given_source": rules["p_target_given_source"].cast(pa.float32(), safe=False),
            "pairs": rules["pairs"].to_numpy().copy(),
        }
        self._shards.append(shard := _Shard(padded(sets), pa.record_batch(columns)))
        owners = np.repeat(np.arange(len(sets), dtype=np.int32), np.diff(offsets))
        self._lookup.add(shard.sets, columns["target_key"], owners)

    def _keys(self, rules: pa.RecordBatch, key: str) -> pa.Array:
        side, labels = _KEYS[key]
        if not self._grammar.string_to_tree:
            return rules[side]
        return pc.binary_join_element_wise(rules[side], rules[labels] if self._grammar.labelled else "", "\t")

    def _from_keys(self, keys: pa.Array, key: str) -> dict[str, pa.Array]:
        if not self._grammar.string_to_tree:
            return {_KEYS[key][0]: keys}
        halves = pc.split_pattern(keys, "\t")
        return {name: pc.list_element(halves, at) for at, name in enumerate(_KEYS[key][: 1 + self._grammar.labelled])}

    def find(self, occurrences: pa.RecordBatch) -> np.ndarray:
        """The rule of each, or -1."""
        return self._lookup.find(occurrences["source_key"], occurrences["target_key"])

    def sets_of(self, rules: np.ndarray) -> np.ndarray:
        """Quick if they ascend."""
        return np.searchsorted(self.offsets, rules, "right") - 1

    def sizes_of(self, sets: np.ndarray) -> np.ndarray:
        return np.asarray(self.offsets[sets + 1] - self.offsets[sets])

    def columns(self, sets: np.ndarray, wanted: Collection[str]) -> tuple[dict[str, pa.Array], dict[str, pa.Array]]:
        """The columns of one or more ascending sets, and those of their candidates, of which some are `wanted`."""
        keys, parts, links = [], [], []
        cuts = np.searchsorted(sets, self._first_sets)
        for number in np.flatnonzero(np.diff(cuts)).tolist():
            shard, first, own = self._shards[number], self._first_sets[number], sets[cuts[number] : cuts[number + 1]]
            keys.append(shard.sets.take(own - first))
            rules = shard.rules.take(ranges(self.offsets[own] - self.offsets[first], self.sizes_of(own)))
            links.append(rules["links"].dictionary_decode())
            parts.append(rules.drop_columns("links"))
        rules = pa.concat_batches(parts)
        of_sets = self._from_keys(pa.concat_arrays(keys), "source_key")
        of_rules = dict(zip(rules.schema.names, rules.columns, strict=True))
        of_rules |= {"links": pa.concat_arrays(links), **self._from_keys(of_rules.pop("target_key"), "target_key")}
        if any(name in wanted for name in _ALIGNED):
            owners = np.repeat(np.arange(len(sets)), self.sizes_of(sets))
            whole = pa.table(of_rules | {name: column.take(owners) for name, column in of_sets.items()})
            aligned = list(map(aligned_fields, whole.to_batches(_ALIGNED_AT_ONCE)))
            of_rules |= {name: pa.concat_arrays([some[name] for some in aligned]) for name in aligned[0]}
        return of_sets | {"source_pairs": pa.array(self.source_pairs[sets])}, of_rules
