"""A rule selection model as a log-linear feature (Braune et al. 2016, section 3)."""

from typing import TYPE_CHECKING

import numpy as np

from rulesel_core.model import load_model
from rulesel_core.scoring.ranking import ranker, refuse_words
from rulesel_core.scoring.scorer import dataset_of
from rulesel_core.translation.decoder.feature import Feature, Values, is_true
from rulesel_core.translation.decoder.rules import StoredTable

if TYPE_CHECKING:
    from rulesel_core.translation.decoder.forest import Forest

LOWEST_PROBABILITY = 1e-30


def has_familiar_holes(forest: "Forest") -> np.ndarray:
    """For each application, whether it has holes and all are as long as extraction demands."""
    starts, ends = forest.places[:, 4::2], forest.places[:, 5::2]
    long_enough = ends - starts >= forest.rules.manifest.settings.grammar.min_hole_source
    return np.asarray(((starts >= 0).any(axis=1) & ((starts < 0) | long_enough).all(axis=1))[forest.application_place])


class RuleSelection(Feature):
    """ln P(target side | source side, context), normalised over all candidates as `rulesel score` prints it.

    A second value repeats it for rules whose holes are as long as extraction demands, so that tuning can trust the
    model more there. The decoder also allows shorter holes, which the model has never seen.
    """

    def __init__(self, table: StoredTable, model: str, name: str = "selection", holes: str = "true") -> None:
        apart = is_true("holes of the feature selection", holes)
        loaded = load_model(model)
        refuse_words(loaded, model)
        dataset_of(loaded, model, table.url)
        self._model, self._name = ranker(loaded, table.manifest, table.url), name
        self.weights = {name: 0.2} | ({f"{name}_holes": 0.0} if apart else {})
        self.identity = self._model.card.training_id
        needs = {template.needs for template in self._model.system.at_level("context")}
        self.annotations = sorted(needs & {"factors", "trees"})  # type: ignore[arg-type]

    def values(self, forest: "Forest") -> Values:
        probabilities = forest.kept(self._model.probabilities(forest.matches.rows))
        logs = np.log(np.maximum(probabilities, LOWEST_PROBABILITY))
        dense = {self._name: logs, f"{self._name}_holes": logs * has_familiar_holes(forest)}
        return Values({name: dense[name] for name in self.weights})
