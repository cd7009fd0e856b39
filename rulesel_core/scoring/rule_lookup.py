"""A rule table that is read once, and then gives the rules of a few sentences without being read through."""

import mmap
import tempfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base.ragged import positions_in, ranges
from rulesel_core.dataset.candidate_sets import side_offsets, symbols_of
from rulesel_core.dataset.reader import rule_batches
from rulesel_core.features.hashing import murmur3
from rulesel_core.features.vocabulary import string_buffers
from rulesel_core.rules.grammar import AnyGrammar
from rulesel_core.rules.sides import HOLE_LIKE
from rulesel_core.scoring.matching import as_one_batch, matching_sides, rule_columns

_RULES_A_PART = 500_000
_PARTS_IN_MEMORY = 4  # further ones wait on disk
_KEYS = 1 << 20  # words that share a key only add sides to try
_NO_WORD = _KEYS


def _keys(words: pa.Array) -> np.ndarray:
    return np.asarray(murmur3(*string_buffers(words), 0) % _KEYS, np.int64)


class _Part(NamedTuple):
    rules: pa.RecordBatch
    offsets: np.ndarray  # cut the rules into source sides
    keys: np.ndarray  # ascending
    sides: np.ndarray  # the side of each key


def _mapped(rules: pa.RecordBatch) -> pa.RecordBatch:
    """A copy in a file without a name, of which the system holds in memory only what is used."""
    with tempfile.TemporaryFile(prefix="rulesel-rules-") as file:
        file.write(rules.serialize())
        file.flush()
        stored = pa.py_buffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    return pa.ipc.read_record_batch(stored, rules.schema)


class RuleLookup:
    """Each source side is filed under its rarest word, since a sentence that lacks this word cannot match it."""

    def __init__(self, urls: Sequence[str], grammar: AnyGrammar, further_columns: Sequence[str] = ()) -> None:
        self._grammar, self._schema = grammar, rule_columns(grammar, further_columns)
        counts = np.zeros(_KEYS + 1, np.int64)  # of the words in the sides so far
        counts[_NO_WORD] = 1 << 40
        self._parts = [
            self._filed(rules if number < _PARTS_IN_MEMORY else _mapped(rules), counts)
            for number, rules in enumerate(self._in_parts(urls))
        ]

    def _in_parts(self, urls: Sequence[str]) -> Iterator[pa.RecordBatch]:
        batches: list[pa.RecordBatch] = []
        for batch in rule_batches(urls, self._schema.names):
            batches.append(batch.select(self._schema.names).cast(self._schema))
            if sum(map(len, batches)) >= _RULES_A_PART:
                yield as_one_batch(batches, self._schema)
                batches = []
        if sum(map(len, batches)):
            yield as_one_batch(batches, self._schema)

    @staticmethod
    def _filed(rules: pa.RecordBatch, counts: np.ndarray) -> _Part:
        offsets = side_offsets(rules["source"])
        symbols = symbols_of(rules["source"].take(offsets[:-1]))
        keys = np.where(symbols.is_hole, _NO_WORD, _keys(symbols.text.dictionary)[symbols.text.indices.to_numpy()])
        np.add.at(counts, keys, 1)
        rarest = np.minimum.reduceat(counts[keys] * (_KEYS + 1) + keys, symbols.offsets[:-1]) % (_KEYS + 1)
        sides = np.argsort(rarest).astype(np.int32)
        return _Part(rules, offsets, rarest[sides].astype(np.int32), sides)

    def matching(self, pairs: pa.Table) -> pa.RecordBatch:
        """What `load_matching_rules` gives, in the same order."""
        words = pairs["source"].combine_chunks().flatten().unique()
        keys = np.union1d(_keys(pc.replace_substring_regex(words, HOLE_LIKE, r"\\\1")), [_NO_WORD]).astype(np.int32)
        matches, batches = matching_sides(pairs, self._grammar), []
        for part in self._parts:
            starts, ends = np.searchsorted(part.keys, keys), np.searchsorted(part.keys, keys, "right")
            sides = np.sort(part.sides[ranges(starts, ends - starts)])
            sides = sides[matches(part.rules["source"].take(part.offsets[sides]))]
            batches.append(part.rules.take(positions_in(part.offsets, sides)[1]))
        return as_one_batch(batches, self._schema)
