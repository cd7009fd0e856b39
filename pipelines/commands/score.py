"""`rulesel score`."""

import contextlib

from pipelines.commands.command import Command
from pipelines.workflows.score import score

COMMAND = Command(
    score,
    examples=["model --source new.fr --out scores.tsv"],
    common="source out format json features ranker overwrite",
    completed=lambda values, _: contextlib.nullcontext({"source": "-"} | values),
)
