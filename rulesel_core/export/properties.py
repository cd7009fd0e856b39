"""Label vectors as the `{{SourceLabels ...}}` and `{{TargetPreferences ...}}` properties of a Moses rule table."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.ragged import offsets_of
from rulesel_core.dataset.candidate_sets import symbols_of
from rulesel_core.dataset.label_columns import SOURCE_SYMBOL_LABELS, TARGET_PREFERENCES
from rulesel_core.dataset.label_vectors import flatten
from rulesel_core.export.sides import hole_numbers, moses_label
from rulesel_core.export.text import concatenate, numbers, rewrite_distinct

_NO_LHS, _NO_RHS = "XLHS", "XRHS"
_GLUE_LABELS = ("GlueTop", "GlueX", "SSTART", "SEND")


def _escaped(label: str) -> str:
    if label in (_NO_LHS, _NO_RHS, *_GLUE_LABELS):
        return f"&#{ord(label[0])};{label[1:]}"
    return moses_label(label)


@dataclass(frozen=True)
class Property:
    name: str
    column: str
    file: str  # of its label set
    glue_labels: tuple[str, ...]
    glue_values: dict[str, str]  # for each kind of glue rule, in terms of `glue_labels`

    def label_set(self, batches: Iterable[pa.RecordBatch]) -> list[str]:
        """In the order in which Moses' training scripts number them."""
        seen = {_NO_LHS, _NO_RHS}
        for batch in batches:
            seen.update(map(_escaped, flatten(batch[self.column]).labels.unique().drop_null().to_pylist()))
        return [*self.glue_labels, *sorted(seen)]

    def of_glue(self, kind: str, numbered: bool) -> str:
        labels = range(len(self.glue_labels)) if numbered else self.glue_labels
        return f" {{{{{self.name} {self.glue_values[kind].format(*labels)}}}}}"

    def of_rules(self, rules: pa.RecordBatch, label_set: list[str] | None) -> pa.Array:
        """With a `label_set`, labels are written as their positions in it."""

        def written(labels: pa.Array) -> pa.Array:
            return labels if label_set is None else pc.index_in(labels, pa.array(label_set)).cast(pa.string())

        flat = flatten(rules[self.column])
        firsts, sizes = flat.starts[:-1], np.diff(flat.starts) - 1
        right = np.delete(np.arange(len(flat.labels)), firsts)
        if self.column == TARGET_PREFERENCES:  # its holes stand in target order
            target = symbols_of(rules["target"])
            hole_offsets = offsets_of(target.is_hole, np.int64)[target.offsets]
            widths = np.diff(hole_offsets)
            owners = np.repeat(firsts, sizes)
            right = owners + hole_numbers(target)[np.repeat(hole_offsets[flat.rules], sizes) + right - owners - 1]
        else:
            widths = pc.count_substring(rules["source"], " ").to_numpy() + 1
        labels = rewrite_distinct(flat.labels, _escaped)
        lhs = written(labels.take(firsts).fill_null(_NO_LHS))
        rhs = _joined(offsets_of(sizes, np.int64), written(labels.take(right).fill_null(_NO_RHS)))
        groups = _groups(flat.rules, rhs, lhs, flat.counts, len(rules))

        # A rule that only pairs without a tree gave has no vector. Moses needs one, and gets one without labels.
        counts, (no_lhs, no_rhs) = numbers(rules["count"]), written(pa.array([_NO_LHS, _NO_RHS])).to_pylist()
        blank = pc.if_else(widths > 0, concatenate(pc.binary_repeat(f"{no_rhs} ", widths), counts, " 1 "), "")
        groups = pc.if_else(flat.widths > 0, groups, concatenate(blank, f"{no_lhs} ", counts))
        return concatenate(f" {{{{{self.name} ", pa.array(widths + 1).cast(pa.string()), " ", counts, " ", groups, "}}")


def _joined(offsets: np.ndarray, items: pa.Array) -> pa.Array:
    return pc.binary_join(pa.ListArray.from_arrays(offsets.astype(np.int32), items), " ")


def _groups(rules: np.ndarray, rhs: pa.Array, lhs: pa.Array, counts: np.ndarray, size: int) -> pa.Array:
    """For each rule, each right-hand part with its count, its number of left-hand labels, and those with counts."""
    if not len(rules):
        return pa.repeat("", size)
    ranks = pc.rank(rhs, tiebreaker="dense").to_numpy()
    order = np.lexsort((pc.rank(lhs).to_numpy(), ranks, rules))
    rules, counts = rules[order], counts[order]
    changes = (np.diff(rules) != 0) | (np.diff(ranks[order]) != 0)
    bounds = np.flatnonzero(np.concatenate([[True], changes, [True]]))
    firsts = bounds[:-1]
    rhs, members = rhs.take(order[firsts]), pa.array(np.diff(bounds)).cast(pa.string())
    heads = concatenate(rhs, " ", numbers(np.add.reduceat(counts, firsts)), " ", members, " ")
    tails = _joined(bounds, concatenate(lhs.take(order), " ", numbers(counts)))
    groups = concatenate(pc.if_else(pc.equal(rhs, ""), "", heads), tails)
    return _joined(np.searchsorted(rules[firsts], np.arange(size + 1)), groups)


PROPERTIES = {
    "source": Property(
        "SourceLabels",
        SOURCE_SYMBOL_LABELS,
        "source-labels",
        _GLUE_LABELS,
        {
            "initial": "2 1 {2} 1 1 {0} 1",
            "final": "3 1 {0} {3} 1 1 {0} 1",
            "top": "4 1 {2} {1} {3} 1 1 {0} 1",
            "glue": "3 1 {0} {1} 1 1 {0} 1",
        },
    ),
    "target": Property(
        "TargetPreferences",
        TARGET_PREFERENCES,
        "target-preference-labels",
        _GLUE_LABELS[:2],
        {"initial": "1 1 {0} 1", "final": "2 1 {0} 1 1 {0} 1", "glue": "3 1 {0} {1} 1 1 {0} 1"},
    ),
}
"""By the side that `--label-vectors` names."""
