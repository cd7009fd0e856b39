"""A column of label vectors as flat arrays."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.errors import UsageError


@dataclass(frozen=True)
class FlatVectors:
    """For each vector its rule, its count and where its `labels` start. All vectors of a rule have its `width`."""

    rules: np.ndarray
    counts: np.ndarray
    starts: np.ndarray  # and the end
    labels: pa.Array
    widths: np.ndarray  # by rule; 0 without vectors

    def positions(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indexes in `labels` of these vectors, end to end, and where each vector starts among them."""
        sizes = self.widths[self.rules[vectors]]
        starts = offsets_of(sizes)
        return np.arange(starts[-1]) + np.repeat(self.starts[vectors] - starts[:-1], sizes), starts


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def flatten(column: pa.ListArray) -> FlatVectors:
    lists, counts = column.flatten().flatten()
    rules = np.repeat(np.arange(len(column)), pc.list_value_length(column).fill_null(0))
    sizes = pc.list_value_length(lists).fill_null(0).to_numpy()
    widths = np.zeros(len(column), np.int64)
    widths[rules] = sizes
    if not sizes.all() or (widths[rules] != sizes).any() or counts.null_count:
        raise UsageError("The rule table has damaged label vectors. Copy or generate the dataset again.")
    return FlatVectors(rules, counts.to_numpy(), offsets_of(sizes), lists.flatten(), widths)
