"""A model, or any trainer's predictions, beside the most-frequent baseline."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from pipelines.workflows.calling import workflow
from pipelines.workflows.rankers import OwnModels
from pipelines.workflows.settings import OptionalPath, Parallel, PathOrRanker, setting
from rulesel_core.base import storage
from rulesel_core.base.descriptions import part_of_run
from rulesel_core.base.errors import UsageError
from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import MANIFEST, read_manifest
from rulesel_core.dataset.reader import row_groups
from rulesel_core.model import load_model
from rulesel_core.model.card import CARD
from rulesel_core.scoring.evaluation import compare_systems, model_outcomes, summarise
from rulesel_core.scoring.predictions import KINDS, prediction_outcomes
from rulesel_core.scoring.ranking import outcomes_on, ranker, refuse_words, sub_model_accuracies
from rulesel_core.scoring.scorer import dataset_of
from rulesel_core.scoring.user_ranker import UserRanker


@dataclass
class EvaluateSettings(OwnModels, Parallel):
    model: PathOrRanker = setting(
        "a model, or the folder of a run; leave it out to judge a ranker or predictions alone"
    )
    dataset: OptionalPath = setting("the examples to judge it on (default: the model's dataset)", of_run="dataset")
    _: KW_ONLY
    split: str = setting("the held-out examples", "dev", choices=("dev", "test"))
    predictions: OptionalPath = setting(
        "another trainer's output: a number for each candidate in the order of `rulesel export`, VW's raw "
        "predictions, or a .parquet file with the columns example, candidate and score",
        metavar="FILE",
    )
    prediction_kind: str | None = setting("what the numbers are (default: score; higher is better)", choices=KINDS)


@workflow(EvaluateSettings)
def evaluate(given: EvaluateSettings) -> dict[str, Any]:
    """Measure the "accuracy" of a model, and the "most_frequent_accuracy", on a split's ambiguous examples.

    `model` may be a `Ranker`. With `predictions` the figures are theirs, and a single folder is the dataset. With a
    model and either `predictions` or `ranker`, "against_model" compares the two.
    """
    model, dataset = given.model, given.dataset
    if given.prediction_kind and given.predictions is None:
        raise UsageError("--prediction-kind describes --predictions. Add that, or leave it out.")
    if given.ranker and given.predictions:
        raise UsageError("--ranker and --predictions do not go together. Leave one of them out.")
    if given.ranker and model and not dataset and not storage.exists(storage.join(part_of_run(model, "model"), CARD)):
        dataset, model = part_of_run(model, "dataset"), None
    if model and not dataset and (given.predictions or storage.exists(storage.join(model, MANIFEST))):
        dataset, model = part_of_run(model, "dataset"), None
    if not model and not (dataset and (given.predictions or given.ranker)):
        raise UsageError(
            "Give a MODEL and a DATASET, the folder of a run, or a DATASET and --predictions FILE or --ranker."
        )
    model = model and part_of_run(model, "model")
    own = given.only_ranker() if given.ranker else None
    return measure(model, dataset, given.split, given.cores, given.predictions, given.prediction_kind, own)


def measure(
    model: str | None,
    dataset: str | None,
    split: str,
    workers: int,
    predictions: str | None = None,
    kind: str | None = None,
    own: UserRanker | None = None,
) -> dict[str, Any]:
    loaded = load_model(model) if model else None
    if not dataset:
        assert loaded is not None and model is not None
        dataset = dataset_of(loaded, model, None)[0]
    manifest = read_manifest(dataset)
    if loaded is not None:
        loaded = ranker(loaded, manifest, dataset)
        if loaded.card.table_id != manifest.table_id:
            say(f"Note: the model was trained with another rule table than that of {dataset}.")
    groups = row_groups(dataset, manifest, split)
    if predictions is None and own is None:
        assert loaded is not None
        names = {"system": loaded.system.name, "learner": loaded.card.recipe.learner, "split": split}
        result = {**names, **summarise(outcomes_on(loaded, dataset, manifest, split, workers))}
        if loaded.source_model:
            result["sub_models"] = sub_model_accuracies(loaded, groups, workers)
        return result | {"sees_reference": loaded.system.sees_reference}
    if loaded is not None:
        refuse_words(loaded, str(model))
    if own is not None:
        outcomes = own.outcomes(dataset, manifest, split)
    else:
        outcomes = prediction_outcomes(str(predictions), kind, groups, workers)
    result = {
        "system": own.short_name if own else "predictions",
        "learner": None,
        "split": split,
        **summarise(outcomes),
    }
    if loaded is not None:
        result["against_model"] = compare_systems(outcomes, model_outcomes(loaded, groups, workers))
    return result
