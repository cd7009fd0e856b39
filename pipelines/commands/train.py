"""`rulesel train`."""

from typing import Any

from pipelines.commands.command import Command
from pipelines.workflows.calling import Result
from pipelines.workflows.train import train

_ENDINGS = {
    "passes": "",
    "dev accuracy": " Training stopped when dev accuracy no longer rose.",
    "time": " The time was up; the same command trains it further.",
}


def _show(model: Result, given: Any) -> None:
    accuracy = "" if model["dev_accuracy"] is None else f", dev accuracy {model['dev_accuracy']:.2%}"
    ending = _ENDINGS[model["ended_by"]]
    print(f"Wrote {given.out}: {model['system']} after {model['passes']:.2f} passes{accuracy}.{ending}")


COMMAND = Command(
    train,
    _show,
    examples=["dataset --out model --learner softmax"],
    common="out learner system start passes max_hours workers overwrite",
)
