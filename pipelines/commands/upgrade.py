"""`rulesel upgrade`."""

from pipelines.commands.command import Command
from pipelines.workflows.upgrade import upgrade

COMMAND = Command(
    upgrade,
    lambda dataset, given: print(f"{given.dataset} holds the sentences of {' and '.join(dataset.splits)}."),
    as_json=lambda dataset: dataset.stats(),
    examples=["dataset --train corpus/train --dev corpus/dev"],
    common="train dev test langs",
)
