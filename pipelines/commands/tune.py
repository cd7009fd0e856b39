"""`rulesel tune`."""

from typing import Any

from pipelines.commands.command import Command
from pipelines.workflows.calling import Result
from pipelines.workflows.tune import tune


def _show(system: Result, given: Any) -> None:
    ending = "" if system["converged"] else " It had not converged; a higher --iterations goes on from here."
    print(
        f"Wrote {given.out or system.url}: dev BLEU {system['dev_bleu']:.2f} in iteration {system['iteration']} of "
        f"{len(system['dev_bleus'])}, from {system['dev_bleus'][0]:.2f}.{ending}"
    )


COMMAND = Command(
    tune,
    _show,
    examples=["work", "dataset --model model --train corpus/train --dev corpus/dev --out system"],
    common="out model no_model ranker train dev lm iterations workers overwrite",
)
