"""`rulesel run`."""

from typing import Any

from pipelines.commands.command import Command
from pipelines.commands.evaluate import print_evaluation
from pipelines.commands.stats import print_stats
from pipelines.workflows.calling import Result
from pipelines.workflows.run import run


def print_run(result: Result, _: Any) -> None:
    print_stats(result["dataset"])
    for evaluation in result["evaluation"].values():
        print()
        print_evaluation(evaluation, breakdown=False)


COMMAND = Command(
    run,
    print_run,
    examples=[
        "--train corpus/train --dev corpus/dev --langs fr-en --out experiment",
        "--config experiment/run.toml --out again",
    ],
    common="train dev test langs out truecase grammar learner max_hours workers memory overwrite",
)
