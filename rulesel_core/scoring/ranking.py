"""A model together with its dataset. For `Cui2010` that adds the two sub-models that are counted, not trained."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from rulesel_core.base.errors import UsageError
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.reader import RowGroup, group_sizes, row_groups
from rulesel_core.features.featurise import columns_read
from rulesel_core.model.model import Model, normalised
from rulesel_core.scoring.evaluation import Outcomes, log_of, model_outcomes, outcomes_of
from rulesel_core.scoring.joint import JointModel
from rulesel_core.scoring.words import judge_words


@dataclass(frozen=True, eq=False)
class _JointRanker(Model):
    joint: JointModel = field(kw_only=True)

    def scores(self, rows: pa.RecordBatch) -> dict[str, np.ndarray]:
        parts = self.joint.scores(rows).columns()
        return {"probability": normalised(parts["joint"], group_sizes(rows)), **parts}

    def probabilities(self, rows: pa.RecordBatch, *, leave_one_out: bool = False) -> np.ndarray:
        return self.scores(rows)["probability"]


def ranker(model: Model, manifest: Manifest, dataset: str) -> Model:
    """The model as it ranks this dataset's candidates. One that does not fit the dataset is refused."""
    model.check_fits(manifest, dataset)
    if model.source_model is None:
        return model
    return _JointRanker(model.card, model.weights, model.source_model, joint=JointModel(model, dataset, manifest))


def refuse_words(model: Model, url: str) -> None:
    if model.system.of_words:
        raise UsageError(
            f"{url} is a model of words, and gives rules no probabilities. "
            "Give a model of another system, or use this one with `rulesel inspect` or `rulesel tune --model`."
        )


def outcomes_on(model: Model, dataset: str, manifest: Manifest, split: str, workers: int) -> Outcomes:
    """Of a `ranker`, on its own kind of examples."""
    if model.system.of_words:
        return judge_words(model, dataset, manifest, split)
    return model_outcomes(model, row_groups(dataset, manifest, split), workers)


def sub_model_accuracies(model: Model, groups: Sequence[RowGroup], workers: int) -> dict[str, float | None]:
    """Of a `Cui2010` ranker's target models. Its source models give all candidates of an example the same score."""

    def accuracy(name: str) -> float | None:
        columns = columns_read(model.system)
        ranks = outcomes_of(lambda rows, _: log_of(model.scores(rows)[name]), groups, workers, columns).rank
        return float((ranks == 1).mean()) if len(ranks) else None

    return {name: accuracy(name) for name in ("cftm", "cbtm")}
