"""`rulesel translate`."""

import contextlib

from pipelines.commands.command import Command
from pipelines.workflows.translate import translate

COMMAND = Command(
    translate,
    examples=["system --source new.fr --out new.en"],
    common="source out raw prepared json n_best workers overwrite",
    completed=lambda values, _: contextlib.nullcontext({"source": "-", "out": "-"} | values),
)
