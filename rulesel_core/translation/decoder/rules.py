"""The rules that some sentences can use, cut to the table limit and numbered for the kernels."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base import storage
from rulesel_core.base.ragged import offsets_of, positions_in
from rulesel_core.dataset.candidate_sets import set_offsets
from rulesel_core.dataset.manifest import Manifest, shard_urls
from rulesel_core.rules.grammar import AnyGrammar, Grammar
from rulesel_core.rules.parsing import RuleIndex
from rulesel_core.rules.sides import parse_side
from rulesel_core.scoring.matching import load_matching_rules
from rulesel_core.scoring.rule_lookup import RuleLookup
from rulesel_core.translation.decoder import standard
from rulesel_core.translation.decoder.limiting import best_of_sides, estimates
from rulesel_core.translation.decoder.settings import Search
from rulesel_core.translation.language_model import LanguageModel

T = TypeVar("T")


class StoredTable(NamedTuple):
    """The dataset whose rules are decoded with."""

    url: str
    manifest: Manifest

    def rule_urls(self) -> list[str]:
        return shard_urls(storage.absolute(self.url), self.manifest, "rules")


class Numbering(dict[str, int]):
    """Gives a new name the next number."""

    def __missing__(self, name: str) -> int:
        self[name] = len(self)
        return self[name]

    def of(self, names: pa.Array, number: Callable[[str], int] | None = None) -> np.ndarray:
        coded = names.dictionary_encode()
        numbers = np.fromiter(map(number or self.__getitem__, coded.dictionary.to_pylist()), np.int32)
        return np.asarray(numbers[coded.indices.to_numpy()])


def decoding_grammar(manifest: Manifest, search: Search) -> AnyGrammar:
    """As in Moses, a hole may cover a single word, whatever extraction demanded."""
    grammar = manifest.settings.grammar
    grammar = replace(grammar, max_span=search.max_span or grammar.max_span)
    return replace(grammar, min_hole_source=1) if isinstance(grammar, Grammar) else grammar


def _symbols(sides: pa.Array, words: Numbering) -> tuple[np.ndarray, np.ndarray]:
    def number(text: str) -> int:
        (symbol,) = parse_side(text)
        return -symbol if isinstance(symbol, int) else words[symbol]

    lists = pc.split_pattern(sides, " ")
    return offsets_of(pc.list_value_length(lists).to_numpy()), words.of(lists.flatten(), number)


class Rules:
    """A side is a source side, with the labels of its holes if it has any. `offsets` cut `table` into sides.

    `all` and `all_offsets` are the same before the table limit, and `row_in_all` leads from one to the other.
    """

    def __init__(
        self,
        dataset: StoredTable,
        pairs: pa.Table,
        columns: Sequence[str],
        model: LanguageModel,
        search: Search,
        words: Numbering,
        workers: int,
        lookup: RuleLookup | None = None,
    ) -> None:
        self.manifest, self.grammar = dataset.manifest, decoding_grammar(dataset.manifest, search)
        self._cache: dict[Hashable, Any] = {}
        self._lock = threading.RLock()
        if lookup:
            self.all = lookup.matching(pairs)
        else:
            self.all = load_matching_rules(dataset.rule_urls(), pairs, self.grammar, workers, columns)
        self.all_offsets = set_offsets(self.all)

        self._numbering = words
        words.of(pairs["source"].combine_chunks().flatten())
        sources = _symbols(self.all["source"].take(self.all_offsets[:-1]), words)
        offsets, symbols = _symbols(self.all["target"], words)
        self.words = list(words)
        self.model_words = model.ids(self.words)

        # The limits go by the default weights, so that tuning and translation see the same rules.
        estimated = estimates(model.queries, self.model_words, offsets, symbols)
        scores = estimated * np.float64(standard.WEIGHTS["language_model"] * math.log(10))
        for name, values in standard.rule_values(self.all, offsets, symbols):
            scores += standard.WEIGHTS[name] * values
        self.row_in_all = np.flatnonzero(best_of_sides(scores, self.all_offsets, search.table_limit))
        self.table = self.all.take(self.row_in_all)
        self.offsets = np.searchsorted(self.row_in_all, self.all_offsets).astype(np.int32)
        self.estimates = estimated[self.row_in_all]
        offsets, positions = positions_in(offsets, self.row_in_all)
        self.symbol_offsets, self.symbols = offsets.astype(np.int32), symbols[positions]
        self.index = self._index(*sources)
        self.index.limit_places(scores[self.row_in_all], standard.WEIGHTS["unknown_words"], search.place_limit)

    def _index(self, source_offsets: np.ndarray, sources: np.ndarray) -> RuleIndex:
        names = Numbering()
        holes, labels, unknown = np.zeros(1, np.int32), np.zeros(len(self.table), np.int32), [0]
        if self.grammar.labelled:
            listed = self.table["hole_labels"].take(self.offsets[:-1])
            holes = names.of(pc.split_pattern(listed.filter(pc.not_equal(listed, "")), " ").flatten())
            labels = names.of(self.table["label"])
            unknown = [names[label] for label in self.manifest.unknown_word_labels()]
        sources[sources < 0] = ~holes
        targets = labels, self.symbol_offsets, self.symbols, np.array(unknown, np.int32)
        sizes = max(len(names), 1), len(self.words), self.grammar.max_span
        return RuleIndex(source_offsets, sources, self.offsets, *targets, *sizes, 1)

    def numbers_of(self, words: pa.Array) -> np.ndarray:
        """Of words of the sentences that these rules were loaded for."""
        return self._numbering.of(words)

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something once for these rules, whichever thread asks first."""
        with self._lock:
            if key not in self._cache:
                self._cache[key] = compute()
            result: T = self._cache[key]
            return result
