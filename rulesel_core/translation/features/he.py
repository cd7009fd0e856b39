"""The two features of He et al. (2008, section 3.2): ln P_rs, and ln P_rsn, which counts ambiguous source sides."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.pairs import TOKEN_LIMIT
from rulesel_core.features.featurise import featurise
from rulesel_core.features.systems import System
from rulesel_core.features.vocabulary import Vocabulary, crossed
from rulesel_core.model.model import load_model, probabilities
from rulesel_core.scoring.scorer import dataset_of
from rulesel_core.translation.decoder.feature import Feature, Values
from rulesel_core.translation.decoder.forest import Forest
from rulesel_core.translation.decoder.rules import Rules, StoredTable
from rulesel_core.translation.features.he_kernel import TargetContext
from rulesel_core.translation.features.selection import LOWEST_PROBABILITY


class LexicalizedSelection(Feature):
    """As in the paper, the source-side features give a score that is known before the search and orders its rules.

    The target-side features then correct it, for each choice of hypotheses in the holes.
    """

    def __init__(self, table: StoredTable, model: str, name: str = "he") -> None:
        self._model, self._name = load_model(model), name
        system = self._model.system
        if system.binary:
            raise UsageError(f"The feature he cannot use {model}, which is {system.name}. Train with --system He2008.")
        dataset_of(self._model, model, table.url)
        self.weights = {name: 0.2, f"{name}_ambiguous": 0.0}
        self.identity = self._model.card.training_id
        self.annotations = sorted({template.needs for template in system.at_level("context") if template.needs})

    def rule_values(self, rules: Rules) -> Mapping[str, np.ndarray]:
        ambiguous = np.diff(rules.all_offsets) > 1
        return {f"{self._name}_ambiguous": np.repeat(ambiguous, np.diff(rules.offsets)).astype(np.float32)}

    def values(self, forest: Forest) -> Values:
        system, weights, rules = self._model.system, self._model.weights, forest.rules
        features = featurise(forest.matches.rows, system.source_only())
        shares = np.maximum(probabilities(features, weights), np.float32(LOWEST_PROBABILITY))
        dense = {self._name: np.log(forest.kept(shares))}
        if not system.sees_reference:
            return Values(dense)
        own = (
            shares,
            forest.first_candidate,
            features.candidate_offsets[features.example_rows],
            features.target.offsets,
            features.vocabulary.hashes[features.target.values],
        )
        shared = rules.cached(self, lambda: (_ranks(rules), *_keys(system, rules)))
        context = TargetContext(self._name, weights, *own, *shared)
        return Values(dense, stateful=context, stateful_bytes=sum(array.nbytes for array in own))


def _ranks(rules: Rules) -> np.ndarray:
    """Of each rule among all candidates of its source side."""
    return np.asarray(rules.row_in_all - np.repeat(rules.all_offsets[:-1], np.diff(rules.offsets)), np.int32)


def _keys(system: System, rules: Rules) -> list[np.ndarray]:
    """For first words, last words and lengths: by hole and value. No values where the system lacks the template."""
    templates = {template.name: template for template in system.at_level("context")}
    words, lengths = pa.array(rules.words, pa.string()), pa.array(np.arange(TOKEN_LIMIT + 1)).cast(pa.string())
    holes, tables = rules.grammar.max_holes, []
    for name, values in (("first", words), ("last", words), ("length", lengths)):
        vocabulary = Vocabulary(system)
        for hole in range(1, holes + 1):
            if template := templates.get(f"hole{hole}_target_{name}"):
                vocabulary.add(template, values)
        tables.append(crossed(vocabulary.hashes, np.zeros(1, np.uint32)).reshape(holes, -1))
    return tables
