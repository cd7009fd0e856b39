"""`rulesel experiment`."""

from pipelines.commands.command import Command
from pipelines.workflows.experiment import experiment
from rulesel_core.experiment.results import read_results
from rulesel_core.experiment.tables import as_text

COMMAND = Command(
    experiment,
    lambda result, _: print(as_text(read_results(result.url))),
    examples=[
        "dataset --out comparison",
        "dataset --out comparison --bleu --train corpus/train --dev corpus/dev --test corpus/test",
    ],
    common="out systems ranker learner bleu train dev test runs workers overwrite",
)
