"""`rulesel evaluate`: a model, or any trainer's predictions, beside the most-frequent baseline."""

import argparse
import json
from typing import Any

from rulesel_core.base.errors import UsageError
from rulesel_core.base.machine import usable_cores
from rulesel_core.base.progress import say
from rulesel_core.dataset.manifest import read_manifest
from rulesel_core.dataset.reader import row_groups
from rulesel_core.features.systems import SEES_REFERENCE
from rulesel_core.model import load_model
from rulesel_core.scoring.evaluation import compare, model_outcomes, summarise
from rulesel_core.scoring.predictions import KINDS, prediction_outcomes
from rulesel_core.scoring.ranking import ranker, sub_model_accuracies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Otherwise argparse allows no flag between two folders when the second is optional.
    parser.parse_args = parser.parse_intermixed_args  # type: ignore[method-assign]
    parser.add_argument("model", metavar="MODEL", help="written by `rulesel train`; leave it out with --predictions")
    parser.add_argument("dataset", metavar="DATASET", nargs="?", help="written by `rulesel generate`")
    parser.add_argument("--split", choices=("dev", "test"), default="dev", help="(default: %(default)s)")
    parser.add_argument(
        "--predictions",
        metavar="FILE",
        help="another trainer's output: a number for each candidate in the order of `rulesel export`, VW's raw "
        "predictions, or a .parquet file with the columns example, candidate and score",
    )
    parser.add_argument(
        "--prediction-kind", choices=KINDS, help="what the numbers are (default: score, where higher is better)"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def evaluate(
    model: str | None, dataset: str, split: str, predictions: str | None = None, kind: str | None = None
) -> dict[str, Any]:
    """With both a model and predictions, the figures are the predictions', and `against_model` compares the two."""
    loaded, manifest = None if model is None else load_model(model), read_manifest(dataset)
    if loaded is not None:
        loaded = ranker(loaded, manifest, dataset)
        if loaded.card.table_id != manifest.table_id:
            say(f"Note: the model was trained with another rule table than that of {dataset}.")
    groups, workers = row_groups(dataset, manifest, split), usable_cores()
    if predictions is None:
        assert loaded is not None
        names = {"system": loaded.system.name, "learner": loaded.card.recipe.learner, "split": split}
        result = {**names, **summarise(model_outcomes(loaded, groups, workers))}
        if loaded.source_model:
            result["sub_models"] = sub_model_accuracies(loaded, groups, workers)
        return result | {"sees_reference": loaded.system.sees_reference}
    outcomes = prediction_outcomes(predictions, kind, groups, workers)
    result = {"system": "predictions", "learner": None, "split": split, **summarise(outcomes)}
    if loaded is not None:
        result["against_model"] = compare(outcomes, model_outcomes(loaded, groups, workers).rank)
    return result


def _print_gain(over: str, gain: dict[str, Any]) -> None:
    print(
        f"  {100 * gain['difference']:+.2f} points over {over} (95% interval {100 * gain['low']:+.2f} to "
        f"{100 * gain['high']:+.2f}, paired bootstrap over {gain['sentences']:,} sentences)"
    )


def _print_result(result: dict[str, Any], breakdown: bool) -> None:
    if not result["ambiguous"]:
        print(f"The {result['split']} split has no ambiguous examples, so there is no accuracy.")
        return
    print(f"Accuracy on the {result['ambiguous']:,} ambiguous examples of {result['split']}")
    width = max(len(result["system"]) + 2, 14)
    for name, prefix in (("most frequent", "most_frequent_"), (result["system"], "")):
        accuracy, loss, rank = (result[prefix + key] for key in ("accuracy", "log_loss", "mean_reciprocal_rank"))
        print(f"  {name:<{width}}{accuracy:>8.2%}   log-loss {loss:.3f}   mean reciprocal rank {rank:.3f}")
    for name, accuracy in result.get("sub_models", {}).items():
        print(f"  {name.upper() + ' alone':<{width}}{accuracy:>8.2%}")
    _print_gain("most frequent", result["bootstrap"])
    if result.get("sees_reference"):
        print(f"  {SEES_REFERENCE}")
    if result.get("against_model"):
        _print_gain("the model", result["against_model"])
    for title, key in (("Kind of rule", "by_kind"), ("Candidates", "by_candidates")) if breakdown else ():
        print(f"\n  {title:<14}{'Examples':>10}{'most frequent':>16}{result['system']:>{width}}")
        for name, part in result[key].items():
            accuracies = f"{part['most_frequent_accuracy']:>16.2%}{part['accuracy']:>{width}.2%}"
            print(f"  {name:<14}{part['ambiguous']:>10,}{accuracies}")


def print_evaluation(model: str, dataset: str, split: str) -> None:
    """The headline figures alone, to close a longer job."""
    _print_result(evaluate(model, dataset, split), breakdown=False)


def run(arguments: argparse.Namespace) -> None:
    model, dataset = (arguments.model, arguments.dataset) if arguments.dataset else (None, arguments.model)
    if model is None and arguments.predictions is None:
        raise UsageError("Give a MODEL and a DATASET, or a DATASET and --predictions FILE.")
    if arguments.prediction_kind and arguments.predictions is None:
        raise UsageError("--prediction-kind describes --predictions. Add that, or leave it out.")
    result = evaluate(model, dataset, arguments.split, arguments.predictions, arguments.prediction_kind)
    if arguments.json:
        print(json.dumps(result, indent=1))
    else:
        _print_result(result, breakdown=True)
