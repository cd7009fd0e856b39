"""Rules of the table as the candidates that a split's rows hold."""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.dataset.schema import CANDIDATE, LABEL, LABELLED_TARGET
from rulesel_core.rules.sides import HOLE_LIKE

_COUNT_UNIT = math.lcm(*range(1, 25))


class RuleLinks(NamedTuple):
    """All links of some rules. Their ends are indexes into the symbols of all the source sides, or target sides."""

    rules: int
    rule: np.ndarray
    text: pa.Array
    source: np.ndarray
    target: np.ndarray

    def lists(self, chosen: np.ndarray, values: pa.Array) -> pa.ListArray:
        """For each rule, the `values` that stand for its chosen links."""
        offsets = np.searchsorted(self.rule[chosen], np.arange(self.rules + 1))
        return pa.ListArray.from_arrays(offsets.astype(np.int32), values)


class Symbols(NamedTuple):
    """The symbols of some sides, end to end."""

    offsets: np.ndarray
    text: pa.Array
    is_hole: np.ndarray


def symbols_of(sides: pa.Array) -> Symbols:
    lists = pc.split_pattern(sides, " ")
    text = lists.flatten().dictionary_encode()
    is_hole = pc.match_substring_regex(text.dictionary, r"^\[X,[0-9]+\]$").to_numpy(zero_copy_only=False)
    return Symbols(lists.offsets.to_numpy(), text, is_hole[text.indices.to_numpy()])


def links_of(links: pa.Array, source: Symbols, target: Symbols) -> RuleLinks:
    lists = pc.split_pattern(links, " ")
    text, rule = lists.flatten(), pc.list_parent_indices(lists).to_numpy()
    present = pc.not_equal(text, "")  # a rule whose words all lack links and that has no hole
    text, rule = text.filter(present), rule[present.to_numpy(zero_copy_only=False)]
    coded = text.dictionary_encode()
    ends = np.array([link.split("-") for link in coded.dictionary.to_pylist()], np.int32).reshape(-1, 2)
    ends = ends[coded.indices.to_numpy()]
    return RuleLinks(len(links), rule, text, source.offsets[rule] + ends[:, 0], target.offsets[rule] + ends[:, 1])


def set_offsets(rules: pa.RecordBatch) -> np.ndarray:
    """Where each candidate set starts, and where the last one ends."""
    offsets = side_offsets(rules["source"])
    return np.union1d(offsets, side_offsets(rules["hole_labels"])) if "hole_labels" in rules.schema.names else offsets


def set_names(rows: pa.RecordBatch) -> pa.Array:
    """What tells candidate sets apart: the source side and, behind a tab, any labels of its holes."""
    keys = [rows[name] for name in ("source", "hole_labels") if name in rows.schema.names]
    return pc.binary_join_element_wise(*keys, "\t")


def hole_labels_of(column: pa.Array) -> pa.Array:
    """One label for each hole of these `hole_labels`."""
    return pc.split_pattern(column.filter(pc.not_equal(column, "")), " ").flatten()


def side_offsets(sources: pa.Array) -> np.ndarray:
    """Where each run of equal source sides starts, and where the last one ends."""
    changes = pc.not_equal(sources[1:], sources[:-1]).to_numpy(zero_copy_only=False)
    return np.flatnonzero(np.concatenate([[True], changes, [True]])[: len(sources) + 1]).astype(np.int32)


def _words(symbols: Symbols, chosen: np.ndarray) -> pa.Array:
    escaped = pc.match_substring_regex(symbols.text.dictionary, HOLE_LIKE)
    words = pc.if_else(escaped, pc.utf8_slice_codeunits(symbols.text.dictionary, 1), symbols.text.dictionary)
    return words.take(symbols.text.indices.to_numpy()[chosen])


def _hole_ranks(symbols: Symbols, rule: np.ndarray, chosen: np.ndarray) -> pa.Array:
    """`1` for the first hole of a side, and so on."""
    holes_before = np.concatenate([[0], np.cumsum(symbols.is_hole)])
    ranks = holes_before[chosen] - holes_before[symbols.offsets[rule]]
    return pa.array([str(rank + 1) for rank in range(ranks.max(initial=0) + 1)]).take(ranks)


def _joined(*parts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, "")


def _with_holes(symbols: Symbols, chosen: np.ndarray, holes: pa.Array) -> pa.Array:
    """The sides, with `holes` in place of the chosen symbols."""
    indexes = symbols.text.indices.to_numpy().copy()
    indexes[chosen] = len(symbols.text.dictionary) + np.arange(len(chosen))
    text = pa.concat_arrays([symbols.text.dictionary, holes]).take(indexes)
    return pc.binary_join(pa.ListArray.from_arrays(symbols.offsets, text), " ")


def most_frequent_of(counts: np.ndarray, offsets: np.ndarray) -> pa.Array:
    """Counts that differ only by the rounding of their shares are tied, as in `rules/keys.pxd`."""
    rounded = (np.rint(counts * _COUNT_UNIT) + 128) // 256
    return pa.array(rounded == np.repeat(rounded[offsets[:-1]], np.diff(offsets)))


def aligned_fields(rules: pa.RecordBatch) -> dict[str, pa.Array]:
    """What a candidate has from its links."""
    source, target = symbols_of(rules["source"]), symbols_of(rules["target"])
    links = links_of(rules["links"], source, target)
    holes = source.is_hole[links.source]
    words = _words(source, links.source[~holes]), _words(target, links.target[~holes])
    source_ranks = _hole_ranks(source, links.rule[holes], links.source[holes])
    target_ranks = _hole_ranks(target, links.rule[holes], links.target[holes])
    labelled, labels = "hole_labels" in rules.schema.names, "X"
    if labelled:  # links are in source order, as the labels are
        labels = hole_labels_of(rules["hole_labels"])
    fields = {
        "aligned_terminals": links.lists(~holes, pc.binary_join_element_wise(*words, " ")),
        "aligned_holes": links.lists(holes, _joined("X", source_ranks, " ", labels, target_ranks)),
    }
    if labelled:
        fields["labelled_target"] = _with_holes(
            target, links.target[holes], _joined("[", labels, ",", source_ranks, "]")
        )
    return fields


def candidates_of(rules: pa.RecordBatch, offsets: np.ndarray) -> pa.StructArray:
    """`offsets` cut the rules into candidate sets."""
    labelled = "hole_labels" in rules.schema.names
    fields = {
        **{name: rules[name] for name in ("target", "pairs", *["label"] * labelled)},
        **aligned_fields(rules),
        "most_frequent": most_frequent_of(rules["count"].to_numpy(), offsets),
        "p_target_given_source": rules["p_target_given_source"].cast(pa.float32(), safe=False),
    }
    types = [*CANDIDATE, *([LABEL, LABELLED_TARGET] if labelled else [])]
    return pa.StructArray.from_arrays([fields[field.name] for field in types], fields=types)
