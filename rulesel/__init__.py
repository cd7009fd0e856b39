"""Read rule selection datasets, and score new sentences with a trained model. See `docs/python.md`.

These names are the whole public interface. `rulesel_core` and `pipelines` may change between versions.
"""

from rulesel_core import __version__
from rulesel_core.base.errors import UsageError
from rulesel_core.batches.api import Dataset, SparseBatch, worker_part
from rulesel_core.scoring.scorer import Scorer
from rulesel_core.scoring.sentences import Sentence

__all__ = ["Dataset", "Scorer", "Sentence", "SparseBatch", "UsageError", "__version__", "worker_part"]
