"""A rule selection model as a log-linear feature (Braune et al. 2016, section 3)."""

from typing import TYPE_CHECKING

import numpy as np

from rulesel_core.decoder.feature import Feature, Table, Values
from rulesel_core.model import load_model
from rulesel_core.scoring.ranking import ranker
from rulesel_core.scoring.scorer import dataset_of

if TYPE_CHECKING:
    from rulesel_core.decoder.forest import Forest

LOWEST_PROBABILITY = 1e-30


class Selection(Feature):
    """ln P(target side | source side, context), normalised over all candidates as `rulesel score` prints it."""

    def __init__(self, table: Table, model: str, name: str = "selection") -> None:
        loaded = load_model(model)
        dataset_of(loaded, model, table.url)
        self._model, self._name = ranker(loaded, table.manifest, table.url), name
        self.weights = {name: 0.2}
        self.identity = self._model.card.training_id
        needs = {template.needs for template in self._model.system.at_level("context")}
        self.annotations = sorted(needs & {"factors", "trees"})  # type: ignore[arg-type]

    def values(self, forest: "Forest") -> Values:
        probabilities = forest.kept(self._model.probabilities(forest.matches.rows))
        return Values(dense={self._name: np.log(np.maximum(probabilities, LOWEST_PROBABILITY))})
