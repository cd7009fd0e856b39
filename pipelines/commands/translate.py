"""`rulesel translate`."""

import contextlib
import json
import sys
from typing import Any

from pipelines.commands.command import Command
from pipelines.workflows.translate import Translations, translate
from rulesel_core.base.output_files import is_stream

_NAMES = {"bleu": "BLEU", "chrf": "chrF", "tokenised_bleu": "Tokenised BLEU"}


def _show(translations: Translations, given: Any) -> None:
    """The scores never mingle with the translations."""
    if not translations.scores:
        return
    stream = sys.stderr if any(url and is_stream(url) for url in (given.out, given.n_best_file)) else sys.stdout
    lines = [f"{_NAMES[name]:<15}{one['score']:6.2f}  {one['signature']}" for name, one in translations.scores.items()]
    print(json.dumps(translations.scores) if given.json else "\n".join(lines), file=stream)


COMMAND = Command(
    translate,
    _show,
    examples=["system --source new.fr --out new.en", "work --source test.fr --reference test.en --out test.out"],
    common="source out reference raw prepared json n_best ranker workers overwrite",
    completed=lambda values, _: contextlib.nullcontext({"source": "-", "out": "-"} | values),
)
