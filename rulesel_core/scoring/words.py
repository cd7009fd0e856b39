"""A `words` model on held-out pairs and on new sentences."""

import numpy as np
import pyarrow as pa

from rulesel_core.base.ragged import offsets_of, ranges
from rulesel_core.dataset.manifest import Manifest
from rulesel_core.dataset.reader import group_sizes
from rulesel_core.model import Model
from rulesel_core.scoring.evaluation import Outcomes, concatenated, judge, log_of
from rulesel_core.words.examples import WordExamples
from rulesel_core.words.splits import word_rows


def judge_words(model: Model, dataset: str, manifest: Manifest, split: str) -> Outcomes:
    """How it did on each source token that its training pairs have too."""
    blocks = word_rows(model.outcome_table, model.system.at_level("context"), dataset, manifest, split)
    parts = [judge(rows, log_of(model.probabilities(rows))) for block in blocks for rows in block]
    judged = concatenated(parts)
    return judged._replace(holes=np.zeros_like(judged.holes))  # a word may look like a hole


def word_probabilities(model: Model, pairs: pa.Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the tokens of all sentences: their words' numbers, and offsets into the probabilities of their outcomes."""
    table = model.outcome_table
    examples = WordExamples(table, pairs, model.system.at_level("context"))
    offsets = offsets_of(np.where(examples.numbers < 0, 0, np.diff(table.offsets)[examples.numbers]), np.int64)
    probabilities = np.empty(offsets[-1], np.float32)
    for tokens, rows in examples.batches(with_answers=False):
        probabilities[ranges(offsets[tokens], group_sizes(rows))] = model.probabilities(rows)
    return examples.numbers, offsets, probabilities
