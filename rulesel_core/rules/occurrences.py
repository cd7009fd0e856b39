"""Every occurrence of some sentence pairs, for any grammar, as Arrow batches of whole pairs.

row                   which of the pairs it is from
source_key            the source side; for string-to-tree rules also a tab and the target labels of its holes
target_key            the target side; for string-to-tree rules also a tab and the left-hand label
span_start, span_end  in the source
holes                 start, end, start, end and so on, in source order
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from rulesel_core.rules.ghkm.extraction import RULE, GhkmExtractor
from rulesel_core.rules.grammar import Settings
from rulesel_core.rules.hiero.extraction import Extractor
from rulesel_core.rules.hiero.listing import occurrence_batches
from rulesel_core.rules.sentences import encode, vocabulary_of
from rulesel_core.rules.side_text import SideFormatter

_BATCH_BYTES = 1 << 20  # stays in the processor's cache


def every_occurrence(pairs: pa.Table, settings: Settings) -> Iterator[pa.RecordBatch]:
    """What Moses' extractors find in pairs of `PAIR_SCHEMA`: no lexicon, no weights and no filter."""
    vocabulary = vocabulary_of(pairs)
    sentences = encode(pairs, vocabulary)
    source, target, label = (SideFormatter(vocabulary[layer]) for layer in ("source", "target", "target_label"))
    if settings.grammar.string_to_tree:
        no_filter = np.empty(0, np.uint64)
        return GhkmExtractor(sentences, settings, (source, target, label)).batches(no_filter, RULE, _BATCH_BYTES)
    return occurrence_batches(Extractor(sentences, settings), source, target, _BATCH_BYTES)
