"""The preference grammar and the soft source syntactic constraints of Huck, Hoang and Koehn (2014)."""

import hashlib
import re
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.base.ragged import offsets_of
from rulesel_core.dataset.label_columns import SOURCE_LABELS, TARGET_PREFERENCES
from rulesel_core.dataset.label_vectors import flatten, require_vectors
from rulesel_core.rules.relaxed_trees import RelaxedTrees, relax
from rulesel_core.scoring.sentences import find_files, from_files
from rulesel_core.translation.decoder.feature import Feature, SparseFeatures, Values, is_true
from rulesel_core.translation.decoder.rules import StoredTable
from rulesel_core.translation.features.soft_syntax_kernel import Preferences, Vectors, match_source_labels

if TYPE_CHECKING:
    from rulesel_core.translation.decoder.forest import Forest
    from rulesel_core.translation.decoder.rules import Rules

_NO_CONSTITUENT, _FIRST_LABEL = 1, 2
_SPARSE_KINDS = ("lhs_match", "lhs_mismatch", "rhs_match", "rhs_mismatch")


class Coded(NamedTuple):
    """The vectors of some rules, for the kernels."""

    vectors: Vectors
    names: pa.Array  # of the labels from `_FIRST_LABEL` on
    most_roots: int  # different left-hand labels of one rule
    most_holes: int


def code_vectors(rules: pa.RecordBatch, column: str) -> Coded:
    flat = flatten(rules[column])
    names = flat.labels.dictionary_encode()
    labels = pc.add(names.indices, _FIRST_LABEL).fill_null(_NO_CONSTITUENT).to_numpy().astype(np.int32)
    label_count = len(names.dictionary) + 1
    roots = flat.rules * (label_count + 1) + labels[flat.starts[:-1]]
    order = np.argsort(roots, kind="stable")
    positions, starts = flat.positions(order)
    offsets = offsets_of(np.bincount(flat.rules, minlength=len(rules)), np.int64)
    probabilities = (flat.counts / rules["count"].to_numpy()[flat.rules])[order]
    return Coded(
        Vectors(offsets, starts, labels[positions], probabilities, label_count),
        names.dictionary,
        int(np.bincount(flat.rules[np.diff(roots[order], prepend=-1) > 0]).max(initial=0)),
        int(flat.widths.max(initial=1)) - 1,
    )


def _coded(rules: "Rules", column: str) -> Coded:
    coded: Coded = rules.cached(column, lambda: code_vectors(rules.table, column))
    return coded


class PreferenceGrammar(Feature):
    """Section 5.1. With `hard`, derivations with t_syn = 0 are dropped instead of penalised."""

    columns = (TARGET_PREFERENCES,)

    def __init__(self, table: StoredTable, hard: str = "false") -> None:
        require_vectors(table.manifest, "target", "The feature preferences")
        self._hard = is_true("hard", hard)
        self.weights = {"preference": 0.05} | ({} if self._hard else {"preference_mismatch": -0.2})

    def values(self, forest: "Forest") -> Values:
        coded = _coded(forest.rules, TARGET_PREFERENCES)
        return Values(
            stateful=Preferences(list(self.weights), coded.vectors, coded.most_roots, coded.most_holes, self._hard)
        )


class SourceConstraints(Feature):
    """Sections 6.1 and 6.2. With `hard`, a rule applies only where one of its vectors matches in full.

    `sparse` names the core set of labels that get sparse features: `all`, `non-composite`, `dev-min-occN` for those
    that occur N times or more in the trees of the sentences in the file `dev`, or `listed` in the file `labels`.
    """

    annotations = ("trees",)
    columns = (SOURCE_LABELS,)

    def __init__(
        self, table: StoredTable, hard: str = "false", sparse: str = "", dev: str = "", labels: str = ""
    ) -> None:
        require_vectors(table.manifest, "source", "The feature source-labels")
        self._hard, self._sparse = is_true("hard", hard), sparse
        if not self._hard:
            self.weights = {"source_match": 0.1, "source_lhs_mismatch": -0.05, "source_rhs_mismatches": -0.05}
        self._core = _core_set(sparse, dev, labels)
        if self._core is not None:
            self.identity = hashlib.sha256("\n".join(self._core).encode()).hexdigest()[:16]

    def values(self, forest: "Forest") -> Values:
        coded, trees = _coded(forest.rules, SOURCE_LABELS), relax(forest.pairs)
        names, codes = trees.labels.dictionary, trees.labels.indices.to_numpy()
        spans, nodes = _distinct_nodes(trees)
        known = pc.add(pc.index_in(names, coded.names), _FIRST_LABEL).fill_null(0).to_numpy().astype(np.int32)
        active = self._active(trees)[nodes]
        in_use, features = np.unique(codes[nodes][active], return_inverse=True)
        first_features = np.full(len(nodes), -1, np.int32)
        first_features[active] = len(_SPARSE_KINDS) * features
        has_tree = np.diff(trees.offsets) > 0
        dense, offsets, ids = match_source_labels(
            coded.vectors,
            forest.places,
            forest.first_application,
            forest.application_rule.astype(np.int32, copy=False),
            spans,
            known[codes[nodes]],
            first_features,
            has_tree.view(np.uint8),
        )
        sparse_names = [f"source_{kind}:{name}" for name in names.take(in_use).to_pylist() for kind in _SPARSE_KINDS]
        judged = np.repeat(has_tree[forest.places[:, 1]], np.diff(forest.first_application))
        return Values(
            dense=dict(zip(self.weights, dense, strict=False)),
            sparse=SparseFeatures(sparse_names, offsets, ids, np.ones(len(ids), np.float32)) if self._sparse else None,
            forbidden=judged & (dense[0] == 0) if self._hard else None,
        )

    def _active(self, trees: RelaxedTrees) -> np.ndarray:
        """For each node, whether its label has sparse features."""
        if self._core is not None:
            within = pc.is_in(trees.labels.dictionary, pa.array(self._core, pa.string()))
            return np.asarray(within.take(trees.labels.indices))
        return ~trees.composite if self._sparse == "non-composite" else np.full(len(trees.starts), bool(self._sparse))


def _distinct_nodes(trees: RelaxedTrees) -> tuple[np.ndarray, np.ndarray]:
    """Spans in ascending order and their nodes, with each label of a span once."""
    sentences = np.repeat(np.arange(len(trees.offsets) - 1), np.diff(trees.offsets))
    spans = sentences << 32 | trees.starts.astype(np.int64) << 16 | trees.ends
    codes = trees.labels.indices.to_numpy()
    order = np.lexsort((codes, spans))
    nodes = order[(np.diff(spans[order], prepend=-1) != 0) | (np.diff(codes[order], prepend=-1) != 0)]
    return spans[nodes], nodes


def _core_set(sparse: str, dev: str, labels: str) -> list[str] | None:
    """The labels, where they come from a file."""
    threshold = re.fullmatch(r"dev-min-occ([0-9]+)", sparse)
    if not threshold and sparse not in ("", "all", "non-composite", "listed"):
        raise UsageError(f"The setting sparse is {sparse!r}. Choose all, non-composite, dev-min-occN or listed.")
    if bool(threshold) != bool(dev):
        raise UsageError("Give sparse=dev-min-occN and dev=FILE, the dev set's source sentences, together.")
    if (sparse == "listed") != bool(labels):
        raise UsageError("Give sparse=listed and labels=FILE, with one label a line, together.")
    if labels:
        try:
            return sorted(set(re.findall(r"[^\r\n]+", storage.read_bytes(labels).decode("utf-8-sig"))))
        except (FileNotFoundError, IsADirectoryError, UnicodeDecodeError) as error:
            raise UsageError(f"Cannot read {labels} ({error}). Give a UTF-8 file with one label a line.") from None
    if not threshold:
        return None
    counts: Counter[str] = Counter()
    for sentences in from_files(find_files(dev, {}, ("trees",))):
        trees = relax(sentences.pairs)
        counts.update(trees.labels.take(_distinct_nodes(trees)[1]).to_pylist())
    if not counts:
        raise UsageError(f"{dev} has no trees to count labels in. Put them beside it, in {dev}.trees.")
    return sorted(label for label, count in counts.items() if count >= int(threshold[1]))
