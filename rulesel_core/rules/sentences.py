"""Sentence pairs as flat arrays of word ids, which is what the kernels read."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.pairs import TOKEN_LIMIT, own_factors

LAYERS = ("source", "target", "pos", "lemma", "label", "target_label")
_TREES = {"label": "source_tree", "target_label": "target_tree"}

Vocabulary = dict[str, pa.StringArray]
"""For each layer, its strings by id. Id 0 is an empty string and means none."""

Ids = npt.NDArray[np.int32]
Positions = npt.NDArray[np.uint16]


@dataclass(frozen=True)
class Sentences:
    """Pair `i` has the items from `offsets[i]` to `offsets[i + 1]`. `pos` and `lemma` run beside `source`.

    The user's `own_factors` share the layer `lemma`. Each runs beside `source` once more, behind the lemmas.
    """

    numbers: Ids
    source_offsets: Ids
    source: Ids
    pos: Ids
    lemma: Ids
    target_offsets: Ids
    target: Ids
    link_offsets: Ids
    link_sources: Positions
    link_targets: Positions
    node_offsets: Ids
    node_starts: Positions
    node_ends: Positions
    label: Ids
    target_node_offsets: Ids
    target_node_starts: Positions
    target_node_ends: Positions
    target_label: Ids
    own_factors: tuple[str, ...] = ()

    def linked_tokens(self) -> tuple[npt.NDArray[Any], npt.NDArray[Any]]:
        """For each link, its ends as indexes into `source` and `target`."""
        links = np.diff(self.link_offsets)
        return (
            np.repeat(self.source_offsets[:-1], links) + self.link_sources,
            np.repeat(self.target_offsets[:-1], links) + self.link_targets,
        )


def vocabulary_of(pairs: pa.Table) -> Vocabulary:
    return {layer: with_none(pc.unique(_strings(pairs, layer))) for layer in LAYERS}


def with_none(strings: pa.Array) -> pa.StringArray:
    return pa.concat_arrays([pa.array([""]), strings])


def encode(pairs: pa.Table, vocabulary: Vocabulary) -> Sentences:
    """`pairs` has the columns of `PAIR_SCHEMA`, and `vocabulary` all its strings."""
    ids = {layer: _ids(_strings(pairs, layer), vocabulary[layer]) for layer in LAYERS}
    source_lengths, target_lengths = _lengths(pairs["source"]), _lengths(pairs["target"])
    own = tuple(own_factors(pairs.schema.names))
    for layer, factors in (("pos", ["pos"]), ("lemma", ["lemma", *own])):
        lengths = np.stack([_lengths(pairs[factor]) for factor in factors])
        _require(
            (lengths == 0) | (lengths == source_lengths), f"has not one {' and '.join(factors)} for each source token"
        )
        present = np.repeat(lengths > 0, source_lengths, axis=1).ravel()
        filled = np.zeros(len(present), np.int32)
        filled[present] = ids[layer]
        ids[layer] = filled
    links, nodes, link_counts = (
        pc.list_flatten(pairs["links"]),
        pc.list_flatten(pairs["source_tree"]),
        _lengths(pairs["links"]),
    )
    target_nodes = pc.list_flatten(pairs["target_tree"])
    sentences = Sentences(
        numbers=pairs["sentence"].to_numpy(),
        source_offsets=_offsets(source_lengths),
        target_offsets=_offsets(target_lengths),
        link_offsets=_offsets(link_counts),
        link_sources=pc.struct_field(links, "source").to_numpy(),
        link_targets=pc.struct_field(links, "target").to_numpy(),
        node_offsets=_offsets(_lengths(pairs["source_tree"])),
        node_starts=pc.struct_field(nodes, "start").to_numpy(),
        node_ends=pc.struct_field(nodes, "end").to_numpy(),
        target_node_offsets=_offsets(_lengths(pairs["target_tree"])),
        target_node_starts=pc.struct_field(target_nodes, "start").to_numpy(),
        target_node_ends=pc.struct_field(target_nodes, "end").to_numpy(),
        own_factors=own,
        **ids,
    )
    # The kernels trust these. The corpus readers ensure them, but a user's own pipeline may not.
    _require(np.maximum(source_lengths, target_lengths) <= TOKEN_LIMIT, f"has more than {TOKEN_LIMIT} tokens")
    _require(sentences.link_sources < np.repeat(source_lengths, link_counts), "has a link out of range")
    _require(sentences.link_targets < np.repeat(target_lengths, link_counts), "has a link out of range")
    return sentences


def _require(holds: npt.NDArray[np.bool_], fault: str) -> None:
    if not holds.all():
        raise UsageError(f"A sentence pair {fault}. Read pairs with `PairReader`, which skips and counts such pairs.")


def _strings(pairs: pa.Table, layer: str) -> pa.ChunkedArray:
    if layer in _TREES:
        return pc.struct_field(pc.list_flatten(pairs[_TREES[layer]]), "label")
    names = [layer, *(own_factors(pairs.schema.names) if layer == "lemma" else ())]
    return pa.chunked_array([chunk for name in names for chunk in pc.list_flatten(pairs[name]).chunks], pa.string())


def _lengths(lists: pa.ChunkedArray) -> Ids:
    lengths: Ids = pc.list_value_length(lists).fill_null(0).to_numpy()
    return lengths


def _offsets(lengths: Ids) -> Ids:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)


def _ids(strings: pa.ChunkedArray, vocabulary: pa.StringArray) -> Ids:
    """Looking the vocabulary up among the few distinct strings spares hashing it for every shard."""
    encoded = strings.combine_chunks().dictionary_encode()
    found = pc.index_in(vocabulary, encoded.dictionary).fill_null(len(encoded.dictionary)).to_numpy()
    ids = np.zeros(len(encoded.dictionary) + 1, np.int32)
    ids[found[1:]] = np.arange(1, len(vocabulary))
    if not ids[:-1].all():
        raise ValueError("a string is not in the vocabulary")
    return np.take(ids, encoded.indices.to_numpy())
