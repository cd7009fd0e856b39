"""The first pass over the shards: the vocabulary, the word translation tables, and which pairs must be skipped."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc

from rulesel_core.base import storage
from rulesel_core.base.errors import UsageError
from rulesel_core.generation.job import Job
from rulesel_core.generation.shards import Shard
from rulesel_core.generation.side_data import load_arrays, shared_by_threads, store_arrays
from rulesel_core.rules.ghkm import composition
from rulesel_core.rules.grammar import GhkmGrammar, Settings
from rulesel_core.rules.hiero.extraction import Extractor
from rulesel_core.rules.hiero.scoring import WordWeights
from rulesel_core.rules.sentences import LAYERS, Sentences, Vocabulary, encode, vocabulary_of, with_none
from rulesel_core.rules.side_text import SideFormatter

_MERGE_ROWS = 2_000_000
_ONE_IN = 8  # pairs whose occurrences are counted, to size the buckets
_REASONS = {composition.TOO_MANY: "too_many_occurrences", composition.UNUSABLE_TREE: "unusable_target_tree"}

Numbers = npt.NDArray[np.int64]


@dataclass(frozen=True)
class ShardSurvey:
    """One shard's words and links, in the file `url`."""

    shard: Shard
    url: str
    pairs: int
    occurrences: int
    skipped: dict[int, str]  # why, by sentence number

    @property
    def counters(self) -> dict[str, int]:
        return {"pairs": self.pairs}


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

    @property
    def words(self) -> Words:
        return _load_words(self.url)

    def sentences(self, shard: Shard) -> Sentences:
        return encode(_without(shard.read(), self.skipped[shard.split]), self.words.vocabulary)


def count_occurrences(sentences: Sentences, vocabulary: Vocabulary, settings: Settings, one_in: int = 1) -> Numbers:
    """For each pair its occurrences, or below 0 if it must be skipped. Their sum may come from `one_in` so many."""
    if not isinstance(settings.grammar, GhkmGrammar):
        counts = Extractor(sentences, settings).count_occurrences(one_in)
        return np.where(counts < 0, composition.TOO_MANY, one_in * counts)
    counts = composition.Composer(sentences, settings).count_occurrences()
    # Blanks set labels apart in a rule's columns, and only XML could put one inside a label.
    unfit = pc.match_substring_regex(vocabulary["target_label"], r"^$|[ \t\n]").to_numpy(zero_copy_only=False)
    nodes = np.flatnonzero(unfit[sentences.target_label])
    counts[np.searchsorted(sentences.target_node_offsets, nodes, "right") - 1] = composition.UNUSABLE_TREE
    return counts


def survey_shard(job: Job, shard: Shard) -> Iterator[ShardSurvey]:
    pairs = shard.read()
    vocabulary = vocabulary_of(pairs)
    sentences = encode(pairs, vocabulary)
    occurrences = count_occurrences(sentences, vocabulary, job.settings, _ONE_IN)
    skipped = {int(sentences.numbers[row]): _REASONS[occurrences[row]] for row in np.flatnonzero(occurrences < 0)}
    if skipped:
        sentences = encode(_without(pairs, skipped), vocabulary)
    training = shard.split == "train"
    arrays: dict[str, Any] = dict(vocabulary)
    for layer in LAYERS:
        arrays[f"{layer} count"] = training * np.bincount(getattr(sentences, layer), minlength=len(vocabulary[layer]))
    if training:
        arrays["link"], arrays["link count"] = np.unique(_linked_words(sentences), return_counts=True)
    url = store_arrays(storage.join(job.scratch, "surveys"), arrays)
    yield ShardSurvey(shard, url, len(sentences.numbers), int(occurrences.clip(0).sum()), skipped)


def build_lexicon(job: Job, surveys: Iterable[ShardSurvey]) -> Iterator[Lexicon]:
    surveys = sorted({survey.shard.name: survey for survey in surveys}.values(), key=lambda survey: survey.shard.name)
    training = [survey for survey in surveys if survey.shard.split == "train"]
    pairs: Counter[str] = Counter()
    skipped: dict[str, dict[int, str]] = {}
    names: dict[str, list[str]] = {}
    for survey in surveys:
        pairs[survey.shard.split] += survey.pairs
        skipped.setdefault(survey.shard.split, {}).update(survey.skipped)
        names.setdefault(survey.shard.split, []).append(survey.shard.name)
    if not pairs["train"] and set(skipped.get("train", {}).values()) == {_REASONS[composition.UNUSABLE_TREE]}:
        raise UsageError(
            "No training pair has a usable target tree: one whose nodes nest under one root, with no blank in a label. "
            "Check the trees, or choose --grammar hiero."
        )
    if not pairs["train"]:
        raise UsageError(
            f"No training pair gives at most {job.settings.max_occurrences:,} occurrences. "
            "Check the corpus and its links, or raise --max-occurrences."
        )
    vocabulary, target_counts = _merged_vocabulary(surveys)
    links, counts = _merged_links(training, vocabulary)
    sources, targets = links >> 32, links & 0xFFFFFFFF
    arrays = {
        **vocabulary,
        "target count": target_counts,
        **_word_weights("source", sources, targets, counts, len(vocabulary["source"])),
        **_word_weights("target", targets, sources, counts, len(vocabulary["target"])),
    }
    url = store_arrays(job.scratch, arrays)
    occurrences = {survey.shard.name: survey.occurrences for survey in training}
    yield Lexicon(url, dict(pairs), sum(occurrences.values()), skipped, names, occurrences)


def _without(pairs: pa.Table, sentences: Collection[int]) -> pa.Table:
    return pairs.filter(~np.isin(pairs["sentence"].to_numpy(), list(sentences))) if sentences else pairs


def _linked_words(sentences: Sentences) -> Numbers:
    """`source << 32 | target` for each link. An unaligned word is linked to word 0, NULL."""
    sources, targets = sentences.source.astype(np.int64) << 32, sentences.target.astype(np.int64)
    source_ends, target_ends = sentences.linked_tokens()
    linked = sources[source_ends] | targets[target_ends]
    return np.concatenate([linked, np.delete(sources, source_ends), np.delete(targets, target_ends)])


def _merged_vocabulary(surveys: list[ShardSurvey]) -> tuple[Vocabulary, Numbers]:
    """And the target words' counts. Frequent words get small ids, and so few bytes, however the corpus was cut."""

    def summed(tables: list[pa.Table]) -> pa.Table:
        sums = pa.concat_tables(tables).group_by("word", use_threads=False).aggregate([("count", "sum")])
        return pa.table({"word": sums["word"], "count": sums["count_sum"]})

    counts: dict[str, list[pa.Table]] = {layer: [] for layer in LAYERS}
    for survey in surveys:
        arrays = load_arrays(survey.url)
        for layer, tables in counts.items():
            tables.append(pa.table({"word": arrays[layer], "count": arrays[f"{layer} count"]}).slice(1))
            if sum(map(len, tables[1:])) > max(_MERGE_ROWS, len(tables[0])):
                tables[:] = [summed(tables)]
    order = [("count", "descending"), ("word", "ascending")]
    merged = {layer: summed(tables).sort_by(order) for layer, tables in counts.items()}
    vocabulary = {layer: with_none(table["word"].combine_chunks()) for layer, table in merged.items()}
    return vocabulary, np.append(0, merged["target"]["count"].to_numpy())


def _merged_links(surveys: list[ShardSurvey], vocabulary: Vocabulary) -> tuple[Numbers, Numbers]:
    def summed(parts: list[tuple[Numbers, Numbers]]) -> tuple[Numbers, Numbers]:
        links, inverse = np.unique(np.concatenate([links for links, _ in parts]), return_inverse=True)
        return links, np.bincount(inverse, np.concatenate([counts for _, counts in parts])).astype(np.int64)

    parts: list[tuple[Numbers, Numbers]] = []
    for survey in surveys:
        arrays = load_arrays(survey.url)
        sources, targets = (
            pc.index_in(arrays[side], vocabulary[side]).to_numpy().astype(np.int64) for side in ("source", "target")
        )
        links = arrays["link"].to_numpy()
        parts.append((sources[links >> 32] << 32 | targets[links & 0xFFFFFFFF], arrays["link count"].to_numpy()))
        if sum(len(links) for links, _ in parts[1:]) > max(_MERGE_ROWS, len(parts[0][0])):
            parts = [summed(parts)]
    return summed(parts)


def _word_weights(side: str, given: Numbers, words: Numbers, counts: Numbers, size: int) -> dict[str, Any]:
    """w(word | given) in compressed rows."""
    exact = counts / np.bincount(given, counts)[given]
    # Moses keeps seven decimals. So do we, for equal scores, unless that would make a seen translation impossible.
    rounded = exact.round(7)
    order = np.argsort(given, kind="stable")
    return {
        f"rows given {side}": np.concatenate([[0], np.cumsum(np.bincount(given, minlength=size))]),
        f"word given {side}": words[order].astype(np.int32),
        f"weight given {side}": np.where(rounded > 0, rounded, exact)[order],
    }
