"""Rule selection for hierarchical translation: from a corpus to a dataset, a model and translations.

The functions do what the commands of the same names do, and their keywords are the flags' names. See `docs/python.md`.
These names and `rulesel.beam` are the whole public interface.
"""

import importlib

from rulesel_core import __version__
from rulesel_core.base.errors import UsageError

TYPE_CHECKING = False  # under `python -m rulesel`, `typing` and all it imports could come from the working folder
if TYPE_CHECKING:
    from pipelines.workflows.calling import Result
    from pipelines.workflows.evaluate import evaluate
    from pipelines.workflows.experiment import experiment
    from pipelines.workflows.export import export
    from pipelines.workflows.generate import generate
    from pipelines.workflows.pack import pack
    from pipelines.workflows.prepare import prepare
    from pipelines.workflows.run import run
    from pipelines.workflows.train import train
    from pipelines.workflows.translate import translate
    from pipelines.workflows.translator import Translator
    from pipelines.workflows.tune import tune
    from pipelines.workflows.verify import verify
    from rulesel_core.batches.api import Dataset, SparseBatch, worker_part
    from rulesel_core.batches.sentence_batches import SentenceBatch
    from rulesel_core.scoring.ranker_protocol import Ranker
    from rulesel_core.scoring.scorer import Scorer
    from rulesel_core.scoring.sentences import Sentence

__all__ = [
    "Dataset",
    "Ranker",
    "Result",
    "Scorer",
    "Sentence",
    "SentenceBatch",
    "SparseBatch",
    "Translator",
    "UsageError",
    "__version__",
    "evaluate",
    "experiment",
    "export",
    "generate",
    "pack",
    "prepare",
    "run",
    "train",
    "translate",
    "tune",
    "verify",
    "worker_part",
]

_HOMES = {
    "Ranker": "rulesel_core.scoring.ranker_protocol",
    "Result": "pipelines.workflows.calling",
    "Scorer": "rulesel_core.scoring.scorer",
    "Sentence": "rulesel_core.scoring.sentences",
    "SentenceBatch": "rulesel_core.batches.sentence_batches",
    "Translator": "pipelines.workflows.translator",
    **dict.fromkeys(("Dataset", "SparseBatch", "worker_part"), "rulesel_core.batches.api"),
}

if not TYPE_CHECKING:  # a type checker should still notice a mistyped name

    def __getattr__(name: str) -> object:
        """Each name is imported at its first use, so that nobody waits for libraries that they do not need."""
        if name == "beam":
            return importlib.import_module("rulesel.beam")
        if name not in __all__:
            raise AttributeError(f"module 'rulesel' has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES.get(name, f"pipelines.workflows.{name}")), name)

    def __dir__() -> list[str]:
        return __all__
