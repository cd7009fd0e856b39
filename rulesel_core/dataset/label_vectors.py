"""A column of label vectors as flat arrays."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.errors import UsageError
from rulesel_core.base.ragged import offsets_of, ranges
from rulesel_core.dataset.manifest import Manifest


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
        return ranges(self.starts[vectors], sizes), offsets_of(sizes, np.int64)


def flatten(column: pa.ListArray) -> FlatVectors:
    lists, counts = column.flatten().flatten()
    rules = np.repeat(np.arange(len(column)), pc.list_value_length(column).fill_null(0))
    sizes = pc.list_value_length(lists).fill_null(0).to_numpy()
    widths = np.zeros(len(column), np.int64)
    widths[rules] = sizes
    if not sizes.all() or (widths[rules] != sizes).any() or counts.null_count:
        raise UsageError("The rule table has damaged label vectors. Copy or generate the dataset again.")
    return FlatVectors(rules, counts.to_numpy(), offsets_of(sizes, np.int64), lists.flatten(), widths)


def require_vectors(manifest: Manifest, side: str, user: str) -> None:
    if side not in manifest.settings.label_vectors:
        stripped = " --strip-labels" if side == "target" and manifest.settings.grammar.labelled else ""
        raise UsageError(
            f"{user} needs {side} label vectors, and the dataset has none. "
            f"Generate it with{stripped} --label-vectors {side}, from a corpus with {side} trees."
        )
