"""The occurrences of one shard, as Arrow batches of whole pairs. Rules are compared by their keys, which are text.

row                   which of the sentences it is from
source_key            the source side, a tab, and the target labels of its holes: one candidate set
target_key            the target side, a tab, and the left-hand label
target_shape          the target side with its labels but without the holes' numbers, as bytes
links                 as in the rule table
span_start, span_end  in the source
holes                 start, end, start, end and so on, in source order
tree_labels           of the holes in source order and then of the left-hand side, even if the keys have none
lex_*                 the two lexical weights under these links, or 1 where they are not asked for
fingerprint           half from `source_key`, half from `target_shape`; never taken for the rule's identity
passed                which of `SOURCE`, `TARGET` and `RULE` the Bloom filter may hold
"""

from collections.abc import Iterator

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from rulesel_core.generation.job import Job
from rulesel_core.generation.lexicon import Lexicon, Words
from rulesel_core.generation.rule_filters import RuleFilter
from rulesel_core.generation.shards import Shard
from rulesel_core.rules.ghkm.extraction import RULE, GhkmExtractor
from rulesel_core.rules.sentences import Sentences

_MOST_BATCH_BYTES = 48 << 20


def batch_bytes(job: Job) -> int:
    """A batch is copied several times on its way, and gains context columns."""
    return max(1, min(job.budget.buffer_bytes // 8, _MOST_BATCH_BYTES))


def extractor_of(job: Job, sentences: Sentences, words: Words, weighted: bool = False) -> GhkmExtractor:
    """Only training pairs can be `weighted`: the lexicon knows no other links."""
    weights = None
    if weighted:
        sources, targets = sentences.linked_tokens()
        weights = (
            _word_factors(words, "source", sentences.target, targets, sentences.source[sources]),
            _word_factors(words, "target", sentences.source, sources, sentences.target[targets]),
        )
    formatters = (*words.formatters, words.label_formatter)
    return GhkmExtractor(sentences, job.settings, formatters, weights, job.budget.fingerprint_mask)


def occurrences(
    job: Job, shard: Shard, lexicon: Lexicon, rules: RuleFilter
) -> Iterator[tuple[Sentences, pa.RecordBatch]]:
    """Those of the rules that the filter may hold."""
    sentences = lexicon.sentences(shard)
    for batch in extractor_of(job, sentences, lexicon.words).batches(rules.words, RULE, batch_bytes(job)):
        if len(batch):
            yield sentences, batch


def _word_factors(
    words: Words, given_side: str, tokens: np.ndarray, linked: np.ndarray, given: np.ndarray
) -> npt.NDArray[np.float64]:
    """Each token's mean w(word | linked word), or w(word | NULL). A rule holds all links of its words."""
    links = np.bincount(linked, minlength=len(tokens))
    factors = np.bincount(linked, words.weights_of(given_side, given, tokens[linked]), len(tokens)).astype(np.float64)
    factors[links == 0] = words.weights_of(given_side, np.zeros(1, np.int64), tokens[links == 0])
    return factors / np.maximum(links, 1)
