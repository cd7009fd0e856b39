"""The context columns of examples. Generation and scoring fill them with the same kernel."""

from collections.abc import Collection
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.errors import UsageError
from rulesel_core.corpus.pairs import TOKEN_LIMIT
from rulesel_core.dataset.templates import FUNCTION_WORDS, Probe, Reading, offered_templates
from rulesel_core.features.context_reader import ContextReader
from rulesel_core.rules.sentences import Sentences, Vocabulary, encode, vocabulary_of

READINGS: dict[Reading, str | pa.Array] = {
    "word": "source",
    "pos": "pos",
    "lemma": "lemma",
    "match": pa.array(["", "match", "no_match"]),
    "constituent": "label",
    "parent": "label",
    "lowest_parent": "label",
    "crossing": pa.array(["", "match", "cross", "inside"]),
    "function_word": pa.array(["", "yes", "no"]),
    "target_word": "target",
    "target_width": pa.array(np.arange(TOKEN_LIMIT + 1, dtype=np.int16)),
}
"""What each reading gives ids of: a layer of the vocabulary, or these values."""
MOST_PROBES = 62  # as in `generation/hiero/occurrences.pxd`


class ContextColumns:
    """The context templates of one dataset, or `only` those named, in the kernel's terms."""

    def __init__(self, annotations: Collection[str], max_holes: int, only: Collection[str] | None = None) -> None:
        templates = [t for t in offered_templates(annotations, max_holes) if only is None or t.name in only]
        probes = {template.name: template.probe for template in templates if template.probe is not None}
        self.max_holes = max_holes
        self._widths = {name: probe.hole for name, probe in probes.items() if probe.reading == "width"}
        strings = [(name, probe) for name, probe in probes.items() if probe.reading != "width"]
        self.probes: dict[str, Probe] = dict(sorted(strings, key=lambda named: named[1].hole))
        self.codes = [
            (list(READINGS).index(p.reading), p.hole, p.edge == "last", p.offset) for p in self.probes.values()
        ]
        self.margin = max((abs(probe.offset) for probe in self.probes.values()), default=0)

    def reader(
        self, sentences: Sentences, is_function_word: npt.NDArray[np.bool_] | None = None, words: bool = True
    ) -> ContextReader:
        """Without flags by source token, the words must be numbered by frequency, as those of a `Lexicon` are."""
        if is_function_word is None:
            is_function_word = sentences.source <= FUNCTION_WORDS
        layers = {name: number for number, name in enumerate((None, *sentences.own_factors))}
        codes = [
            (*code, layers.get(p.factor, -1))
            for code, p in zip(self.codes, self.probes.values(), strict=True)
            if words or p.reading != "word"
        ]
        return ContextReader(sentences, codes, is_function_word.view(np.uint8))

    def strings(self, vocabulary: Vocabulary) -> list[pa.Array]:
        """For each probe, its values by id."""
        layers = (READINGS[probe.reading] for probe in self.probes.values())
        return [vocabulary[layer] if isinstance(layer, str) else layer for layer in layers]

    def place_columns(self, starts: npt.NDArray[np.int16], widths: npt.NDArray[np.int16]) -> dict[str, pa.Array]:
        """The numeric columns. Row 0 of each argument is for the span, row `n` for hole `n`."""
        columns = {name: masked(widths[hole], widths[hole] > 0) for name, hole in self._widths.items()}
        columns["span_start"] = pa.array(starts[0])
        for hole in range(1, self.max_holes + 1):
            columns[f"hole{hole}_start"] = masked(starts[hole], widths[hole] > 0)
        return columns


def check_context_fits(annotations: Collection[str], max_holes: int) -> None:
    """For hierarchical rules, whose examples travel with all their context but the words."""
    probes = ContextColumns(annotations, max_holes).probes.values()
    if (count := sum(probe.reading != "word" for probe in probes)) > MOST_PROBES:
        raise UsageError(
            f"An example may have {count} columns of factors and labels, and {MOST_PROBES} is the limit. "
            "Name fewer factors in --factor-order, or lower --max-holes."
        )


def masked(values: npt.NDArray[Any], valid: npt.NDArray[np.bool_]) -> pa.Array:
    """`values` with nulls, without a copy."""
    bits = None if valid.all() else pa.py_buffer(np.packbits(valid, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [bits, data])


def context_columns(
    pairs: pa.Table,
    rows: npt.ArrayLike,
    places: npt.ArrayLike,
    annotations: Collection[str],
    max_holes: int,
    function_words: Collection[str] = (),
    *,
    only: Collection[str] | None = None,
    dictionaries: bool = False,
) -> dict[str, pa.Array]:
    """Every example column but `sentence`, `correct` and `elsewhere`, for places in the source sentences of `pairs`.

    `rows[i]` is a row of `pairs`, whose target and links may be null. `places[i]` holds (start, width) for the span and
    then for each of `max_holes` holes, with width 0 for a hole that the rule lacks. `function_words` are the
    source language's, from the manifest. `only` limits the templates, and with `dictionaries` strings stay encoded.
    """
    vocabulary = vocabulary_of(pairs)
    sentences = encode(pairs, vocabulary)
    rows = np.ascontiguousarray(rows, np.int32)
    places = np.ascontiguousarray(places, np.int32).reshape(len(rows), max_holes + 1, 2)
    starts, widths = places[:, :, 0].T, places[:, :, 1].T
    inside = (starts >= 0) & (widths > 0) & (starts + widths <= np.diff(sentences.source_offsets)[rows])
    if (rows < 0).any() or not inside[0].all() or not (inside | (widths == 0)).all():
        raise ValueError("a place lies outside its sentence")
    if "matches" in annotations and len(rows) and not function_words:
        raise ValueError("a dataset with matches needs its function words")
    context = ContextColumns(annotations, max_holes, only)
    columns = context.place_columns(starts.astype(np.int16), widths.astype(np.int16))
    listed = pc.is_in(vocabulary["source"], pa.array(list(function_words), pa.string())).to_numpy(zero_copy_only=False)
    ids = context.reader(sentences, listed[sentences.source]).read_places(rows, places)
    for name, strings, column in zip(context.probes, context.strings(vocabulary), ids, strict=True):
        codes, is_encoded = masked(column, column > 0), dictionaries and strings.type == pa.string()
        columns[name] = (
            pa.DictionaryArray.from_arrays(codes, strings, safe=False) if is_encoded else strings.take(codes)
        )
    return columns
