"""Where labelled rules apply to new sentences (section 2.2 of Braune et al. 2015).

A hole labelled JJ takes only a span that some rule, or an unknown word, makes a JJ. So the places come from the
decoder's parser, and are a tenth of those that the words alone would allow.
"""

from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.dataset.candidate_sets import hole_labels_of, set_offsets, symbols_of
from rulesel_core.rules.grammar import AnyGrammar
from rulesel_core.rules.parsing import Parse, RuleIndex
from rulesel_core.rules.sides import HOLE_LIKE


def labelled_runs(
    rules: pa.RecordBatch, pairs: pa.Table, grammar: AnyGrammar, unknown_labels: Collection[str]
) -> Iterator[tuple[pa.Table, np.ndarray]]:
    """As `Matcher.runs`, with one sentence in each run."""
    offsets = set_offsets(rules).astype(np.int32)
    sides = symbols_of(rules["source"].take(offsets[:-1]))
    names = [hole_labels_of(rules["hole_labels"].take(offsets[:-1])), rules["label"]]
    labels = pa.concat_arrays([*names, pa.array(list(unknown_labels), pa.string())]).dictionary_encode()
    of_holes, of_rules, of_unknown = np.split(labels.indices.to_numpy(), np.cumsum([len(some) for some in names]))
    symbols, words = sides.text.indices.to_numpy().copy(), sides.text.dictionary
    symbols[sides.is_hole] = ~of_holes
    no_target_sides = np.zeros(len(rules) + 1, np.int32), np.zeros(0, np.int32)
    sizes = max(len(labels.dictionary), 1), len(words) + 1, grammar.max_span, grammar.min_hole_source
    index = RuleIndex(sides.offsets, symbols, offsets, of_rules, *no_target_sides, of_unknown, *sizes)

    sentences = pairs["source"].combine_chunks()
    spelled = pc.replace_substring_regex(sentences.flatten(), HOLE_LIKE, r"\\\1")
    numbers = pc.index_in(spelled, words).fill_null(len(words)).to_numpy()
    ends = np.cumsum(pc.list_value_length(sentences).fill_null(0).to_numpy())
    for row, sentence in enumerate(np.split(numbers, ends)[:-1]):
        parse = Parse(index, sentence, np.array([0, len(sentence)], np.int32))
        yield pairs.slice(row, 1), parse.place_rows(grammar.max_holes)
