"""What every later step knows of the corpus: its vocabulary, its word translation tables and its skipped pairs."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from rulesel_core.base.ragged import offsets_of
from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.generation.shards import Shard
from rulesel_core.generation.side_data import load_arrays, shared_by_threads
from rulesel_core.rules.hiero.scoring import WordWeights
from rulesel_core.rules.sentences import LAYERS, Sentences, Vocabulary, encode
from rulesel_core.rules.side_text import SideFormatter

Numbers = npt.NDArray[np.int64]

SIDES = ("source", "target")


class Words:
    """The lexicon's files, loaded."""

    def __init__(self, url: str, weights: tuple[str, ...]) -> None:
        self._arrays, self._weights = load_arrays(url), weights
        self.vocabulary: Vocabulary = {layer: self._arrays[layer] for layer in LAYERS}

    @cached_property
    def formatters(self) -> tuple[SideFormatter, SideFormatter]:
        return SideFormatter(self.vocabulary["source"]), SideFormatter(self.vocabulary["target"])

    @cached_property
    def label_formatter(self) -> SideFormatter:
        return SideFormatter(self.vocabulary["target_label"])

    def counts(self, side: str) -> Numbers:
        """How often each word of a side stands in the training pairs."""
        counts: Numbers = self._arrays[f"{side} count"].to_numpy()
        return counts

    def weights_of(self, side: str, given: npt.NDArray[Any], words: npt.NDArray[Any]) -> npt.NDArray[np.float64]:
        """w(word | given word of `side`) for links of the training pairs."""
        rows, listed, weights = _load_weights(self._weights)[side]
        links = np.repeat(np.arange(len(rows) - 1) << 32, np.diff(rows)) | listed
        found: npt.NDArray[np.float64] = weights[np.searchsorted(links, given.astype(np.int64) << 32 | words)]
        return found

    def weights(self, given: str) -> WordWeights:
        return WordWeights(*_load_weights(self._weights)[given])


@shared_by_threads
def _load_words(urls: tuple[str, tuple[str, ...]]) -> Words:
    return Words(*urls)


@shared_by_threads
def _load_weights(urls: tuple[str, ...]) -> dict[str, tuple[npt.NDArray[Any], ...]]:
    """For each side, w(word | given word of that side) in compressed rows: their offsets, the words and the weights."""
    parts, tables = [load_arrays(url) for url in urls], {}
    for side in SIDES:
        given, sizes, words, weights = (
            np.concatenate([part[f"{name}given {side}"].to_numpy() for part in parts])
            for name in ("", "sizes ", "word ", "weight ")
        )
        tables[side] = offsets_of(np.bincount(given, sizes).astype(np.int64), np.int64), words, weights
    return dict(tables)


@dataclass(frozen=True)
class Lexicon:
    url: str
    pairs: dict[str, int]  # kept, by split
    occurrences: int  # in training, roughly
    skipped: dict[str, dict[int, str]] = field(default_factory=dict)
    shard_names: dict[str, list[str]] = field(default_factory=dict)
    shard_occurrences: dict[str, int] = field(default_factory=dict)  # exact for string-to-tree rules only
    sentence_files: dict[str, list[DatasetShard]] = field(default_factory=dict)  # by split
    first_pairs: dict[str, int] = field(default_factory=dict)  # the training pairs kept before each shard
    weights: tuple[str, ...] = ()  # the files of `word_links.py`, in order
    index: tuple[str | None, ...] = ()  # the files of `run_index.py`, if the table filter needs them

    @property
    def words(self) -> Words:
        return _load_words((self.url, self.weights))

    def sentences(self, shard: Shard) -> Sentences:
        return encode(without_sentences(shard.read(), self.skipped[shard.split]), self.words.vocabulary)


def without_sentences(pairs: pa.Table, sentences: Collection[int]) -> pa.Table:
    return pairs.filter(~np.isin(pairs["sentence"].to_numpy(), list(sentences))) if sentences else pairs
