"""SAMT-2 relaxed trees, with their labels as text."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.rules.sentences import with_none
from rulesel_core.rules.span_labels import JOINTS, Trees

Numbers = npt.NDArray[np.int32]


@dataclass(frozen=True)
class RelaxedTrees:
    """Sentence `i` has the nodes from `offsets[i]` to `offsets[i + 1]`: its own, and then the composite ones."""

    offsets: Numbers
    starts: Numbers
    ends: Numbers
    labels: pa.DictionaryArray
    composite: npt.NDArray[np.bool_]


def relax(pairs: pa.Table, side: str = "source") -> RelaxedTrees:
    """`pairs` has the words and the trees of `side`, as in `PAIR_SCHEMA`."""
    trees = pairs[f"{side}_tree"].combine_chunks()
    nodes = trees.flatten()
    plain = pc.struct_field(nodes, "label").dictionary_encode()
    offsets, rows = Trees(
        pc.list_value_length(pairs[side]).fill_null(0).to_numpy(),
        np.concatenate([[0], np.cumsum(pc.list_value_length(trees).fill_null(0))]).astype(np.int32),
        pc.struct_field(nodes, "start").to_numpy(),
        pc.struct_field(nodes, "end").to_numpy(),
        plain.indices.to_numpy() + np.int32(1),
        relaxed=True,
    ).all_nodes()
    starts, ends, firsts, joints, seconds = np.ascontiguousarray(rows.T)
    names = with_none(plain.dictionary)
    labels = pc.binary_join_element_wise(names.take(firsts), names.take(seconds), pa.array(JOINTS).take(joints))
    return RelaxedTrees(offsets, starts, ends, labels.dictionary_encode(), joints > 0)
