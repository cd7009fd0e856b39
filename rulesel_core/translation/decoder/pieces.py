"""Cutting over-long sentences into pieces that are translated one by one."""

import itertools
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.ragged import offsets_of
from rulesel_core.corpus.pairs import own_factors
from rulesel_core.scoring.sentences import Input

PIECE_WORDS = 200
_BREAKS = ({".", "!", "?", "。"}, {";", ":"}, {",", "，"})  # the better ones first


def _cuts(words: list[str]) -> list[int]:
    cuts = [0]
    while len(words) - cuts[-1] > PIECE_WORDS:
        ends = range(cuts[-1] + PIECE_WORDS, cuts[-1] + PIECE_WORDS // 4, -1)
        cuts.append(next((end for marks in _BREAKS for end in ends if words[end - 1] in marks), ends[0]))
    return [*cuts, len(words)]


def _piece(sentence: dict[str, Any], start: int, end: int) -> dict[str, Any]:
    piece = {
        name: sentence[name] and sentence[name][start:end]
        for name in ("source", "pos", "lemma", *own_factors(sentence))
    }
    nodes = [
        {**node, "start": max(node["start"], start) - start, "end": min(node["end"], end) - start}
        for node in sentence["source_tree"] or ()
        if start <= node["start"] and node["end"] <= end or node is sentence["source_tree"][-1]
    ]
    return {**piece, "sentence": sentence["sentence"], "source_tree": nodes or None}


def in_pieces(sentences: Input) -> tuple[pa.Table, np.ndarray]:
    """A row for each piece, and each sentence's first row. A piece keeps its factors, subtrees and the tree's root."""
    pairs = sentences.pairs
    lengths = pc.list_value_length(pairs["source"]).fill_null(0).to_numpy()
    counts, tables, done = np.ones(len(pairs), np.int32), [], 0
    for row in sorted({*np.flatnonzero(lengths > PIECE_WORDS).tolist(), *sentences.long_words}):
        (sentence,) = pairs.slice(row, 1).to_pylist()
        sentence["source"] = sentences.long_words.get(row, sentence["source"])
        pieces = [_piece(sentence, *ends) for ends in itertools.pairwise(_cuts(sentence["source"]))]
        tables += [pairs.slice(done, row - done), pa.Table.from_pylist(pieces, pairs.schema)]
        counts[row], done = len(pieces), row + 1
    return pa.concat_tables([*tables, pairs.slice(done)]).combine_chunks(), offsets_of(counts)
