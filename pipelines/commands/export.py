"""`rulesel export`."""

from pipelines.commands.command import Command
from pipelines.workflows.export import export

COMMAND = Command(
    export,
    examples=["dataset --format vw --seed 0 --out train.vw.gz", "dataset --format moses --out grammar/"],
    common="format out split seed ambiguous_only overwrite",
)
