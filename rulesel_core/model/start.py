"""Beginning with another model's weights, as for adapting it to a domain."""

from dataclasses import replace

import numpy as np
from xxhash import xxh3_64_hexdigest

from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.sentences import require_sentences
from rulesel_core.features.systems import System, declared_system
from rulesel_core.model.learner import Weights
from rulesel_core.model.model import load_model
from rulesel_core.model.recipes import Options

_INERTIA = 1.0


class Start:
    """A weight's place is a hash of its feature's name, so it mostly means the same on another dataset."""

    def __init__(self, url: str) -> None:
        self._url, self._model = url, load_model(url)
        self.digest = xxh3_64_hexdigest(self._model.weights.data)
        if self._model.source_model:
            raise UsageError(f"{self._model.system.name} rests on the counts of its own dataset. Leave --start out.")

    def settled(self, options: Options) -> Options:
        """With the model's system, learner and bits, which decide those places."""
        recipe = self._model.card.recipe
        fixed = {"system": recipe.system.name, "learner": recipe.learner, "bits": recipe.bits}
        for name, own in fixed.items():
            if str(asked := getattr(options, name)).lower() not in (
                str(own).lower(),
                str(getattr(Options, name)).lower(),
            ):
                raise UsageError(f"--{name} is {asked}, and {self._url} has {own}. With --start, leave --{name} out.")
        say(f"Starting from {self._url}, and so with its system {fixed['system']} and its learner {recipe.learner}.")
        return replace(options, system=recipe.system.name, learner=recipe.learner, bits=recipe.bits)

    def system_on(self, manifest: Manifest, dataset: str) -> System:
        system, declared = self._model.system, declared_system(self._model.system.name)
        if system.local and system.packed and manifest.table_id != self._model.card.table_id:
            raise UsageError(
                f"Softmax places the weights of {system.name} by its own dataset's candidates, so they mean nothing on "
                f"{dataset}. Leave --start out, or start from a model of --learner vw."
            )
        if system.of_words:
            require_sentences(manifest, dataset)
        if manifest.languages != self._model.card.languages:
            say(f"Note: the model is for {'-'.join(self._model.card.languages)}, and the dataset is not.")
        self._model.check_columns(manifest, dataset, "Start from a model that reads no more than the dataset has.")
        threshold = declared.threshold  # one that was chosen for the other table is chosen anew
        return replace(system, paper=declared.paper, learning_rate=declared.learning_rate, threshold=threshold)

    def fill(self, weights: Weights) -> None:
        """A model does not store AdaGrad's sums. Without any, a learned weight's first step would be a full one."""
        weights.values[:] = self._model.weights
        weights.squares[:] = np.maximum(weights.squares, _INERTIA * (self._model.weights != 0), dtype=np.float32)
