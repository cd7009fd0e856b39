"""The features that every system has."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from rulesel_core.export.grammars import LOWEST_LOG, SCORES

WEIGHTS = {
    # Moses' features with its default weights. The kernels expect the language model first.
    "language_model": 0.5,
    **dict.fromkeys(SCORES, 0.2),
    "words": 1.0,
    "rules": 0.2,
    "glue": 1.2,
    "unknown_words": -100.0,
    # In place of smoothing: relative frequencies overrate what was seldom seen.
    "rareness": -0.5,
    "source_rareness": 0.0,
    "target_rareness": 0.0,
    "hierarchical": 0.0,
    "reordering": 0.0,
}
FIXED = frozenset({"unknown_words"})
"""Tuning leaves these weights alone."""

BUILT_IN_RULES = ({"glue": 1.0}, {"unknown_words": 1.0, "words": 1.0, "rules": 1.0})
"""The values of the glue rule and of a copied word, in the kernels' order."""


def rule_values(rules: pa.RecordBatch, offsets: np.ndarray, symbols: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The values that follow from a rule alone. `offsets` cut `symbols` into the target sides."""
    for name in SCORES:
        yield name, np.log(np.maximum(rules[name].to_numpy(), np.exp(LOWEST_LOG)))
    at = np.flatnonzero(symbols < 0)
    holes_before = np.searchsorted(at, offsets)
    holes = np.diff(holes_before)
    rule = np.repeat(np.arange(len(rules)), holes)
    moved = ~symbols[at] != np.arange(len(at)) - holes_before[rule]
    yield "words", np.diff(offsets) - holes
    yield "rules", np.ones(len(rules))
    for prefix in ("", "source_", "target_"):
        yield f"{prefix}rareness", 1 / np.maximum(rules[f"{prefix}pairs"].to_numpy(), 1)
    yield "hierarchical", holes > 0
    yield "reordering", np.bincount(rule[moved], minlength=len(rules)) > 0
