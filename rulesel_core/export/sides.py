"""The sides and labels of rules, written so that a decoder takes no word for syntax."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.dataset.candidate_sets import Symbols, symbols_of
from rulesel_core.export.text import rewrite_distinct
from rulesel_core.rules.sides import parse_side

# `&` stays, so a corpus that is already escaped for Moses is not escaped twice.
_ENTITIES = str.maketrans({"|": "&#124;", "[": "&#91;", "]": "&#93;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})
_LABEL_ENTITIES = _ENTITIES | {ord(character): f"&#{ord(character)};" for character in " \t{}"}


def moses_label(label: str) -> str:
    return label.translate(_LABEL_ENTITIES)


def cdec_label(label: str) -> str:
    return moses_label(label).replace(",", "&#44;")


def hole_numbers(symbols: Symbols) -> np.ndarray:
    """The number of each hole, from 1."""
    parsed = (parse_side(text)[0] for text in symbols.text.dictionary.to_pylist())
    numbers = np.array([symbol if isinstance(symbol, int) else 0 for symbol in parsed], np.int64)
    return numbers[symbols.text.indices.to_numpy()[symbols.is_hole]]


def left_labels(rules: pa.RecordBatch, escape: Callable[[str], str]) -> pa.Array | str:
    return rewrite_distinct(rules["label"], escape) if "label" in rules.schema.names else "X"


def written_sides(
    rules: pa.RecordBatch, side: str, escape: Callable[[str], str], hole: Callable[[pa.Array, pa.Array], pa.Array]
) -> pa.Array:
    """`hole` writes holes, given their labels after `escape` and their numbers."""
    symbols = symbols_of(rules[side])
    numbers = hole_numbers(symbols)
    if "hole_labels" in rules.schema.names:
        lists = pc.split_pattern(rules["hole_labels"], " ")
        firsts = np.repeat(lists.offsets.to_numpy()[:-1], np.diff(symbols.offsets))[symbols.is_hole]
        labels = rewrite_distinct(lists.values.take(firsts + numbers - 1), escape).dictionary_encode()
        names, codes = labels.dictionary, labels.indices.to_numpy().astype(np.int64)
    else:
        names, codes = pa.array(["X"]), np.zeros_like(numbers)
    # Each distinct word and hole is written once.
    stride = numbers.max(initial=0) + 1
    distinct, holes = np.unique(codes * stride + numbers, return_inverse=True)
    words = [str(parse_side(text)[0]).translate(_ENTITIES) for text in symbols.text.dictionary.to_pylist()]
    texts = pa.concat_arrays(
        [
            pa.array(words, pa.string()),
            hole(names.take(distinct // stride), pa.array(distinct % stride).cast(pa.string())),
        ]
    )
    chosen = symbols.text.indices.to_numpy().copy()
    chosen[symbols.is_hole] = len(words) + holes
    return pc.binary_join(pa.ListArray.from_arrays(symbols.offsets, texts.take(chosen)), " ")
