"""`rulesel evaluate`: a model, or any trainer's predictions, beside the most-frequent baseline."""

from typing import Any

from pipelines.commands.command import Command
from pipelines.workflows.evaluate import evaluate
from rulesel_core.features.systems import SEES_REFERENCE


def _print_gain(over: str, gain: dict[str, Any]) -> None:
    print(
        f"  {100 * gain['difference']:+.2f} points over {over} (95% interval {100 * gain['low']:+.2f} to "
        f"{100 * gain['high']:+.2f}, paired bootstrap over {gain['sentences']:,} sentences)"
    )


def print_evaluation(result: dict[str, Any], breakdown: bool) -> None:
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


COMMAND = Command(
    evaluate,
    lambda result, _: print_evaluation(result, breakdown=True),
    examples=[
        "model dataset --split test",
        "demo",
        "dataset --predictions predictions.txt",
        "dataset --ranker mine:Ranker",
    ],
)
