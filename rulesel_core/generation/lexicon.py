"""What every later step knows of the corpus: its vocabulary, its word translation tables and its skipped pairs."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from rulesel_core.dataset.manifest import DatasetShard
from rulesel_core.generation.shards import Shard
from rulesel_core.generation.side_data import load_arrays, shared_by_threads
from rulesel_core.rules.hiero.scoring import WordWeights
from rulesel_core.rules.sentences import LAYERS, Sentences, Vocabulary, encode
from rulesel_core.rules.side_text import SideFormatter

Numbers = npt.NDArray[np.int64]


class Words:
    """The lexicon's file, loaded."""

    def __init__(self, url: str) -> None:
        self._arrays = load_arrays(url)
        self.vocabulary: Vocabulary = {layer: self._arrays[layer] for layer in LAYERS}

    @cached_property
    def formatters(self) -> tuple[SideFormatter, SideFormatter]:
        return SideFormatter(self.vocabulary["source"]), SideFormatter(self.vocabulary["target"])

    @cached_property
    def label_formatter(self) -> SideFormatter:
        return SideFormatter(self.vocabulary["target_label"])

    @cached_property
    def target_counts(self) -> Numbers:
        """How often each target word stands in the training pairs."""
        counts: Numbers = self._arrays["target count"].to_numpy()
        return counts

    def weights_of(self, side: str, given: npt.NDArray[Any], words: npt.NDArray[Any]) -> npt.NDArray[np.float64]:
        """w(word | given word of `side`) for links of the training pairs."""
        rows, listed, weights = (self._arrays[f"{part} given {side}"].to_numpy() for part in ("rows", "word", "weight"))
        links = np.repeat(np.arange(len(rows) - 1) << 32, np.diff(rows)) | listed
        found: npt.NDArray[np.float64] = weights[np.searchsorted(links, given.astype(np.int64) << 32 | words)]
        return found

    def weights(self, given: str) -> WordWeights:
        return WordWeights(*(self._arrays[f"{part} given {given}"].to_numpy() for part in ("rows", "word", "weight")))


_load_words = shared_by_threads(Words)


@dataclass(frozen=True)
class Lexicon:
    url: str
    pairs: dict[str, int]  # kept, by split
    occurrences: int  # in training, roughly
    skipped: dict[str, dict[int, str]] = field(default_factory=dict)
    shard_names: dict[str, list[str]] = field(default_factory=dict)
    shard_occurrences: dict[str, int] = field(default_factory=dict)  # exact for string-to-tree rules only
    sentence_files: dict[str, list[DatasetShard]] = field(default_factory=dict)  # by split

    @property
    def words(self) -> Words:
        return _load_words(self.url)

    def sentences(self, shard: Shard) -> Sentences:
        return encode(without_sentences(shard.read(), self.skipped[shard.split]), self.words.vocabulary)


def without_sentences(pairs: pa.Table, sentences: Collection[int]) -> pa.Table:
    return pairs.filter(~np.isin(pairs["sentence"].to_numpy(), list(sentences))) if sentences else pairs
