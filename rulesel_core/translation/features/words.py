"""A `words` model as a log-linear feature. Every derivation pays for each source word once, so all compare alike."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.errors import UsageError
from rulesel_core.base.ragged import offsets_of
from rulesel_core.model import load_model
from rulesel_core.scoring.scorer import dataset_of
from rulesel_core.scoring.words import word_probabilities
from rulesel_core.translation.decoder.feature import Feature, Values
from rulesel_core.translation.decoder.forest import Forest
from rulesel_core.translation.decoder.rules import Rules, StoredTable
from rulesel_core.translation.features.words_kernel import sum_over_words
from rulesel_core.words.outcomes import OutcomeTable, flattened, joined_outcomes, owners_of

LOWEST_LOG = -12.0
UNLISTED = -4.0
"""Added to the log of `OTHER` for one of the outcomes that it stands for."""


class _RuleOutcomes(NamedTuple):
    """For each rule, the outcome that its links give each of its source words."""

    offsets: np.ndarray
    ranks: np.ndarray  # among the word's outcomes; the complement of that of `OTHER` for one that is not listed
    deleted: np.ndarray  # of each rule, the source words without a link
    inserted: np.ndarray  # and the target words


def _rule_outcomes(rules: Rules, table: OutcomeTable) -> _RuleOutcomes:
    starts, sources = flattened(pc.split_pattern(rules.table["source"], " "))
    links = rules.table["links"]
    link_starts, links = flattened(pc.split_pattern(pc.if_else(pc.equal(links, ""), None, links), " "))
    ends = pc.split_pattern(links, "-").flatten().cast(pa.int32()).to_numpy()
    rule = owners_of(link_starts)
    source, target = starts[rule] + ends[0::2], rules.symbol_offsets[rule] + ends[1::2]
    of_words = np.flatnonzero(rules.symbols[target] >= 0)
    is_word = ~pc.match_substring_regex(sources, r"^\[X,[0-9]+\]$").to_numpy(zero_copy_only=False)
    order = of_words[np.lexsort((target[of_words], source[of_words]))]
    linked = pa.array(rules.words, pa.string()).take(rules.symbols[target[order]])
    outcomes = joined_outcomes(len(sources), source[order], linked).filter(is_word)

    words = pc.replace_substring_regex(sources.filter(is_word), r"^\\(\\*\[X,[0-9]+\])$", r"\1")
    numbers, owners = table.numbers_of(words), owners_of(starts)[is_word]
    ranks = table.ranks_of(numbers, outcomes)
    ranks = np.where(ranks < 0, ~table.other_ranks[numbers], ranks)
    unlinked = rules.symbols >= 0
    unlinked[target] = False
    count = len(rules.table)
    return _RuleOutcomes(
        offsets_of(np.bincount(owners, minlength=count)),
        ranks,
        np.bincount(owners[pc.equal(outcomes, "").to_numpy(zero_copy_only=False)], minlength=count),
        np.bincount(owners_of(rules.symbol_offsets)[unlinked], minlength=count),
    )


class WordSelection(Feature):
    """The sum of ln P(outcome | word, context) over a rule's source words, and the counts of its unlinked words."""

    def __init__(self, table: StoredTable, model: str, name: str = "word_selection") -> None:
        self._model, self._name = load_model(model), name
        if not self._model.system.of_words:
            raise UsageError(f"{model} chooses rules, not words. Give it as --model, or train with --system words.")
        dataset_of(self._model, model, table.url)
        self.weights = {name: 0.2, f"{name}_deleted": 0.0, f"{name}_inserted": 0.0}
        self.identity = self._model.card.training_id

    def _outcomes(self, rules: Rules) -> _RuleOutcomes:
        return rules.cached(self, lambda: _rule_outcomes(rules, self._model.outcome_table))

    def rule_values(self, rules: Rules) -> dict[str, np.ndarray]:
        outcomes = self._outcomes(rules)
        return {f"{self._name}_deleted": outcomes.deleted, f"{self._name}_inserted": outcomes.inserted}

    def values(self, forest: Forest) -> Values:
        _, offsets, probabilities = word_probabilities(self._model, forest.pairs)
        logs = np.log(np.maximum(probabilities, np.float32(1e-30)))
        starts, outcomes = flattened(forest.pairs["source"])[0], self._outcomes(forest.rules)
        of_rules = forest.rules.offsets, outcomes.offsets, outcomes.ranks
        return Values(
            {self._name: sum_over_words(forest.places, starts, *of_rules, offsets, logs, UNLISTED, LOWEST_LOG)}
        )
