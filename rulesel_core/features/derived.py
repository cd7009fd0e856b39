"""The templates that say one thing of a whole side: its format, and whether it has a function word."""

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.dataset.templates import Template
from rulesel_core.rules.sides import format_side

_HOLE = r"^\[X,[0-9]+\]$"
_ANSWERS = pa.array(["no", "yes"])


def derived(template: Template, sides: pa.Array, function_words: Sequence[Collection[str]]) -> pa.Array:
    """One string for each side. `function_words` are those of the source and of the target language."""
    split = pc.split_pattern(sides.cast(pa.string()), " ")
    symbols, owners = pc.list_flatten(split), pc.list_parent_indices(split).to_numpy()
    if template.derive == "function_word":
        listed = pa.array([format_side([word]) for word in function_words[template.level == "target"]], pa.string())
        found = np.bincount(owners[pc.is_in(symbols, listed).to_numpy(zero_copy_only=False)], minlength=len(sides))
        return _ANSWERS.take((found > 0).view(np.int8))
    # The format keeps the holes, and writes `w` for each run of words.
    distinct = symbols.dictionary_encode()
    holes = pc.match_substring_regex(distinct.dictionary, _HOLE)
    codes = distinct.indices.to_numpy()
    is_hole = holes.to_numpy(zero_copy_only=False)[codes]
    kept = np.ones(len(codes), bool)
    kept[1:] = is_hole[1:] | is_hole[:-1] | (owners[1:] != owners[:-1])
    offsets = np.concatenate([[0], np.cumsum(np.bincount(owners[kept], minlength=len(sides)))]).astype(np.int32)
    marks = pc.if_else(holes, distinct.dictionary, "w").take(codes[kept])
    return pc.binary_join(pa.ListArray.from_arrays(offsets, marks), " ")
