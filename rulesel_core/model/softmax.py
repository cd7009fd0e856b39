"""The softmax learner: threads that update one table of weights without locks."""

from dataclasses import dataclass

import numpy as np

from rulesel_core.features.featurise import Features
from rulesel_core.features.view import FeatureView
from rulesel_core.model.card import Recipe
from rulesel_core.model.learner import Round, Watch, Weights, deal, in_parallel, lessons
from rulesel_core.model.softmax_kernel import Visitor

EXAMPLES_PER_VISIT = 16
INERTIA = 1.0
"""Added to the squared gradients, so that a feature seen once takes a small step."""


@dataclass(frozen=True)
class SoftmaxLearner:
    recipe: Recipe
    workers: int

    def learn(self, weights: Weights, work: Round, watch: Watch) -> None:
        parts = deal(work.groups, self.workers)

        def prepare(features: Features) -> Visitor:
            return Visitor(FeatureView(features), weights.values, features.binary, features.pruned)

        def learn_some(worker: int) -> None:
            random = np.random.default_rng([*work.seed, worker])
            runs = lessons(
                parts[worker], self.recipe.system, random, prepare, visit=EXAMPLES_PER_VISIT, candidates=30_000
            )
            for visitor, examples, candidates in runs:
                visitor.learn(examples, weights.squares, work.learning_rate, INERTIA)
                watch.advance(candidates)
                if watch.over:
                    return

        in_parallel(learn_some, range(len(parts)), watch)

    def extra_files(self, values: np.ndarray) -> dict[str, bytes]:
        return {}
