"""`rulesel generate`."""

from pipelines.commands.command import Command
from pipelines.commands.stats import print_stats
from pipelines.workflows.generate import generate

COMMAND = Command(
    generate,
    lambda dataset, _: print_stats(dataset.url),
    as_json=lambda dataset: dataset.stats(),
    examples=["--train corpus/train --dev corpus/dev --langs fr-en --out dataset"],
    common="train dev test langs out grammar table_filter top holdout workers memory overwrite",
)
