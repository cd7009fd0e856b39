"""The `GrammarSteps` of string-to-tree rules. Those have no bound on their length, so they travel as text."""

import numpy as np
import pyarrow.compute as pc

from rulesel_core.generation.ghkm.examples import attach_negatives, extract_examples
from rulesel_core.generation.ghkm.rule_table import count_rules, fingerprint_rules, score_rules, sum_rules
from rulesel_core.generation.lexicon import Numbers
from rulesel_core.rules.ghkm.composition import UNUSABLE_TREE, Composer
from rulesel_core.rules.grammar import Settings
from rulesel_core.rules.sentences import Sentences, Vocabulary

__all__ = [
    "attach_negatives",
    "count_occurrences",
    "count_rules",
    "extract_examples",
    "fingerprint_rules",
    "score_rules",
    "sum_rules",
]


def count_occurrences(sentences: Sentences, vocabulary: Vocabulary, settings: Settings, one_in: int) -> Numbers:
    counts = Composer(sentences, settings).count_occurrences()
    # Blanks set labels apart in a rule's columns, and only XML could put one inside a label.
    unfit = pc.match_substring_regex(vocabulary["target_label"], r"^$|[ \t\n]").to_numpy(zero_copy_only=False)
    nodes = np.flatnonzero(unfit[sentences.target_label])
    counts[np.searchsorted(sentences.target_node_offsets, nodes, "right") - 1] = UNUSABLE_TREE
    return counts
