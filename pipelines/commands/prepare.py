"""`rulesel prepare`."""

import shlex
from typing import Any

from pipelines.commands.command import Command
from pipelines.workflows.calling import Result
from pipelines.workflows.prepare import describe_splits, prepare
from rulesel_core.prepare.settings import Preparation


def _show(corpus: Result, given: Any) -> None:
    print(describe_splits(corpus))
    flags = [word for split, prefix in corpus["prefixes"].items() for word in (f"--{split}", prefix)]
    if given.max_tokens > Preparation.max_tokens:
        flags += ["--max-tokens", str(given.max_tokens)]
    print(f"Next: rulesel run {shlex.join([*flags, '--langs', given.langs])} --out DIR")


COMMAND = Command(
    prepare,
    _show,
    examples=["--train raw/train --dev raw/dev --langs fr-en --truecase --out corpus"],
    common="train dev test langs out truecase lowercase tokenised spacy columns workers overwrite",
)
