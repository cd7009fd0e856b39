"""The softmax learner: threads that update one table of weights without locks."""

from dataclasses import dataclass

import numpy as np

from rulesel_core.features.featurise import Features
from rulesel_core.features.view import FeatureView
from rulesel_core.model.card import Recipe
from rulesel_core.model.learner import Round, Watch, Weights, deal, in_parallel, shuffled_runs
from rulesel_core.model.softmax_kernel import SoftmaxKernel

MINIBATCH = (16, 256)  # the fewest and the most examples of one row
INERTIA = 1.0
"""Added to the squared gradients, so that a feature seen once takes a small step."""


@dataclass(frozen=True)
class SoftmaxLearner:
    recipe: Recipe
    workers: int
    scratch: str | None = None  # it needs none
    run_parts: None = None  # and runs on one machine

    def initial_weights(self) -> Weights:
        return Weights.zeros(self.recipe.bits)

    def learn(self, weights: Weights, work: Round, watch: Watch) -> None:
        parts = deal(work.groups, self.workers, self.recipe.draw)
        minibatch = MINIBATCH[0] if self.recipe.system.paper else _minibatch(work)

        def prepare(features: Features) -> tuple[FeatureView, np.ndarray | None]:
            return FeatureView(features), features.pruned

        def learn_some(worker: int) -> None:
            kernel, seed = SoftmaxKernel(weights.table), (*work.seed, worker)
            runs = shuffled_runs(parts[worker], self.recipe, seed, prepare, together=minibatch, candidates=30_000)
            for (view, pruned), examples, candidates in runs:
                kernel.learn(view, examples, work.learning_rate, INERTIA, self.recipe.system.binary, pruned)
                watch.advance(candidates)
                if watch.over:
                    return

        in_parallel(learn_some, range(len(parts)), watch)

    def extra_files(self, values: np.ndarray) -> dict[str, bytes]:
        return {}


def _minibatch(work: Round) -> int:
    """Each one looks up its row's weights anew, so large ones are faster. A small dataset needs more steps."""
    return int(np.clip(sum(group.examples for group in work.groups) // 4096, *MINIBATCH))
